"""`--policy auto`: retunes on recent traffic, and falls back to FCFS if the shadow says to."""

import asyncio
import json
import logging
import os
import sys
from array import array
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.extras import require
from nudge_scheduler.analytic.target import GUARDED, WITNESSES, Target
from nudge_scheduler.dispatch.learner import Learner
from nudge_scheduler.dispatch.visit import Visit
from nudge_scheduler.policy.fitting import Choice
from nudge_scheduler.telemetry.recent import RecentPairs

log = logging.getLogger(__name__)

LEAST_HISTORY = 1000
_MOST_HISTORY = 100_000
_COLUMNS = 4  # arrival, size, estimate, spread
_LOSING = 1.05


class Orders(NamedTuple):
    fixed: Choice | None  # None leaves the choice to the autopilot
    target: str
    guard: bool
    interval: float


class Autopilot:
    def __init__(self, learner: Learner, recent: RecentPairs, orders: Orders) -> None:
        self._learner = learner
        self._recent = recent
        self._history = array("d")
        self._switched_at = 0
        self.verdict: str | None = None
        self.configure(orders)

    def configure(self, orders: Orders) -> None:
        if orders.fixed:
            self.verdict, self._learner.choice = None, orders.fixed
        elif self.verdict is None:
            require("numba")
            self._switch(Choice("fcfs"), f"FCFS until {LEAST_HISTORY:,} requests have been seen.")
        self._orders = orders

    def arrived(self, visit: Visit) -> None:
        pass

    def finished(self, visit: Visit) -> None:
        if self.verdict is not None and visit.started is not None:
            self._history.extend((visit.arrived, visit.service, *visit.estimate))
            if len(self._history) > 1.25 * _MOST_HISTORY * _COLUMNS:
                del self._history[: -_MOST_HISTORY * _COLUMNS]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._orders.interval)
            if len(self._history) >= LEAST_HISTORY * _COLUMNS and self.verdict is not None:
                try:
                    await self._retune()
                except (OSError, ValueError) as error:
                    log.warning("auto: tuning failed, so the policy stays: %s", error)

    def check_shadow(self) -> None:
        if self.verdict is None or self._learner.choice.policy == "fcfs":
            return
        real, fcfs = self._recent.latest(self._recent.count - self._switched_at)
        if len(real) < LEAST_HISTORY:
            return
        orders = self._orders
        for target in (Target.parse(orders.target), *(GUARDED if orders.guard else ())):
            if (ratio := _ratio(real, fcfs, target)) > _LOSING:
                del self._history[:]  # the traffic that it was chosen on is no guide any more
                self._switch(
                    Choice("fcfs"),
                    f"Fell back to FCFS: under {self._learner.choice.policy}, {target} was "
                    f"{ratio:.2f} times the shadow's over {len(real):,} requests.",
                )
                return

    async def _retune(self) -> None:
        orders, history = self._orders, self._history.tobytes()
        brief = {
            "slots": self._learner.slots,
            "patience": self._learner.patience,
            "target": orders.target,
            "guard": orders.guard,
        }
        before, verdict = self._learner.choice, self.verdict
        answer = json.loads(await _in_own_process(json.dumps(brief), history))
        if self.verdict is verdict:  # no reload or fallback came first
            self._switch(
                Choice(**answer["settings"]) if "settings" in answer else before, answer["verdict"]
            )

    def _switch(self, choice: Choice, verdict: str) -> None:
        if choice != self._learner.choice:
            log.info("auto: now %s. %s", choice.settings(), verdict)
            # New parameters alone do not wipe the record, or slow traffic would never have one.
            if choice.policy != self._learner.choice.policy:
                self._switched_at = self._recent.count
            self._learner.choice = choice
            self._learner.refit()
        self.verdict = verdict


def _ratio(real: np.ndarray, fcfs: np.ndarray, target: Target) -> float:
    """1 if there are too few requests to tell."""
    if target.kind == "mean":
        return float(real.mean() / fcfs.mean())
    if target.kind == "deadline":
        ours, theirs = int((real > target.value).sum()), int((fcfs > target.value).sum())
        return ours / max(theirs, 1) if ours - theirs >= WITNESSES else 1.0
    if len(real) * (1 - target.value) < WITNESSES:
        return 1.0
    return float(np.quantile(real, target.value) / np.quantile(fcfs, target.value))


async def _in_own_process(brief: str, history: bytes) -> bytes:
    pipe = asyncio.subprocess.PIPE
    command = sys.executable, "-P", "-m", "nudge_scheduler.autopilot.tuner", brief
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
