"""How long clients wait, learned from when they hang up.

A request that was answered shows only that its client would wait at least that long. So this is
Kaplan and Meier's estimate: of those who were still waiting at each moment, the share that left.
"""

import math
from collections import deque

import numpy as np

_KEPT = 2000
_ENOUGH = 15  # hang-ups, or clients who outwaited what was learned
_STILL_WAITING = 5  # fewer say nothing of the rest
_STAYING = 0.6  # the patience is where the share that stays falls to this
_STEADY_WITHIN = 1.05


class HangUps:
    def __init__(self) -> None:
        self.patience = math.inf
        self._waits: deque[float] = deque(maxlen=_KEPT)  # negative where the client left
        self._news = False

    def add(self, waited: float, left: bool) -> None:
        self._waits.append(-waited if left else waited)
        self._news = self._news or left or waited > self.patience

    def review(self) -> bool:
        """Whether the patience has changed. With no evidence either way, it stands."""
        if not self._news:
            return False
        self._news, signed = False, np.array(self._waits)
        signed = signed[np.abs(signed).argsort()]
        waits, left, waiting = np.abs(signed), signed < 0, np.arange(len(signed), 0, -1)
        staying = np.cumprod(1 - left / waiting)
        gone = np.flatnonzero((staying <= _STAYING) & (waiting >= _STILL_WAITING))
        found = self.patience
        if len(gone) and left[waits <= _STEADY_WITHIN**4 * waits[gone[0]]].sum() >= _ENOUGH:
            found = float(waits[gone[0]])
        elif (waits[~left] > 1.5 * self.patience).sum() >= _ENOUGH:
            found = math.inf
        if found == self.patience or 1 / _STEADY_WITHIN < found / self.patience < _STEADY_WITHIN:
            return False
        self.patience = found
        return True
