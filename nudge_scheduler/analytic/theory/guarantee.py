"""The paper's proof that Nudge beats FCFS at every t: its conditions, and its construction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nudge_scheduler.analytic.distributions import Continuous
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.theory.inversion import Lattice, settling_time
from nudge_scheduler.analytic.theory.quadrature import Points, points
from nudge_scheduler.units import rounded

_NUMERICAL_NOISE = 1e-8
_SAFETY = 0.99  # room for the error in g_max / g_min, and for rounding the thresholds


@dataclass(frozen=True)
class Conditions:
    """Which conditions of the paper's theorem a set of thresholds meets.

    g(t) is the density of the FCFS waiting time, multiplied by exp(theta* t).
    """

    g_min: float
    g_max: float
    sizes_far_enough_apart: bool  # the first condition, on g_max / g_min
    large_class_narrow_enough: bool  # the second: x1 + x3 <= 2 x2
    continuous_class_one: bool  # whether sizes are continuous and of the paper's class I

    @property
    def hold(self) -> bool:
        return self.sizes_far_enough_apart and self.large_class_narrow_enough


class Guarantee:
    """Checks and constructs thresholds that beat FCFS at every t. The queue must have a theta*."""

    def __init__(self, queue: Queue) -> None:
        assert queue.theta
        self._queue, self._theta = queue, queue.theta
        self._lattice = Lattice(queue, settling_time(queue))

    @cached_property
    def g_range(self) -> tuple[float, float]:
        values = np.append(self._lattice.g()[1], self._theta * self._queue.wait_constant)
        return float(values.min()), float(values.max())

    def conditions(self, thresholds: Thresholds) -> Conditions:
        x1, x2, x3 = thresholds
        small, large = map(self._weight, self._queue.classes(thresholds))
        return Conditions(
            *self.g_range,
            sizes_far_enough_apart=0 < self._required_weight_ratio * small < large,
            large_class_narrow_enough=x1 + x3 <= 2 * x2,
            continuous_class_one=self._is_class_one(),
        )

    def improves_everywhere(self, thresholds: Thresholds) -> bool:
        """Check numerically that Nudge beats FCFS at every t.

        Times under x2 need no check, because a large request exceeds them under either policy.
        """
        tails = self._lattice.tails(thresholds)
        checked = tails.tir[tails.fcfs.times >= thresholds.x2]
        return self._queue.asym_tir(thresholds) > 0 and bool((checked > -_NUMERICAL_NOISE).all())

    def construct(self) -> Thresholds | None:
        """Build thresholds as the proof does, with the x3 that gains most in the far tail."""
        limits = self._queue.sizes.mean * np.geomspace(0.05, 200, 150)
        built = (self._from_x3(rounded(x3)) for x3 in limits)
        proved = (thresholds for thresholds in built if self.conditions(thresholds).hold)
        return max(proved, key=self._queue.asym_tir, default=None)

    def _from_x3(self, x3: float) -> Thresholds:
        x2 = rounded(0.75 * x3)
        large = self._weight(points(self._queue.sizes, x2, x3))
        bound = min(-math.log1p(-large / self._required_weight_ratio) / self._theta, x3 / 2)
        return Thresholds(rounded(_SAFETY * bound), x2, x3)

    @property
    def _required_weight_ratio(self) -> float:
        g_min, g_max = self.g_range
        return g_max / g_min * (1 + self._theta / self._queue.rate)

    def _weight(self, size_class: Points) -> float:
        """1 - 1 / E[exp(theta* S) | class], or 0 for an empty class."""
        share = size_class.moment()
        return 1 - share / size_class.moment(0, self._theta) if share else 0.0

    def _is_class_one(self) -> bool:
        """Whether E[exp(g S)] grows without bound as g nears its limit."""
        sizes = self._queue.sizes
        if not isinstance(sizes, Continuous) or math.isinf(sizes.decay):
            return isinstance(sizes, Continuous)
        far, near = (self._queue.points.moment(0, sizes.decay * (1 - gap)) for gap in (1e-4, 1e-8))
        return near > 1.1 * far
