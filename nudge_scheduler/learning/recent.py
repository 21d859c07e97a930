"""The latest response times, each paired with what a shadow gave the same request."""

from array import array

import numpy as np
from numpy.typing import NDArray

KEPT = 10_000


class RecentPairs:
    """A ring buffer of real and shadow response times."""

    def __init__(self, is_direct: bool = False) -> None:
        """`is_direct` says that the shadow is of no proxy, and not of a first-come queue."""
        self.is_direct = is_direct
        self.tolerance = 0.2 if is_direct else 0.05  # The estimate for no proxy is the rougher.
        self._real, self._shadow = array("d", bytes(8 * KEPT)), array("d", bytes(8 * KEPT))
        self.count = 0  # of all that were ever added
        self.excused_until = 0  # the value of `count` at the latest excused request

    @property
    def recently_excused(self) -> bool:
        return 0 < self.excused_until > self.count - 100

    def add(self, response: float, in_shadow: float, excused: bool = False) -> None:
        """Add a pair. It is `excused` if a deadline or fair queuing may have delayed it.

        Such delays are intended, so nothing up to an excused request counts against the policy.
        """
        column = self.count % KEPT
        self._real[column], self._shadow[column] = response, in_shadow
        self.count += 1
        if excused:
            self.excused_until = self.count

    def latest(self, count: int = KEPT) -> NDArray[np.float64]:
        """Return two rows, the real times and the shadow's, oldest first."""
        columns = np.arange(self.count - min(count, self.count, KEPT), self.count) % KEPT
        return np.array([np.frombuffer(times)[columns] for times in (self._real, self._shadow)])
