"""One route's sizes, as a linear function of its features.

It is fitted to the latest samples, so it follows drift, and only now and then, so a request
costs a dot product. Errors are weighed relative to the size, since it is ratios that decide an
order. The wildest few in each direction are clipped, so an outlier moves nothing much.
"""

import math
from collections import deque
from collections.abc import Sequence
from operator import mul

import numpy as np

from nudge_scheduler.policy.classes import Estimate

READY_AT = 32
_WINDOW = 256
_CLIPPED_SHARE = 0.02
_LEVERAGE = 3
_ROUNDS = 3
_TINY = 1e-6


class Model:
    __slots__ = (
        "_floor",
        "_intercept",
        "_next_fit",
        "_slopes",
        "samples",
        "seen",
        "spread",
        "typical",
    )

    def __init__(self) -> None:
        self.samples: deque[tuple[float, ...]] = deque(maxlen=_WINDOW)  # a size, then features
        self.seen = 0
        self.typical = self.spread = math.nan
        self._next_fit = READY_AT
        self._intercept = self._floor = 0.0
        self._slopes: list[float] = []

    @property
    def ready(self) -> bool:
        return self.seen >= READY_AT

    def predict(self, values: Sequence[float]) -> Estimate:
        size = self._intercept + sum(map(mul, self._slopes, values))
        return Estimate(max(size, self._floor), self.spread)

    def learn(self, values: Sequence[float], size: float) -> None:
        self.samples.append((size, *values))
        self.seen += 1
        if self.seen >= self._next_fit:
            self.fit()

    def fit(self) -> None:
        self._next_fit = self.seen + min(self.seen, _WINDOW) // 2
        design = np.array(self.samples, dtype=np.float64)
        sizes = np.maximum(design[:, 0], _TINY)
        design[:, 0] = 1
        clipped = math.ceil(_CLIPPED_SHARE * len(sizes))
        # A wild feature would otherwise pin the whole fit to itself.
        reach = _LEVERAGE * np.sort(np.abs(design), axis=0)[-1 - clipped]
        reach[reach == 0] = np.inf
        design = design.clip(-reach, reach)
        ordered = np.sort(sizes)
        floor = ordered[clipped]
        expected, targets = np.maximum(sizes, ordered[len(sizes) // 4]), sizes
        for _ in range(_ROUNDS):
            coefficients = _least_squares(design / expected[:, None], targets / expected)
            expected = np.maximum(design @ coefficients, floor)
            ratios = sizes / expected
            ordered = np.sort(ratios)
            targets = np.minimum(ratios, ordered[-1 - clipped]) * expected
        self._intercept, *self._slopes = coefficients.tolist()
        self._floor, self.typical = float(floor), float(targets.mean())
        self.spread = float(np.log(ratios.clip(ordered[clipped], ordered[-1 - clipped])).std())


def _least_squares(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = design.T @ design
    # A touch of ridge settles features that never vary, or that repeat one another.
    gram[np.diag_indices_from(gram)] *= 1 + 1e-9
    gram[np.diag_indices_from(gram)] += 1e-30
    return np.linalg.solve(gram, design.T @ targets)
