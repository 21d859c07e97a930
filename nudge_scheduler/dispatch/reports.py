"""Passes finished requests to telemetry and learning, in batches.

The delay keeps that work out of the handoff. It is also several times cheaper in a batch, because
the code stays in the processor's cache. *Listeners* hear at the end of an event-loop iteration,
since the next request's estimate may rest on them. *Observers* serve only periodic tasks and
reports, so they hear when a batch is full or when one of those calls `flush`.
"""

import math
from collections.abc import Callable, Sequence

from nudge_scheduler.clock import Clock, Timer
from nudge_scheduler.dispatch.record import Outcome, QueueObserver, RequestRecord

_BATCH = 32  # small enough that one batch delays no handoff by much


class Reports:
    """Buffers the records of this process's requests, and delivers them in batches.

    `count` receives the outcomes of requests that were rejected before they had a record.
    On Redis there are no `observers` here, because the leader feeds them from Redis's events.
    If it is `lazy`, listeners too wait for a batch, unless the route's size has yet to be learned.
    """

    def __init__(
        self,
        clock: Clock,
        count: Callable[[Outcome], None],
        listeners: Sequence[Callable[[RequestRecord], None]],
        observers: Sequence[QueueObserver],
        lazy: bool = False,
    ) -> None:
        self.count, self._lazy = count, lazy
        self._clock, self._listeners, self._observers = clock, listeners, observers
        self._arrived: list[RequestRecord] = []
        self._finished: list[RequestRecord] = []
        self._unobserved: list[RequestRecord] = []  # Only the listeners have heard of these.
        self._scheduled: Timer | None = None
        self.arrived = self._arrived.append

    def add_prompt_listener(self, listener: Callable[[RequestRecord], None]) -> None:
        """Add a listener that always hears promptly."""
        self._listeners, self._lazy = [*self._listeners, listener], False

    def finished(self, record: RequestRecord) -> None:
        self._finished.append(record)
        full = len(self._finished) >= _BATCH
        if self._scheduled:
            if full:
                self._deliver()
        elif full or not self._lazy or math.isnan(record.prediction.predicted):
            self._scheduled = self._clock.call_soon(self._deliver)

    def flush(self) -> None:
        """Deliver everything now. Call this before reading what has been gathered."""
        self._deliver(least_batch=0)

    def _deliver(self, least_batch: int = _BATCH) -> None:
        if self._scheduled:
            self._scheduled.cancel()
        finished, self._finished, self._scheduled = self._finished, [], None
        for listener in self._listeners:
            for record in finished:
                listener(record)
        self._unobserved += finished
        if len(self._unobserved) + len(self._arrived) < least_batch:
            return
        finished, self._unobserved = self._unobserved, []
        for observer in self._observers:
            for record in self._arrived:
                observer.arrived(record)
            for record in finished:
                observer.finished(record)
        self._arrived.clear()
