"""Estimates the response times that `--policy auto` would have given on recent traffic."""

import asyncio
import math
from dataclasses import replace
from functools import partial

import numpy as np

from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.control.simulated import at_full_speed, record_of
from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.target import GUARDED, MEAN, P99
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.units import format_duration

_LEAST, _MOST = 500, 5000  # requests
_AT_A_TIME = 8  # The event loop runs after this many replayed requests.
# Auto is recommended only if it beats one of these ratios, and saves this many seconds.
_REQUIRED_RATIOS = {P99: 0.95, MEAN: 0.9}
_NOTICEABLE = 0.005


async def replay(rows: Floats, slots: int, policy: Policy) -> Floats:
    """Return the response times for rows of `History`, which must be in order of arrival."""
    queue, responses = at_full_speed(slots), np.empty(len(rows))
    # Only the order is in question, so the limits and the large backends are left out.
    queue.dispatcher.set_policy(replace(policy, slot_plan=None, split=None))
    for number, (now, size, *estimate) in enumerate(rows.tolist()):
        queue.clock.advance_to(now)
        record = record_of(Prediction(Estimate(*estimate)))
        queue.submit(record, size, partial(responses.__setitem__, number))
        if not number % _AT_A_TIME:
            await asyncio.sleep(0)
    queue.clock.run_out()
    return responses


class WhatIf:
    """Periodically replays recent requests under `auto`, and recommends it if it clearly wins."""

    def __init__(self, control: ControlLoop, say: Spelling) -> None:
        self._control, self._say = control, say
        self._text: str | None = None
        self._count, self._time = 0, -math.inf

    async def advice(self, policy: Policy, now: float) -> str | None:
        controller = self._control.controller
        if controller.automatic:
            return None
        rested = now - self._time >= controller.objective.interval
        if rested and controller.history.count - self._count >= _LEAST:
            self._count, self._time = controller.history.count, now
            self._text = await self._compare(policy)
        return self._text

    async def _compare(self, policy: Policy) -> str | None:
        traffic = self._control.traffic()
        auto = Choice("auto").fit(traffic)
        if auto.name != "boost":
            return None
        rows = self._control.controller.history.latest(_MOST)
        rows = rows[rows[:, 0].argsort()]
        pair = PairedTimes.of(*[await replay(rows, traffic.slots, each) for each in (auto, policy)])
        gains = [
            f"{target} {format_duration(pair.ours.figure(target))} in place of "
            f"{format_duration(pair.theirs.figure(target))}"
            for target, bar in _REQUIRED_RATIOS.items()
            if pair.theirs.figure(target) - pair.ours.figure(target) > _NOTICEABLE
            and pair.ratio(target) < min(bar, 1 - 2 * pair.standard_error(target))
        ]
        if not gains or pair.ratio(P99) > 1.02 or pair.regression(GUARDED, 0.05):
            return None
        return (
            f"In a replay of the last {len(rows):,} requests, auto gave {' and '.join(gains)}. "
            f"Set {self._say('policy', 'auto')}."
        )
