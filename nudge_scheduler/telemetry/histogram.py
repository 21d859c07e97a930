"""A Prometheus histogram that stays cheap with hundreds of buckets.

prometheus_client scans its buckets in order on each observation and builds an object for each
at every scrape. This one sorts its observations into buckets in batches, and
renders from a template made once.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_WORTH_FOLDING = 256  # observations, which cost little more to sort than one does


def geometric_edges(
    low: float, high: float, ratio: float, exact: Iterable[float] = ()
) -> list[float]:
    """Powers of `ratio`, so that replicas with different ranges still share their edges."""
    powers = range(math.floor(math.log(low, ratio)), math.ceil(math.log(high, ratio)) + 2)
    return sorted({float(f"{ratio**power:.4g}") for power in powers}.union(exact))


def label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'


class Reading(NamedTuple):
    """A histogram at one moment, or the difference between two moments."""

    edges: NDArray[np.float64]
    counts: NDArray[np.int64]
    total: float

    def since(self, earlier: "Reading") -> "Reading":
        return Reading(self.edges, self.counts - earlier.counts, self.total - earlier.total)

    @property
    def observations(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> float:
        return self.total / max(self.observations, 1)

    def quantile(self, share: float) -> float:
        """Return the upper edge of the bucket that holds this quantile."""
        bucket = self.counts.cumsum().searchsorted(share * self.observations)
        return float(self.edges[min(int(bucket), len(self.edges) - 1)])


class Series:
    """One histogram with one set of labels. `observe` only appends a value to a list."""

    def __init__(self, name: str, label: str, edges: list[float]) -> None:
        self._edges = np.array(edges)
        self._counts = np.zeros(len(edges) + 1, dtype=np.int64)
        self._total = 0.0
        self._unsorted: list[float] = []
        self.observe = self._unsorted.append
        label = label.replace("%", "%%")
        before, labels = (f"{label},", f"{{{label}}}") if label else ("", "")
        rows = [f'{name}_bucket{{{before}le="{edge}"}} %d' for edge in [*edges, "+Inf"]]
        self._template = "\n".join([*rows, f"{name}_count{labels} %d", f"{name}_sum{labels} %r\n"])

    def fold(self, at_least: int = 1) -> None:
        """Count the pending observations into their buckets, if there are so many."""
        if len(self._unsorted) >= at_least:
            values = np.array(self._unsorted)
            self._unsorted.clear()
            self._counts += np.bincount(self._edges.searchsorted(values), None, len(self._counts))
            self._total += float(values.sum())

    def read(self) -> Reading:
        self.fold()
        return Reading(self._edges, self._counts.copy(), self._total)

    def over(self, edge: float) -> int:
        """Return the number of observations above a bucket's edge."""
        self.fold()
        return int(self._counts[self._edges.searchsorted(edge) + 1 :].sum())

    def render(self) -> str:
        self.fold()
        cumulative = self._counts.cumsum().tolist()
        return self._template % (*cumulative, cumulative[-1], self._total)


class Histograms:
    """A registry of histograms, which renders them in Prometheus's text format."""

    def __init__(self) -> None:
        self._families: dict[str, list[Series]] = {}

    def add(self, name: str, meaning: str, edges: list[float], label: str = "") -> Series:
        series = Series(name, label, edges)
        heading = f"# HELP {name} {meaning}\n# TYPE {name} histogram\n"
        self._families.setdefault(heading, []).append(series)
        return series

    def fold(self) -> None:
        """Bound the memory that pending observations take. A reading folds the rest."""
        for family in self._families.values():
            for series in family:
                series.fold(_WORTH_FOLDING)

    def render(self) -> str:
        return "".join(
            heading + "".join(series.render() for series in family)
            for heading, family in self._families.items()
        )
