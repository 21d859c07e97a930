"""What Nudge's successors gain in the far tail, on one slot with Poisson arrivals and exact sizes.

Nudge-K is Van Houdt's (arXiv 2206.10428), Nudge-M Charlet and Van Houdt's (arXiv 2403.06588),
and Boost Yu and Scully's (arXiv 2404.08826). The formulas were derived anew, not taken from those
papers, and are checked against simulation.
"""

import math
from dataclasses import dataclass

import numpy as np

from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.learning.asymptotics import best_k


@dataclass(frozen=True)
class Variants:
    """Asymptotic tail improvement ratios. Nudge-K and Nudge-M have two classes, split at x1."""

    best_k: int
    asym_tir_nudge_k: float
    asym_tir_nudge_m: float
    asym_tir_boost: float


def variants(queue: Queue, x1: float) -> Variants:
    theta = queue.theta
    assert theta
    a = 1 + theta / queue.rate  # E[exp(theta S)], as are a1 and a2 over small and large jobs
    small, large = queue.classes(Thresholds(x1, x1))
    p, q = small.moment(), large.moment()
    if not (p and q and small.moment(1)):
        return Variants(1, 0.0, 0.0, _boost(queue, theta, a))
    a1, a2 = small.moment(0, theta) / p, large.moment(0, theta) / q
    k, w1, w = best_k(a, a1, a2), p * a1 / a, q / a
    nudge_k = w1 * (a2 - 1) * w * (1 - w**k) / (1 - w) - (1 - w1) * (a1 - 1) * (1 - q**k)
    nudge_m = 1 - (w1 + w) ** k * (w1 + (1 - w1) * a**k)
    return Variants(k, nudge_k, nudge_m, _boost(queue, theta, a))


def _boost(queue: Queue, theta: float, a: float) -> float:
    sizes, log_weights = queue.points
    # With u = exp(-theta S): theta b = -ln(1 - u), and exp(theta S) - 1 = (1 - u) / u.
    u = np.exp(-np.clip(theta * sizes, 1e-15, 30))
    work_ahead = np.exp(log_weights) @ (-np.log1p(-u) * (1 - u) / u) / theta
    return 1 - (a - 1) * math.exp(queue.rate * float(work_ahead)) / a
