"""A Prometheus histogram that stays cheap with hundreds of buckets.

prometheus_client scans its buckets in order on each observation and builds an object for each
at every scrape. This one bisects, and renders from a template made once.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate


def geometric_edges(
    low: float, high: float, ratio: float, exact: Iterable[float] = ()
) -> list[float]:
    """Powers of `ratio`, so that replicas with different ranges still share their edges."""
    powers = range(math.floor(math.log(low, ratio)), math.ceil(math.log(high, ratio)) + 2)
    return sorted({float(f"{ratio**power:.4g}") for power in powers}.union(exact))


class Series:
    __slots__ = ("_edges", "_template", "counts", "total")

    def __init__(self, name: str, label: str, edges: list[float]) -> None:
        self._edges = edges
        self.counts = [0] * (len(edges) + 1)
        self.total = 0.0
        before, labels = (f"{label},", f"{{{label}}}") if label else ("", "")
        rows = [f'{name}_bucket{{{before}le="{edge}"}} %d' for edge in [*edges, "+Inf"]]
        self._template = "\n".join([*rows, f"{name}_count{labels} %d", f"{name}_sum{labels} %r\n"])

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self._edges, value)] += 1
        self.total += value

    def over(self, edge: float) -> int:
        return sum(self.counts[bisect_left(self._edges, edge) + 1 :])

    def render(self) -> str:
        cumulative = list(accumulate(self.counts))
        return self._template % (*cumulative, cumulative[-1], self.total)


class Histograms:
    def __init__(self) -> None:
        self._families: dict[str, list[Series]] = {}

    def add(self, name: str, meaning: str, edges: list[float], label: str = "") -> Series:
        series = Series(name, label, edges)
        heading = f"# HELP {name} {meaning}\n# TYPE {name} histogram\n"
        self._families.setdefault(heading, []).append(series)
        return series

    def render(self) -> str:
        return "".join(
            heading + "".join(series.render() for series in family)
            for heading, family in self._families.items()
        )
