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
    """Times how long clients have waited while every backend is out, and ends the wait.

    The grace period begins with the first client that waits, because a backend that was scaled to
    zero starts only then. After it, clients are rejected until none has come for as long again.
    """

    def __init__(
        self,
        pool: Pool,
        clock: Clock,
        waiting: Callable[[], int],
        reject_waiting: Callable[[], None],
    ) -> None:
        self.under_way = False
        self._pool, self._clock = pool, clock
        self._waiting, self._reject_waiting = waiting, reject_waiting
        self._timer: Timer | None = None
        self._grace, self._rejects_until = 0.0, -math.inf

    def update(self, grace: float) -> None:
        """Start or stop the timing after a change in the pool."""
        pool, self._grace = self._pool, grace
        # Backends are expected to go away during a pause, so that is not an outage.
        self.under_way = not (
            pool.healthy or pool.paused or any(each.state in RETURNING for each in pool.backends)
        )
        if not self.under_way:
            self._stop_timing()
            self._rejects_until = -math.inf
        elif self._waiting() and self.rejects():
            self._end_grace()
        elif self._waiting() and not self._timer:
            self._timer = self._clock.call_later(grace, self._end_grace)

    def rejects(self) -> bool:
        """Return True if a client that has come during the outage is to be rejected."""
        if rejects := (now := self._clock.now()) < self._rejects_until or not self._grace:
            self._rejects_until = now + self._grace
        return rejects

    def client_waits(self) -> None:
        if self._waiting() == 1:
            self._stop_timing()
            self._timer = self._clock.call_later(self._grace, self._end_grace)

    def explain(self) -> str:
        if backends := self._pool.backends:
            return f"Every backend is out. The first {backends[0].trouble}."
        troubles = (f" The first name {each.trouble}." for each in self._pool.lookups.values())
        return f"There is no backend.{next(troubles, '')}"

    def _stop_timing(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _end_grace(self) -> None:
        self._stop_timing()
        if self._waiting():
            self._rejects_until = self._clock.now() + self._grace
            self._reject_waiting()
