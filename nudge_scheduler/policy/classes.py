"""The paper's four size classes."""

import math
from enum import IntEnum
from typing import NamedTuple


class SizeClass(IntEnum):
    SMALL = 0
    MEDIUM = 1
    LARGE = 2
    VERY_LARGE = 3

    @property
    def label(self) -> str:
        return self.name.lower()


class Estimate(NamedTuple):
    """A size in seconds, and the standard deviation of its logarithm (0 when it is exact)."""

    size: float
    spread: float = 0.0


UNKNOWN = Estimate(math.nan)

OrderingKeys = tuple[int, ...]  # requests that share any of these cannot be told apart


def classify(size: float, spread: float, x1: float, x2: float, x3: float) -> SizeClass:
    """A size that could fall on either side of a threshold is medium, and so is an unknown one."""
    margin = math.exp(spread)
    low, high = size / margin, size * margin
    if high < x1:
        return SizeClass.SMALL
    if low >= x3:
        return SizeClass.VERY_LARGE
    if low >= x2 and high < x3:
        return SizeClass.LARGE
    return SizeClass.MEDIUM
