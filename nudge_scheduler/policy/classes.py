"""Size estimates, and the four size classes of the Nudge paper."""

import math
from enum import IntEnum
from typing import NamedTuple


class SizeClass(IntEnum):
    """Where a size falls among the thresholds x1, x2 and x3. Under Nudge, small passes large."""

    SMALL = 0
    MEDIUM = 1
    LARGE = 2
    VERY_LARGE = 3

    @property
    def label(self) -> str:
        return self.name.lower()


_SMALL, _MEDIUM, _LARGE, _VERY_LARGE = SizeClass  # These are quicker to look up than members.


class Estimate(NamedTuple):
    """A size in seconds, and the standard deviation of its logarithm (0 when it is exact)."""

    size: float
    spread: float = 0.0


UNKNOWN = Estimate(math.nan)

# Requests that share any of these keys look alike, and so keep their arrival order.
OrderingKeys = tuple[int, ...]


def classify(size: float, spread: float, x1: float, x2: float, x3: float) -> SizeClass:
    """Return the class. A size that is unknown, or within its error of a threshold, is medium."""
    margin = math.exp(spread)
    low, high = size / margin, size * margin
    if high < x1:
        return _SMALL
    if low >= x3:
        return _VERY_LARGE
    if low >= x2 and high < x3:
        return _LARGE
    return _MEDIUM
