"""The document behind /v1/status."""

import heapq
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from nudge_scheduler import __version__
from nudge_scheduler.dispatch.dispatcher import Dispatcher, Sharing
from nudge_scheduler.dispatch.learner import Learner
from nudge_scheduler.policy.ranks import RULES
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.recent import KEPT

_CURVE_POINTS = 60
_ROUTES_SHOWN = 8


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


class SloMisses(BaseModel):
    slo: float
    misses: int
    fcfs_misses: int


class TailPoint(BaseModel):
    """The shares of response times over t."""

    t: float
    response: float
    fcfs: float


class Recent(BaseModel):
    count: int
    response: Percentiles
    fcfs: Percentiles = Field(description="The same requests, replayed through FCFS.")
    slos: list[SloMisses]
    tail: list[TailPoint]


class RouteEstimate(BaseModel):
    route: str
    hinted: bool
    samples: int
    mean_size: float
    error: float = Field(description="The factor by which an estimate is typically off.")


class Estimates(BaseModel):
    """Over the last 1,000 requests that succeeded."""

    coverage: float | None = Field(description="The share that had an estimate.")
    median_error: float | None = Field(description="As a factor: 1 is exact.")
    routes: list[RouteEstimate] = Field(description="The busiest.")


class Overview(BaseModel):
    """What only the replica that leads can know."""

    load: float
    auto: str | None = Field(description="Under --policy auto, the reason for this policy.")
    recent: Recent | None = Field(description=f"The last {KEPT:,} answered requests.")


class Status(Overview):
    sharing: Sharing | None = Field(description="With a Redis store.")
    version: str
    stopping: bool
    policy: str
    parameters: dict[str, float | None] = Field(description="Those that the policy uses.")
    thresholds: Thresholds
    estimates: Estimates
    slots: Slots
    queue: Queue
    backends: list[BackendStatus]
    outcomes: dict[str, int] = Field(description="Since start-up.")
    swaps: int


class StatusBoard:
    def __init__(self, dispatcher: Dispatcher, learner: Learner, metrics: Metrics) -> None:
        self._dispatcher = dispatcher
        self._learner = learner
        self._metrics = metrics
        self.stopping = False
        self.borrowed: Overview | None = None
        self.explain_policy: Callable[[], str | None] = lambda: None

    def overview(self) -> Overview:
        return Overview(load=self._learner.load, auto=self.explain_policy(), recent=self._summary())

    def status(self) -> Status:
        dispatcher = self._dispatcher
        pool, parameters = dispatcher.pool, dispatcher.policy.parameters
        return Status(
            **dict(self.borrowed or self.overview()),
            sharing=dispatcher.sharing,
            version=__version__,
            stopping=self.stopping,
            policy=dispatcher.policy.name,
            parameters={
                name: getattr(parameters, name) for name in RULES[dispatcher.policy.name].uses
            },
            estimates=self._estimates(),
            thresholds=Thresholds(x1=parameters.x1 or None, x2=parameters.x2, x3=parameters.x3),
            slots=Slots(total=pool.slots, busy=dispatcher.busy),
            queue=Queue(depth=dispatcher.depth, limit=dispatcher.limits.max_queue),
            backends=[
                BackendStatus(
                    url=b.origin.url,
                    healthy=b.healthy,
                    busy=dispatcher.busy_at(b),
                    slots=pool.slots_each,
                )
                for b in pool.backends
            ],
            outcomes={outcome.value: count for outcome, count in self._metrics.outcomes.items()},
            swaps=self._metrics.swaps,
        )

    def _estimates(self) -> Estimates:
        errors = np.array(self._metrics.recent_errors)
        known = errors[~np.isnan(errors)]
        busiest = heapq.nlargest(
            _ROUTES_SHOWN, self._learner.sizer.learned.items(), lambda item: item[1].seen
        )
        return Estimates(
            coverage=len(known) / len(errors) if len(errors) else None,
            median_error=float(np.median(known)) if len(known) else None,
            routes=[
                RouteEstimate(
                    route=route,
                    hinted=present[0],
                    samples=model.seen,
                    mean_size=model.typical,
                    error=math.exp(model.spread),
                )
                for (route, present), model in busiest
            ],
        )

    def _summary(self) -> Recent | None:
        real, fcfs = np.sort(self._metrics.recent.latest())
        if not (count := len(real)):
            return None

        def over(t: float) -> tuple[int, int]:
            return count - int(real.searchsorted(t, "right")), count - int(
                fcfs.searchsorted(t, "right")
            )

        misses = {slo: over(slo) for slo in self._metrics.slos}
        tail = {t: over(t) for t in np.linspace(0, max(real[-1], fcfs[-1]), _CURVE_POINTS).tolist()}
        return Recent(
            count=count,
            response=_percentiles(real),
            fcfs=_percentiles(fcfs),
            slos=[SloMisses(slo=t, misses=a, fcfs_misses=b) for t, (a, b) in misses.items()],
            tail=[TailPoint(t=t, response=a / count, fcfs=b / count) for t, (a, b) in tail.items()],
        )


def _percentiles(ascending: NDArray[np.float64]) -> Percentiles:
    p50, p99, p999 = (
        ascending[math.ceil(share * len(ascending)) - 1] for share in (0.5, 0.99, 0.999)
    )
    return Percentiles(mean=ascending.mean(), p50=p50, p99=p99, p999=p999)
