"""Shows the steering what the shadow has seen, and brings it refinements from a child process."""

import asyncio
import importlib.util
import json
import logging
import os
import sys
from time import monotonic

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.learning.automatic import Refinement
from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.controller import MOST_HISTORY
from nudge_scheduler.learning.recent import RecentPairs

log = logging.getLogger(__name__)


class AutoTuner:
    def __init__(self, control: ControlLoop, recent: RecentPairs) -> None:
        self._control = control
        self._controller = control.controller
        self._recent = recent

    def check_shadow(self) -> None:
        controller = self._controller
        controller.excuse(self._recent.excused)
        count = controller.pairs_wanted(self._recent.count)
        if count and controller.judge(PairedTimes.of(*self._recent.latest(count))):
            self._control.refit()
            log.info(
                "policy: %s", controller.harm or "No more harm is seen, so it is itself again."
            )

    async def refine(self) -> None:
        controller, control = self._controller, self._control
        if not (controller.refinement_due(monotonic()) and importlib.util.find_spec("numba")):
            return
        before, (target, guard, _) = (controller.choice, controller.objective), controller.objective
        brief = {
            "slots": control.slots,
            "patience": control.patience,
            "target": [target.kind, target.value],
            "guard": guard,
            "current": controller.refinement,
            "reserve": controller.choice.reserve,
        }
        history = controller.history.latest(MOST_HISTORY).tobytes()
        try:
            found, evidence = json.loads(await _in_own_process(json.dumps(brief), history))
        except (OSError, ValueError) as error:
            log.warning("auto: the replay failed, so the policy stays: %s", error)
            return
        if (controller.choice, controller.objective) == before:  # no reload came first
            if (refinement := Refinement(*found)) != controller.refinement:
                log.info("auto: now %s. %s", refinement._asdict(), evidence)
            controller.refine(refinement, evidence)
            control.refit()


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
