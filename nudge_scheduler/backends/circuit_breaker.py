"""While every backend fails, the line is held and one request at a time goes as a trial.

The fault may lie with the requests instead. So every trial is a real attempt, which lets bad ones
end, and it goes to whichever request is least like those that failed, which lets good ones by.
"""

import asyncio
import random
from collections.abc import Callable, Hashable
from time import monotonic
from typing import cast

from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.ticket import Ticket

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# Retry-After may be meant for one caller alone, so it earns our belief by being repeated.
_FIRST_BELIEVED, _MOST_BELIEVED = 10.0, 300.0
_PROOF = 5  # once this many kinds of request have failed, another kind is no better a bet
_LOOK_EVERY = 0.025


class Candidate(Ticket):
    """What choosing a trial needs to know of a ticket."""

    failed_before = 0
    last_chance = False  # a job that has failed, and will not be tried after this

    @property
    def kind(self) -> Hashable:
        """Equal for requests that are likely to fare alike."""
        return None


class CircuitBreaker:
    def __init__(
        self,
        dispatcher: Dispatcher,
        failed_kinds: set[Hashable],
        on_passed: Callable[[Candidate], None],
    ) -> None:
        self._dispatcher = dispatcher
        self._failed_kinds = failed_kinds
        self._on_passed = on_passed
        self._began = self._due = monotonic()
        self._trial: Candidate | None = None
        self._trials = 0
        self._slowest_failure = 0.0
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._look)
        dispatcher.hold(True)

    def failed(self, ticket: Candidate, failure: Failure) -> None:
        now = monotonic()
        self._slowest_failure = max(self._slowest_failure, ticket.record.service_until(now))
        if ticket is self._trial:
            self._trial = None
            self._trials += 1
            self._look_in(0)
        growth = 2 ** min(self._trials, 10)
        asked = min(failure.retry_after, _FIRST_BELIEVED * growth, _MOST_BELIEVED)
        self._due = max(self._due, now + max(min(_FIRST_PAUSE * growth, _LONGEST_PAUSE), asked))

    def lift(self) -> None:
        self._timer.cancel()
        self._dispatcher.hold(False)

    def _look_in(self, delay: float) -> None:
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(delay, self._look)

    def _look(self) -> None:
        self._look_in(_LOOK_EVERY)
        now, trial = monotonic(), self._trial
        # It has ended, or is a job that was set aside until Redis is back.
        if trial is None or not (trial.backend or trial in self._dispatcher.queue):
            self._trial = self._choose(now)
            if self._trial:
                self._dispatcher.hold(True, but=self._trial)
        elif trial.record.service_until(now) > max(2 * self._slowest_failure, _LONGEST_PAUSE):
            self._on_passed(trial)  # a long request need not keep the other slots idle to its end

    def _choose(self, now: float) -> Candidate | None:
        waiting = cast(list[Candidate], list(self._dispatcher.queue))
        failed = self._failed_kinds
        in_grace = now < self._began + self._dispatcher.limits.outage_grace
        unproven = len(failed) < _PROOF
        for ticket in waiting:
            if (unproven and ticket.kind not in failed) or not (in_grace or ticket.job_id):
                return ticket
        if now < self._due:
            return None
        waiting = [ticket for ticket in waiting if not (in_grace and ticket.last_chance)]
        # The newest is the furthest from a run of bad requests; chance finds one between two runs.
        if self._trials % 3 == 2:
            random.shuffle(waiting)
        return min(
            reversed(waiting),
            key=lambda each: (each.kind in failed, each.failed_before),
            default=None,
        )
