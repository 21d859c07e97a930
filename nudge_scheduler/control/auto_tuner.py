"""Refines `--policy auto` by replaying recent traffic in a child process.

The replay takes seconds of processor time, which would otherwise delay every handoff.
"""

import asyncio
import importlib.util
import json
import logging
import os
import pickle
from time import monotonic

from nudge_scheduler.children import PYTHON_M
from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.learning.automatic import Refinement
from nudge_scheduler.learning.controller import TuningRequest

log = logging.getLogger(__name__)


async def tune_if_due(control: ControlLoop) -> None:
    """Run the auto-tuner once, if the controller asks for that and numba is installed."""
    controller = control.controller
    request = controller.tuning_request(monotonic(), control.slots, control.max_delay)
    if not (request and importlib.util.find_spec("numba")):
        return
    try:
        found, evidence = json.loads(await _in_child_process(request))
    except (OSError, ValueError) as error:
        log.warning("auto: the replay failed, so the policy stays unchanged: %s", error)
        return
    before = controller.refinement
    controller.apply_tuning(request, Refinement(*found), evidence)
    if controller.refinement != before:
        log.info("auto: now %s. %s", controller.refinement._asdict(), evidence)
    control.review()


async def _in_child_process(request: TuningRequest) -> bytes:
    pipe = asyncio.subprocess.PIPE
    command = *PYTHON_M, "nudge_scheduler.control.tuner_process"
    child = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, child.pid, 19)
        output, errors = await child.communicate(pickle.dumps(request))
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise OSError(errors.decode(errors="replace").strip().rpartition("\n")[2])
    return output
