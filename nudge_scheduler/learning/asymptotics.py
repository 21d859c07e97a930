"""The far tail of a one-slot queue with Poisson arrivals, where P(T > t) ~ C exp(-theta t)."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MOST_K = 10_000


def decay_rate(
    sizes: Floats, log_weights: Floats, rate: float, limit: float = math.inf
) -> float | None:
    """theta*: the positive root of E[exp(theta S)] = 1 + theta / rate, if any is under `limit`."""
    weights = np.exp(log_weights)
    spare = 1 - rate * float(weights @ sizes)
    if spare <= 0 or limit <= 0:
        return None
    # exp(x) >= 1 + x + x^2 / 2 bounds the root from above, and from above Newton's method
    # cannot overshoot a convex function's root. Logarithms keep the sums from overflowing.
    theta = min(2 * spare / (rate * float(weights @ sizes**2)), limit * (1 - 1e-9))
    for iteration in range(200):
        exponents = log_weights + theta * sizes
        peak = float(exponents.max())
        tilted = np.exp(exponents - peak)
        total = float(tilted.sum())
        excess = peak + math.log(total) - math.log1p(theta / rate)
        if excess <= 0:
            return None if iteration == 0 and theta > limit * (1 - 2e-9) else theta
        step = excess / (float(tilted @ sizes) / total - 1 / (rate + theta))
        theta -= step
        if step < 1e-13 * theta:
            break
    return theta


def best_k(a: float, a1: float, a2: float) -> int:
    """Return the best k for Nudge-K or Nudge-M.

    The arguments are E[exp(theta S)] over all requests, the small ones and the large ones.
    """
    if not 1 < a1 < a2:
        return 1
    return min(max(math.floor(math.log(a1 * (a2 - 1) / (a2 * (a1 - 1))) / math.log(a)), 1), _MOST_K)
