"""Learns what a change of affinity key costs, and how many keys a backend keeps warm."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.policy.affinity import (
    ASSUMED_COST,
    REACH,
    REMEMBERED,
    Affinity,
)

_WINDOW = 1000  # samples
_STANDARD_ERRORS = 3.5  # A smaller difference in a rank-sum test is taken for chance.
_ENOUGH = 20  # samples with a change and without, to conclude that a change is free
_FREQUENT = 5  # samples of one key
_NEGLIGIBLE = 0.05  # a cost, as a share of the mean size


class Sample(NamedTuple):
    """One request that had a key, and was served in full."""

    key: Hashable
    recency: int
    size: float
    estimate: float


def fit_change_cost(samples: Sequence[Sample]) -> Affinity | None:
    """Return what the samples show about changes of key, or None if they are too few to tell.

    Requests with cold keys should exceed their estimates by more than the others do. Each possible
    number of warm keys is tried, and the one that separates the two kinds best is taken. Ranks and
    medians are used, because a few very large requests would decide a mean.
    """
    keys, *columns = zip(*samples, strict=True)
    recency, sizes, estimates = map(np.array, columns)
    excess = sizes - np.where(np.isnan(estimates), np.median(sizes), estimates)
    warm_keys = int(_separation(excess, recency).argmax()) + 1
    cold, groups = recency >= warm_keys, _frequent(keys)
    # A rare key is seldom warm, so its being slow must not pass for the cost of a change. Each
    # request is therefore also compared only with those that have its own key.
    if _separation(excess - _usual(excess, groups), recency)[warm_keys - 1] > _STANDARD_ERRORS:
        cost = float(np.median(excess[cold]) - np.median(excess[~cold]))
        excess -= _usual(excess - cost * cold, groups)
        cost = float(np.median(excess[cold]) - np.median(excess[~cold]))
        if cost > _NEGLIGIBLE * sizes.mean():
            # The warm requests' variance counts twice, so that chance does not pass for variation.
            variance = _deviation(excess[cold]) ** 2 - 2 * _deviation(excess[~cold]) ** 2
            return Affinity(REACH * cost, warm_keys, cost, 2 * math.sqrt(max(variance, 0)), True)
    # Is there a number of warm keys that leaves enough samples on each side?
    recency.sort()
    compared = len(recency) >= 2 * _ENOUGH and recency[_ENOUGH - 1] < recency[-_ENOUGH]
    return Affinity(reach=0.0, settled=True) if compared else None


class ChangeCostLearner:
    """Keeps the latest samples, and what they have shown."""

    def __init__(self) -> None:
        self.learned: Affinity | None = None
        self._samples: deque[Sample] = deque(maxlen=_WINDOW)
        self._new = 0
        self._assumed_cost = ASSUMED_COST

    def add(self, sample: Sample) -> None:
        self._samples.append(sample)
        self._new += 1

    def update(self) -> bool:
        """Fit again if enough is new. Return True if it did."""
        samples = self._samples
        if self._new <= len(samples) // 20:
            return False
        self._new = 0
        self._assumed_cost = max(ASSUMED_COST, sum(each.size for each in samples) / len(samples))
        if fitted := fit_change_cost(samples):
            self.learned = fitted
        elif self.learned and not self.learned.cost and len(samples) >= _WINDOW:
            self.learned = None  # Grouping some requests will show whether changes are still free.
        return True

    def affinity(self, max_delay: float) -> Affinity:
        """Return what to put in force. Until the cost is known, a change is assumed to be slow."""
        affinity = self.learned or Affinity(
            REACH * self._assumed_cost, settled=len(self._samples) >= 3 * _ENOUGH
        )
        return affinity._replace(reach=min(affinity.reach, max_delay))


def _separation(excess: Floats, recency: NDArray[np.intp]) -> Floats:
    """Return rank-sum scores, in standard errors. Item n is for n + 1 warm keys."""
    count, (_, tied_as, ties) = len(excess), np.unique(excess, False, True, True)
    ranks = (ties.cumsum() - (ties - 1) / 2)[tied_as]
    warm = np.bincount(recency, minlength=REMEMBERED).cumsum()[:REMEMBERED]
    rank_sum = np.bincount(recency, ranks, REMEMBERED).cumsum()[:REMEMBERED]
    variance = np.maximum(warm * (count - warm) * (count + 1) / 12, 1)
    return np.asarray((warm * (count + 1) / 2 - rank_sum) / np.sqrt(variance))


def _frequent(keys: Sequence[Hashable]) -> list[list[int]]:
    """Return the positions of each key that is frequent enough to have a usual time of its own."""
    positions = defaultdict(list)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return [each for each in positions.values() if len(each) >= _FREQUENT]


def _usual(values: Floats, groups: list[list[int]]) -> Floats:
    """Return each value's group median, or the overall median for a value in no group."""
    usual = np.full(len(values), np.median(values))
    for positions in groups:
        usual[positions] = median(values[positions].tolist())
    return usual


def _deviation(values: Floats) -> float:
    """Return a standard deviation that outliers do not affect."""
    return 1.48 * float(np.median(np.abs(values - np.median(values))))
