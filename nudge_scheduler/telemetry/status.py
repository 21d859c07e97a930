"""The document behind /v1/status."""

from collections import deque

import numpy as np
from pydantic import BaseModel, Field

from nudge_scheduler import __version__
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.visit import ANSWERED, Visit
from nudge_scheduler.telemetry.metrics import Metrics

_RECENT = 10_000


class Thresholds(BaseModel):
    """Seconds. Infinity is null, and so are all three until x1 is learned."""

    x1: float | None
    x2: float | None
    x3: float | None


class Slots(BaseModel):
    total: int = Field(description="On healthy backends.")
    busy: int


class Queue(BaseModel):
    depth: int
    limit: int


class BackendStatus(BaseModel):
    url: str
    healthy: bool
    busy: int
    slots: int


class Percentiles(BaseModel):
    """Response times in seconds."""

    mean: float
    p50: float
    p99: float
    p999: float


class Recent(BaseModel):
    count: int
    response: Percentiles


class Status(BaseModel):
    version: str
    stopping: bool
    policy: str
    thresholds: Thresholds
    slots: Slots
    queue: Queue
    backends: list[BackendStatus]
    outcomes: dict[str, int] = Field(description="Since start-up.")
    swaps: int
    recent: Recent | None = Field(description=f"The last {_RECENT:,} answered requests.")


class StatusBoard:
    def __init__(self, dispatcher: Dispatcher, metrics: Metrics) -> None:
        self._dispatcher = dispatcher
        self._metrics = metrics
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self.stopping = False

    def arrived(self, visit: Visit) -> None:
        pass

    def finished(self, visit: Visit) -> None:
        if visit.outcome in ANSWERED:
            self._recent.append(visit.wait + visit.service)

    def status(self) -> Status:
        dispatcher = self._dispatcher
        pool, parameters = dispatcher.pool, dispatcher.policy.parameters
        return Status(
            version=__version__,
            stopping=self.stopping,
            policy=dispatcher.policy.name,
            thresholds=Thresholds(x1=parameters.x1 or None, x2=parameters.x2, x3=parameters.x3),
            slots=Slots(total=pool.slots, busy=pool.busy),
            queue=Queue(depth=dispatcher.depth, limit=dispatcher.limits.max_queue),
            backends=[
                BackendStatus(
                    url=b.origin.url, healthy=b.healthy, busy=b.busy, slots=pool.slots_each
                )
                for b in pool.backends
            ],
            outcomes={outcome.value: count for outcome, count in self._metrics.outcomes.items()},
            swaps=self._metrics.swaps,
            recent=self._summary(),
        )

    def _summary(self) -> Recent | None:
        if not self._recent:
            return None
        times = np.array(self._recent)
        p50, p99, p999 = np.quantile(times, [0.5, 0.99, 0.999])
        response = Percentiles(mean=times.mean(), p50=p50, p99=p99, p999=p999)
        return Recent(count=len(times), response=response)
