"""Shows the steering what the shadow has seen, and brings it refinements from a child process."""

import asyncio
import importlib.util
import json
import logging
import os
import sys
from time import monotonic

from nudge_scheduler.control.loop import Learner
from nudge_scheduler.learning.automatic import Refinement
from nudge_scheduler.learning.comparison import Pair
from nudge_scheduler.learning.controller import MOST_HISTORY
from nudge_scheduler.learning.recent import RecentPairs

log = logging.getLogger(__name__)


class Autopilot:
    def __init__(self, learner: Learner, recent: RecentPairs) -> None:
        self._learner = learner
        self._steering = learner.steering
        self._recent = recent

    def check_shadow(self) -> None:
        steering = self._steering
        steering.excuse(self._recent.excused)
        count = steering.pairs_wanted(self._recent.count)
        if count and steering.judge(Pair.of(*self._recent.latest(count))):
            self._learner.refit()
            log.info("policy: %s", steering.harm or "No more harm is seen, so it is itself again.")

    async def refine(self) -> None:
        steering, learner = self._steering, self._learner
        if not (steering.refinement_due(monotonic()) and importlib.util.find_spec("numba")):
            return
        before, (target, guard, _) = (steering.choice, steering.aim), steering.aim
        brief = {
            "slots": learner.slots,
            "patience": learner.patience,
            "target": [target.kind, target.value],
            "guard": guard,
            "current": steering.refinement,
            "reserve": steering.choice.reserve,
        }
        history = steering.history.latest(MOST_HISTORY).tobytes()
        try:
            found, evidence = json.loads(await _in_own_process(json.dumps(brief), history))
        except (OSError, ValueError) as error:
            log.warning("auto: the replay failed, so the policy stays: %s", error)
            return
        if (steering.choice, steering.aim) == before:  # no reload came first
            if (refinement := Refinement(*found)) != steering.refinement:
                log.info("auto: now %s. %s", refinement._asdict(), evidence)
            steering.refine(refinement, evidence)
            learner.refit()


async def _in_own_process(brief: str, history: bytes) -> bytes:
    pipe = asyncio.subprocess.PIPE
    command = sys.executable, "-P", "-m", "nudge_scheduler.control.tuner_process", brief
    child = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, child.pid, 19)
        output, errors = await child.communicate(history)
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise OSError(errors.decode(errors="replace").strip().rpartition("\n")[2])
    return output
