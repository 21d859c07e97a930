"""The latest response times, each beside what FCFS would have given the same request."""

from array import array

import numpy as np
from numpy.typing import NDArray

KEPT = 10_000


class RecentPairs:
    def __init__(self) -> None:
        self._real, self._fcfs = array("d", bytes(8 * KEPT)), array("d", bytes(8 * KEPT))
        self.count = 0
        self.excused = 0  # the count at the latest that a deadline or fairness may have held back

    def add(self, response: float, under_fcfs: float) -> None:
        column = self.count % KEPT
        self._real[column], self._fcfs[column] = response, under_fcfs
        self.count += 1

    def latest(self, count: int = KEPT) -> NDArray[np.float64]:
        """Two rows, real and FCFS, oldest first."""
        columns = np.arange(self.count - min(count, self.count, KEPT), self.count) % KEPT
        return np.array([np.frombuffer(times)[columns] for times in (self._real, self._fcfs)])
