"""What analysis, simulation and the load generator need to know of job sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_scheduler.errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Continuous:
    mean: float
    sample: Callable[[np.random.Generator, int], Floats]
    log_density: Callable[[Floats], Floats]  # asked only inside the support
    breaks: tuple[float, ...]  # the ends of the support, and the jumps and kinks between
    decay: float = math.inf  # E[exp(g S)] is finite for g below this; 0 for a heavy tail

    def scaled(self, factor: float) -> "Continuous":
        return Continuous(
            self.mean * factor,
            lambda rng, count: self.sample(rng, count) * factor,
            lambda x: self.log_density(x / factor) - math.log(factor),
            tuple(point * factor for point in self.breaks),
            self.decay / factor,
        )


class Empirical:
    """Observed sizes, each as likely as another."""

    decay = math.inf

    def __init__(self, sizes: ArrayLike) -> None:
        self.sizes: Floats = np.sort(np.asarray(sizes, dtype=np.float64).ravel())
        if not np.isfinite(self.sizes).all() or not self.sizes.any() or self.sizes[0] < 0:
            raise InputError("sizes must be finite, none negative, and not all zero")
        self.mean = float(self.sizes.mean())
        self.breaks = float(self.sizes[0]), float(self.sizes[-1])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(self.sizes, count)

    def scaled(self, factor: float) -> "Empirical":
        return Empirical(self.sizes * factor)


Distribution = Continuous | Empirical
