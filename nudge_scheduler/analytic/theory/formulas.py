"""The paper's closed forms, for one slot and Poisson arrivals.

Grosof, Yang, Scully and Harchol-Balter, "Nudge: Stochastically Improving upon FCFS" (2021).
"""

import cmath
import math
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.analytic.distributions import Distribution
from nudge_scheduler.analytic.theory.quadrature import Points, points
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.asymptotics import decay_rate

Value = TypeVar("Value", complex, NDArray[np.complex128])

_CIRCLE = [cmath.exp(2j * math.pi * step / 8) for step in range(8)]


class Thresholds(NamedTuple):
    """Nudge's size classes: a size under `x1` is small, and one from `x2` to `x3` is large."""

    x1: float
    x2: float
    x3: float = math.inf


class Terms(NamedTuple, Generic[Value]):
    """The transforms that the paper's formulas combine, at one s or along a contour.

    The paper's term for small jobs divides by S(s), which has zeros. They cancel, leaving
    `overhang`, the transform of what is left of a wait when the next job arrives.
    """

    size: Value  # S(s)
    wait: Value  # W(s), the wait under FCFS
    unnoticed_wait: Value  # W(lambda + s): a wait in which nobody arrives
    overhang: Value  # lambda (W(s) - W(lambda)) / (lambda - s)
    small: Value  # E[exp(-s S); small]
    large: Value
    p_small: float
    p_large: float

    @property
    def large_wait_change(self) -> Value:
        return (self.p_small - self.small) * (self.unnoticed_wait - self.wait)

    @property
    def small_wait_change(self) -> Value:
        return (self.p_large - self.large) * self.overhang

    @property
    def response_change(self) -> Value:
        """Nudge's transform of response time, less FCFS's."""
        return self.large * self.large_wait_change + self.small * self.small_wait_change


class Transforms(NamedTuple):
    """The transforms, at one s, of each policy's response time and each class's Nudge wait."""

    fcfs: complex
    nudge: complex
    small_wait: complex
    large_wait: complex


class Queue:
    """An M/G/1 queue (Poisson arrivals, any size distribution, one slot) and its formulas."""

    def __init__(self, sizes: Distribution, load: float) -> None:
        if not 0 < load < 1:
            raise InputError(f"the load must be between 0 and 1, not {load:g}")
        self.sizes = sizes
        self.load = load
        self.rate = load / sizes.mean
        self.points = points(sizes)

    @cached_property
    def theta(self) -> float | None:
        """The decay rate theta* of the response time's tail, or None if it is not exponential."""
        return decay_rate(*self.points, self.rate, self.sizes.decay)

    @property
    def wait_constant(self) -> float:
        """C in P(wait > t) ~ C exp(-theta t), under FCFS."""
        return (1 - self.load) / (self.rate * self.points.moment(1, self._theta) - 1)

    @property
    def c_fcfs(self) -> float:
        return self.wait_constant * (1 + self._theta / self.rate)

    def classes(self, thresholds: Thresholds) -> tuple[Points, Points]:
        """Return the small and the large part of the size distribution."""
        x1, x2, x3 = thresholds
        return points(self.sizes, 0, x1), points(self.sizes, x2, x3)

    def asym_tir(self, thresholds: Thresholds) -> float:
        """Return the asymptotic tail improvement ratio, 1 - C_Nudge / C_FCFS."""
        small, large = self.classes(thresholds)
        a_small, a_large = small.moment(0, self._theta), large.moment(0, self._theta)
        share = self.rate / (self.rate + self._theta)
        loss = a_small * (share * large.moment() + (1 - share) * a_large)
        return share * (small.moment() * a_large - loss)

    def means(self, thresholds: Thresholds) -> tuple[float, float]:
        """Mean response time under FCFS and under Nudge."""
        second = self.points.moment(2)
        if points(self.sizes, 1e55 * self.sizes.mean).moment(2) > 1e-4 * second:
            second = math.inf
        fcfs = self.sizes.mean + self.rate * second / (2 * (1 - self.load))
        small, large = self.classes(thresholds)
        saved = small.moment() * large.moment(1) - large.moment() * small.moment(1)
        return fcfs, fcfs - saved * (1 - self._wait(self.rate).real)

    def transforms(self, thresholds: Thresholds, s: complex) -> Transforms:
        """Laplace-Stieltjes transforms, for s to the right of -theta*."""
        x1, x2, x3 = thresholds
        small, large = self.classes(thresholds)
        terms = Terms(
            1 + self._transform_less_one(s),
            self._wait(s),
            self._wait(self.rate + s),
            self._overhang(s),
            small.moment() + self._transform_less_one(s, 0, x1),
            large.moment() + self._transform_less_one(s, x2, x3),
            small.moment(),
            large.moment(),
        )
        fcfs = terms.size * terms.wait
        return Transforms(
            fcfs,
            fcfs + terms.response_change,
            terms.wait + terms.small_wait_change,
            terms.wait + terms.large_wait_change,
        )

    @property
    def _theta(self) -> float:
        if self.theta is None:
            raise InputError("these sizes have no theta*: the tail is not exponential")
        return self.theta

    def _transform_less_one(self, s: complex, low: float = 0, high: float = math.inf) -> complex:
        """E[exp(-s S) - 1; low <= S < high], which keeps its digits near s = 0."""
        half_waves = np.arange(1, 4000) * math.pi / abs(s.imag) if s.imag else np.empty(0)
        part = points(self.sizes, low, high, half_waves)
        exponents, weights = -s * part.sizes, part.weights
        near = np.abs(exponents) < 1
        far = np.exp(part.log_weights[~near] + exponents[~near]) - weights[~near]
        return complex(weights[near] @ np.expm1(exponents[near]) + far.sum())

    def _wait(self, s: complex) -> complex:
        return (1 - self.load) / (1 + self.rate * self._transform_less_one(s) / s) if s else 1 + 0j

    def _overhang(self, s: complex) -> complex:
        rate = self.rate
        if abs(s - rate) < 1e-3 * rate:
            # 0/0 at s = lambda. An analytic function equals its mean over a circle.
            return sum(self._overhang(s + 0.02 * rate * step) for step in _CIRCLE) / len(_CIRCLE)
        return rate * (self._wait(s) - self._wait(rate)) / (rate - s)
