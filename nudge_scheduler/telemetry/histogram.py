"""A Prometheus histogram that stays cheap with hundreds of buckets.

prometheus_client scans its buckets in order on each observation and builds an object for each
at every scrape. This one sorts its observations into buckets in batches, and
renders from a template made once.
"""

import math
from collections.abc import Iterable

import numpy as np


def geometric_edges(
    low: float, high: float, ratio: float, exact: Iterable[float] = ()
) -> list[float]:
    """Powers of `ratio`, so that replicas with different ranges still share their edges."""
    powers = range(math.floor(math.log(low, ratio)), math.ceil(math.log(high, ratio)) + 2)
    return sorted({float(f"{ratio**power:.4g}") for power in powers}.union(exact))


class Series:
    """One histogram with one set of labels. `observe` only appends a value to a list."""

    def __init__(self, name: str, label: str, edges: list[float]) -> None:
        self._edges = np.array(edges)
        self._counts = np.zeros(len(edges) + 1, dtype=np.int64)
        self._total = 0.0
        self._unsorted: list[float] = []
        self.observe = self._unsorted.append
        before, labels = (f"{label},", f"{{{label}}}") if label else ("", "")
        rows = [f'{name}_bucket{{{before}le="{edge}"}} %d' for edge in [*edges, "+Inf"]]
        self._template = "\n".join([*rows, f"{name}_count{labels} %d", f"{name}_sum{labels} %r\n"])

    def fold(self) -> None:
        """Count the pending observations into their buckets."""
        if self._unsorted:
            values = np.array(self._unsorted)
            self._unsorted.clear()
            self._counts += np.bincount(self._edges.searchsorted(values), None, len(self._counts))
            self._total += float(values.sum())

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
        for family in self._families.values():
            for series in family:
                series.fold()

    def render(self) -> str:
        return "".join(
            heading + "".join(series.render() for series in family)
            for heading, family in self._families.items()
        )
