"""Turns a distribution into weighted points, so that every expectation is a sum."""

import math
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Continuous, Distribution, Empirical, Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Panel edges in units of the mean: graded towards 0, where a density may be infinite, even
# through the bulk, and graded outwards for tails that decay only just fast enough.
_EDGES = np.r_[
    np.geomspace(1e-100, 1e-6, 160),
    np.geomspace(1e-6, 1e7, 160),
    np.geomspace(1e7, 1e60, 90),
    np.linspace(0, 4, 129),
]
_APPROACH = np.geomspace(1e-12, 0.1, 24)
_NO_EDGES: Floats = np.empty(0)


class Points(NamedTuple):
    """Sizes with probability weights.

    The weights are stored as logarithms, because far into a tail they underflow while exp(theta
    S) overflows.
    """

    sizes: Floats
    log_weights: Floats

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights)

    def moment(self, power: int = 0, tilt: float = 0.0) -> float:
        """E[S^power exp(tilt S)], over these points only."""
        return float(np.exp(self.log_weights + tilt * self.sizes) @ self.sizes**power)


def points(
    sizes: Distribution, low: float = 0, high: float = math.inf, edges: Floats = _NO_EDGES
) -> Points:
    """Return the points with low <= S < high.

    No integration panel crosses one of `edges`, or a kink in the density.
    """
    if isinstance(sizes, Empirical):
        first, last = np.searchsorted(sizes.sizes, [low, high])
        return Points(sizes.sizes[first:last], np.full(last - first, -math.log(len(sizes.sizes))))
    return _gauss(sizes, max(low, sizes.breaks[0]), min(high, sizes.breaks[-1]), edges)


def _gauss(sizes: Continuous, low: float, high: float, extra: Floats) -> Points:
    kinks = np.array([point for point in sizes.breaks if 0 < point < math.inf])
    near_kinks = np.outer(kinks, np.concatenate([1 - _APPROACH, [1], 1 + _APPROACH])).ravel()
    edges = np.unique(np.concatenate([_EDGES * sizes.mean, near_kinks, extra, [low, high]]))
    edges = edges[(edges >= low) & (edges <= high) & np.isfinite(edges)]
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.log(half * _WEIGHTS).ravel() + sizes.log_density(nodes)
    # A panel a few floats wide can round a node onto a pole of the density.
    return Points(nodes, np.where(log_weights < np.inf, log_weights, -np.inf))
