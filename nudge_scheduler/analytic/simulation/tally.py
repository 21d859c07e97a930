"""Records response times in bounded memory, and gives figures with confidence intervals.

Requests are split into consecutive batches. Each figure is computed on all batches, and again
with each batch left out (the jackknife). This suits percentiles better than averaging the
figures of the batches.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.learning.target import Target

BATCHES = 20
_STUDENT_95 = 2.093  # for BATCHES - 1 degrees of freedom

# A float's leading bits serve as a logarithmic bin. This shift gives 1,024 bins to each doubling.
_SHIFT = 52 - 10
_BELOW, _ABOVE = 2.0**-16, 2.0**24  # The bins' range, in multiples of the mean size.


class Interval(NamedTuple):
    """A figure, and the ends of its 95% confidence interval."""

    value: float
    low: float
    high: float

    @classmethod
    def jackknife(cls, figures: Floats) -> "Interval":
        """Build an interval from the result of `Tally.figures`."""
        value = float(figures[0])
        margin = _STUDENT_95 * math.sqrt(BATCHES - 1) * float(figures[1:].std())
        return cls(value, max(value - margin, 0), value + margin)


def _bins(values: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
    return values.view(np.int64) >> _SHIFT


class Tally:
    """A histogram of response times for each batch of requests."""

    def __init__(self, jobs: int, mean_size: float) -> None:
        self._jobs = jobs
        self._first, last = _bins(mean_size * np.array([_BELOW, _ABOVE]))
        self._edges = (np.arange(self._first, last + 1) << _SHIFT).view(np.float64)
        self._counts = np.zeros((BATCHES, last - self._first), np.int64)
        self._sums = np.zeros(BATCHES)

    def add(self, numbers: Floats, responses: Floats) -> None:
        from nudge_scheduler.analytic.simulation.kernels import count

        batches = (numbers * BATCHES / self._jobs).astype(np.int64)
        bins = np.clip(_bins(responses) - self._first, 0, self._counts.shape[1] - 1)
        count(self._counts, self._sums, batches, bins, responses)

    def figures(self, target: Target) -> Floats:
        """Return the figure on all batches, followed by the figures with one batch left out.

        Call this only after the last `add`, because the cumulative counts are cached.
        """
        edges, below = self._cumulative
        if target.kind == "mean":
            total = self._sums.sum()
            return np.asarray(np.append(total, total - self._sums) / below[:, -1])
        if target.kind == "deadline":
            return np.array([1 - np.interp(target.value, edges, row) / row[-1] for row in below])
        return np.array([_quantile(edges, row, target.value) for row in below])

    def interval(self, target: Target) -> Interval:
        return Interval.jackknife(self.figures(target))

    @cached_property
    def _cumulative(self) -> tuple[Floats, Floats]:
        used = np.flatnonzero(self._counts.any(axis=0))
        each = np.cumsum(self._counts[:, used[0] : used[-1] + 1], axis=1, dtype=np.float64)
        whole = each.sum(axis=0)
        below = np.pad(np.vstack([whole, whole - each]), ((0, 0), (1, 0)))
        return self._edges[used[0] : used[-1] + 2], below


def _quantile(edges: Floats, below: Floats, share: float) -> float:
    wanted = share * below[-1]
    upper = int(np.searchsorted(below, wanted))
    return float(np.interp(wanted, below[upper - 1 : upper + 1], edges[upper - 1 : upper + 1]))
