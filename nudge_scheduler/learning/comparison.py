"""Compares two sets of response times of the same requests, which are in order of arrival."""

import math
from functools import cached_property

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.target import MIN_TAIL_SAMPLES, P99, P999, Target

_BATCHES = 10
_FEW = 3
_MOST_TRADED = 0.25


class ResponseTimes:
    def __init__(self, times: Floats) -> None:
        self.times = times

    @cached_property
    def _ascending(self) -> Floats:
        return np.sort(self.times)

    def figure(self, target: Target) -> float:
        return _figure(self._ascending, target)

    def figures_without_each_batch(self, target: Target) -> Floats:
        order = self.times.argsort()
        batches = order * _BATCHES // len(order)
        return np.array([_figure(self._ascending[batches != n], target) for n in range(_BATCHES)])


def _figure(ascending: Floats, target: Target) -> float:
    if target.kind == "mean":
        return float(ascending.mean()) + 1e-12
    if target.kind == "deadline":  # so that a handful of misses makes no great ratio
        return (
            len(ascending)
            - int(ascending.searchsorted(target.value, "right"))
            + MIN_TAIL_SAMPLES / 2
        )
    return float(ascending[math.ceil(target.value * len(ascending)) - 1]) + 1e-12


class PairedTimes:
    def __init__(self, ours: ResponseTimes, theirs: ResponseTimes) -> None:
        self.ours, self.theirs = ours, theirs
        self.count = len(ours.times)

    @classmethod
    def of(cls, ours: Floats, theirs: Floats) -> "PairedTimes":
        return cls(ResponseTimes(ours), ResponseTimes(theirs))

    def ratio(self, target: Target) -> float:
        return self.ours.figure(target) / self.theirs.figure(target)

    def doubt(self, target: Target) -> float:
        """The ratio's standard error. It is large if one rush of traffic made the difference."""
        ours, theirs = (
            each.figures_without_each_batch(target) for each in (self.ours, self.theirs)
        )
        return float((ours / theirs).std()) * math.sqrt(_BATCHES - 1)

    def excess(self, target: Target) -> float:
        """How much worse ours are. A little of p99.9 may be traded for most of p99."""
        traded = _MOST_TRADED * max(1 - self.ratio(P99), 0) ** 2 if target == P999 else 0
        return self.ratio(target) - 1 - traded

    def regression(self, targets: tuple[Target, ...], tolerance: float) -> Target | None:
        """One that is worse by more than the tolerance, and not by chance."""
        for target in targets:
            # Slow requests come in runs, so a short record must be far off to be believed.
            beyond = self.count * min(1 - target.value if target.kind == "percentile" else 1, 0.01)
            excess = self.excess(target)
            if excess > tolerance + _FEW / beyond and excess > 2 * self.doubt(target):
                return target
        return None
