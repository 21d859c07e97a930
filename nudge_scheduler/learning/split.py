"""Learns which requests are large, and how much room the ordinary backends have for them."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.policy.machine import LARGER
from nudge_scheduler.policy.split import SizeSplit

_LEAST_SIZES, _SIZES_KEPT = 20, 5000
# A lull should free the ordinary backends at once, but only a lasting rush is an overload.
_LATELY, _LASTING = 2, 10  # reviews, a second apart
_SAFETY = 2  # standard deviations of the number of small requests that run at once
_BACKLOG = 2  # waiting requests for each core or slot


def boundary_of(sizes: Floats) -> float:
    """Return the computing time from which a request is large, or infinity if none is.

    The root mean square lies between the size of the typical request and that of the typical
    work, so the few requests above it bring much of the work. Where the sizes are all alike, it
    would divide them by chance, so a large request must also be several times a small one.
    """
    if len(sizes := sizes[sizes > 0]) < _LEAST_SIZES:
        return math.inf
    return max(math.sqrt((sizes**2).mean()), LARGER * float(np.quantile(sizes, 0.25)))


class _Period(NamedTuple):
    seconds: float
    small: float
    ordinary: float


class SplitLearner:
    """Turns recent work into a `SizeSplit`. Its owner adds to the sizes and the two sums."""

    def __init__(self) -> None:
        # These are of arrivals, because in an overload few of the large requests ever finish.
        self.sizes: deque[float] = deque(maxlen=_SIZES_KEPT)
        self.small = 0.0  # the estimated computing of the small requests that have arrived
        self.ordinary = 0.0  # the computing that the ordinary backends have finished
        self._periods: deque[_Period] = deque(maxlen=_LASTING)
        self._since: float | None = None

    def review(
        self, now: float, capacity: float, reserve: int = 0, boundary: float | None = None
    ) -> SizeSplit:
        """`capacity` is the ordinary backends' cores or slots, of which `reserve` is never lent."""
        if self._since is None or now - self._since > 0.5:
            seconds = 1.0 if self._since is None else now - self._since
            self._periods.append(_Period(seconds, self.small, self.ordinary))
            self._since, self.small, self.ordinary = now, 0.0, 0.0
        small, ordinary = self._loads(_LATELY)
        needed = max(small + _SAFETY * math.sqrt(small), reserve)
        return SizeSplit(
            boundary or boundary_of(np.fromiter(self.sizes, float)),
            spare=max(round(capacity - needed), 0),
            backlog=math.ceil(_BACKLOG * capacity),
            overloaded=self._loads(_LASTING)[0] > capacity,
            busy=min(ordinary / capacity, 1.0),
        )

    def _loads(self, periods: int) -> tuple[float, float]:
        seconds, small, ordinary = map(sum, zip(*list(self._periods)[-periods:], strict=True))
        return small / seconds, ordinary / seconds
