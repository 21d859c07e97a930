"""The latest response times, each beside what FCFS would have given the same request."""

import numpy as np
from numpy.typing import NDArray

KEPT = 10_000


class RecentPairs:
    def __init__(self) -> None:
        self._times = np.zeros((2, KEPT))
        self.count = 0

    def add(self, response: float, under_fcfs: float) -> None:
        column = self.count % KEPT
        self._times[0, column], self._times[1, column] = response, under_fcfs
        self.count += 1

    def latest(self, count: int = KEPT) -> NDArray[np.float64]:
        """Two rows, real and FCFS, oldest first."""
        columns = np.arange(self.count - min(count, self.count, KEPT), self.count)
        return self._times.take(columns % KEPT, axis=1)
