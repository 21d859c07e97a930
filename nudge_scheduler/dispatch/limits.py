"""The limits on waiting and running, which the dispatcher and the bypass both apply."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nudge_scheduler.clock import Clock, Timer
from nudge_scheduler.dispatch.pool import RETURNING, Pool


@dataclass(frozen=True)
class QueueLimits:
    """The settings of the same names. `reject_late` is `--late refuse`."""

    max_queue: int = 0
    queue_timeout: float = math.inf
    request_timeout: float = math.inf
    close_abandoned: bool = False
    stall_timeout: float = math.inf
    outage_grace: float = 0.0
    reject_late: bool = False


class Outage:
    """Times a period in which every backend is out. Requests wait only through its grace period."""

    def __init__(self, pool: Pool, clock: Clock, reject_waiting: Callable[[], None]) -> None:
        self.past_grace = False
        self._pool, self._clock, self._reject_waiting = pool, clock, reject_waiting
        self._timer: Timer | None = None

    def update(self, grace: float) -> None:
        """Start or stop the timing after a change in the pool."""
        pool = self._pool
        # Backends are expected to go away during a pause, so that is not an outage.
        if pool.healthy or pool.paused or any(each.state in RETURNING for each in pool.backends):
            if self._timer:
                self._timer.cancel()
            self._timer, self.past_grace = None, False
        elif self.past_grace or not grace:
            self._end_grace()
        elif not self._timer:
            self._timer = self._clock.call_later(grace, self._end_grace)

    def explain(self) -> str:
        if backends := self._pool.backends:
            return f"Every backend is out. The first {backends[0].trouble}."
        troubles = (f" The first name {each.trouble}." for each in self._pool.lookups.values())
        return f"There is no backend.{next(troubles, '')}"

    def _end_grace(self) -> None:
        self.past_grace = True
        self._reject_waiting()
