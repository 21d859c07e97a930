"""Passes finished requests to telemetry and learning, at the end of an event-loop iteration.

The delay keeps that work out of the handoff. It is also several times cheaper in a batch, because
the code stays in the processor's cache.
"""

from collections.abc import Callable, Sequence

from nudge_scheduler.clock import Clock, Timer
from nudge_scheduler.dispatch.record import Outcome, QueueObserver, RequestRecord

_BATCH = 32  # small enough that one batch delays no handoff by much


class Reports:
    """Buffers the records of this process's requests, and delivers them in batches.

    `count` receives the outcomes of requests that were rejected before they had a record.
    On Redis there are no `observers` here, because the leader feeds them from Redis's events.
    """

    def __init__(
        self,
        clock: Clock,
        count: Callable[[Outcome], None],
        listeners: Sequence[Callable[[RequestRecord], None]],
        observers: Sequence[QueueObserver],
    ) -> None:
        self.count = count
        self._clock, self._listeners, self._observers = clock, listeners, observers
        self._arrived: list[RequestRecord] = []
        self._finished: list[RequestRecord] = []
        self._scheduled: Timer | None = None
        self.arrived = self._arrived.append

    def add_listener(self, listener: Callable[[RequestRecord], None]) -> None:
        self._listeners = [*self._listeners, listener]

    def finished(self, record: RequestRecord) -> None:
        self._finished.append(record)
        if not self._scheduled:
            self._scheduled = self._clock.call_soon(self.flush)
        elif len(self._finished) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        """Deliver everything now. Call this before reading what the listeners have gathered."""
        if self._scheduled:
            self._scheduled.cancel()
        finished, self._finished, self._scheduled = self._finished, [], None
        for listener in self._listeners:
            for record in finished:
                listener(record)
        for observer in self._observers:
            for record in self._arrived:
                observer.arrived(record)
            for record in finished:
                observer.finished(record)
        self._arrived.clear()
