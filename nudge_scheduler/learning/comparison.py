"""Compares two sets of response times of the same requests, which are in order of arrival."""

import math
from functools import cached_property

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.target import MIN_TAIL_SAMPLES, P99, P999, Target

BATCHES = 10
_FEW = 3
_MOST_TRADED = 0.25


class ResponseTimes:
    """The response times under one policy, from which a target's figure is computed."""

    def __init__(self, times: Floats) -> None:
        self.times = times

    @cached_property
    def _ascending(self) -> Floats:
        return np.sort(self.times)

    def figure(self, target: Target) -> float:
        return _figure(self._ascending, target)

    def figures_without_each_batch(self, target: Target) -> Floats:
        order = self.times.argsort()
        batches = order * BATCHES // len(order)
        return np.array([_figure(self._ascending[batches != n], target) for n in range(BATCHES)])


def _figure(ascending: Floats, target: Target) -> float:
    if target.kind == "mean":
        return float(ascending.mean()) + 1e-12
    if target.kind == "deadline":  # The added constant keeps a few misses from skewing a ratio.
        return (
            len(ascending)
            - int(ascending.searchsorted(target.value, "right"))
            + MIN_TAIL_SAMPLES / 2
        )
    return float(ascending[math.ceil(target.value * len(ascending)) - 1]) + 1e-12


class PairedTimes:
    """The response times of the same requests under two policies. A ratio below 1 favours ours."""

    def __init__(self, ours: ResponseTimes, theirs: ResponseTimes) -> None:
        self.ours, self.theirs = ours, theirs
        self.count = len(ours.times)

    @classmethod
    def of(cls, ours: Floats, theirs: Floats) -> "PairedTimes":
        return cls(ResponseTimes(ours), ResponseTimes(theirs))

    def ratio(self, target: Target) -> float:
        return self.ours.figure(target) / self.theirs.figure(target)

    def standard_error(self, target: Target) -> float:
        """Return the ratio's jackknife standard error, which is large if one burst decided it."""
        ours, theirs = (
            each.figures_without_each_batch(target) for each in (self.ours, self.theirs)
        )
        return float((ours / theirs).std()) * math.sqrt(BATCHES - 1)

    def excess(self, target: Target) -> float:
        """Return how much worse ours is. A large gain at p99 excuses a small loss at p99.9."""
        traded = _MOST_TRADED * max(1 - self.ratio(P99), 0) ** 2 if target == P999 else 0
        return self.ratio(target) - 1 - traded

    def regression(self, targets: tuple[Target, ...], tolerance: float) -> Target | None:
        """Return the first target that is significantly worse, by more than the tolerance."""
        for target in targets:
            # Slow requests come in runs, so a small sample needs a larger difference.
            beyond = self.count * min(1 - target.value if target.kind == "percentile" else 1, 0.01)
            excess = self.excess(target)
            if excess > tolerance + _FEW / beyond and excess > 2 * self.standard_error(target):
                return target
        return None
