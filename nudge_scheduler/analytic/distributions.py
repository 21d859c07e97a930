"""The two kinds of size distribution that theory, simulation and the load generator accept."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nudge_scheduler.errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Continuous:
    """A size distribution that is defined by a density."""

    mean: float
    sample: Callable[[np.random.Generator, int], Floats]
    log_density: Callable[[Floats], Floats]  # It is called only inside the support.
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
    """A distribution that gives each observed size the same probability."""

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
