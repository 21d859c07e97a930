"""Remembers what is usual for each route, as the yardstick for the load and for delays.

A mean over the requests that have finished is no such yardstick. In an overload the quick ones
finish first, and where the backlog is inside the backend, even those are slow.
"""

import math
from collections import deque
from collections.abc import Callable
from statistics import median_high
from typing import NamedTuple

from nudge_scheduler.dispatch.record import RequestRecord

_MOST_ROUTES, _SIZES_KEPT = 500, 200
# A route's slowest time is noted for each period, which has at least so many seconds and requests.
# A period outlasts most long polls.
_PERIOD, _LEAST_IN_PERIOD, _PERIODS_KEPT = 40.0, 20, 20
_HALF_LIFE = 600.0  # seconds, so that `scale` remembers an export that comes every few minutes


class Size(NamedTuple):
    """One finished request's size, beside the estimate that it had on arrival."""

    ended: float
    size: float
    estimate: float  # 0 if it had none of its own
    alone: bool  # Nothing else was at the backend when it started.


def own_estimate(record: RequestRecord) -> float:
    """Return the request's estimate, or 0 if that was only borrowed from other routes."""
    borrowed = math.isnan(record.prediction.predicted) and record.features.hint is None
    return 0.0 if borrowed or math.isnan(record.estimate.size) else record.estimate.size


class UsualRoute:
    """One route's recent sizes, and the range of its times at the backend."""

    def __init__(self, now: float) -> None:
        self.sizes: deque[Size] = deque(maxlen=_SIZES_KEPT)
        self.quickest = math.inf
        self._slowest: deque[float] = deque(maxlen=_PERIODS_KEPT)
        self._period_began, self._in_period, self._slowest_in_period = now, 0, 0.0

    @property
    def slowest(self) -> float:
        """The slowest time of a typical period. An incident in a few periods does not change it."""
        return median_high(self._slowest or [self._slowest_in_period])

    @property
    def settled(self) -> bool:
        """True once it has been watched for long enough for its slow requests to have ended."""
        return bool(self._slowest)

    def add_time(self, service: float, now: float) -> None:
        if self._in_period >= _LEAST_IN_PERIOD and now - self._period_began >= _PERIOD:
            self._slowest.append(self._slowest_in_period)
            self._period_began, self._in_period, self._slowest_in_period = now, 0, 0.0
        self._in_period += 1
        self._slowest_in_period = max(self._slowest_in_period, service)
        self.quickest = min(self.quickest, service)


class Usual:
    """The `UsualRoute` of each route that has had a success, and the scale of all their sizes."""

    def __init__(self, pattern_of: Callable[[RequestRecord], str]) -> None:
        self.pattern_of = pattern_of
        self.routes: dict[str, UsualRoute] = {}
        self._work = self._squares = self._learned_at = 0.0

    @property
    def scale(self) -> float:
        """The mean size, weighted by work, to which ordinary waits are proportional."""
        return self._squares / self._work if self._work else 0.0

    def of(self, record: RequestRecord) -> UsualRoute | None:
        return self.routes.get(self.pattern_of(record))

    def learn(self, record: RequestRecord, now: float, time: bool, size: bool) -> None:
        """Learn from a served request what times are usual, what its route costs, or both."""
        name = self.pattern_of(record)
        route = self.routes[name] = (
            self.routes.pop(name) if name in self.routes else UsualRoute(now)
        )
        if time or route.quickest == math.inf:
            route.add_time(record.service, now)
            work = record.size * record.computing
            kept, self._learned_at = 0.5 ** (max(now - self._learned_at, 0) / _HALF_LIFE), now
            self._work, self._squares = kept * self._work + work, kept * self._squares + work**2
        if size:
            alone = not record.concurrency_at_start
            route.sizes.append(Size(now, record.size, own_estimate(record), alone))
        if len(self.routes) > _MOST_ROUTES:
            del self.routes[next(iter(self.routes))]

    def forget_slowed_sizes(self) -> None:
        """Drop the sizes that a wrong model of the backend's slowdown may have inflated."""
        for route in self.routes.values():
            route.sizes = deque((each for each in route.sizes if each.alone), _SIZES_KEPT)
