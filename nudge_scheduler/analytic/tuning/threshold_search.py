"""Searches for the Nudge thresholds that minimise a target, using theory and no simulation."""

import functools
from collections.abc import Callable

import numpy as np

from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.theory.inversion import COARSE, Lattice
from nudge_scheduler.learning.target import Target
from nudge_scheduler.units import rounded

Score = Callable[[Thresholds], float]

# A medium or very large class must add this share to the gain, to be worth a second number.
_WORTH_A_CLASS = 0.02


def ratio_to_fcfs(queue: Queue, target: Target, cells: int = COARSE) -> Score:
    if target.kind == "tail":
        return lambda thresholds: 1 - queue.asym_tir(thresholds)
    if target.kind == "mean":
        return lambda thresholds: (means := queue.means(thresholds))[1] / means[0]
    if target.kind == "deadline":
        lattice = Lattice(queue, target.value, cells)
        return lambda thresholds: 1 - _tir_at(lattice, thresholds, target.value)
    lattice = Lattice.reaching(queue, target.value, cells)
    fcfs = lattice.fcfs.quantile(target.value)
    return lambda thresholds: lattice.nudge(thresholds).quantile(target.value) / fcfs


def _tir_at(lattice: Lattice, thresholds: Thresholds, t: float) -> float:
    tir = 1 - lattice.nudge(thresholds).tilted / lattice.fcfs.tilted
    return float(np.interp(t, lattice.fcfs.times, tir))


def best_thresholds(queue: Queue, target: Target) -> Thresholds:
    """Search one threshold at a time, and add a size class only if it clearly helps."""
    score = functools.cache(ratio_to_fcfs(queue, target))
    low, high = queue.sizes.mean / 300, queue.sizes.mean * 100

    def along(build: Callable[[float], Thresholds], start: float, end: float) -> Thresholds:
        for count in (28, 7, 7, 7):
            grid = np.geomspace(start, end, count)
            best = int(np.argmin([score(build(rounded(x))) for x in grid]))
            start, end = grid[max(best - 1, 0)], grid[min(best + 1, count - 1)]
        return build(rounded(grid[best]))

    def worthwhile(plain: Thresholds, richer: Thresholds) -> Thresholds:
        added = score(plain) - score(richer)
        return richer if added > _WORTH_A_CLASS * abs(1 - score(plain)) + 1e-9 else plain

    two = along(lambda x: Thresholds(x, x), low, high)
    gap = along(lambda x: Thresholds(two.x1, x), two.x1, high)
    three = worthwhile(two, along(lambda x: Thresholds(x, gap.x2), low, gap.x2))
    return worthwhile(three, along(lambda x: three._replace(x3=x), three.x2, high))
