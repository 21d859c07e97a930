"""Keeps the policy's learned parameters in step with recent traffic."""

from collections import deque
from time import monotonic

import numpy as np

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.visit import Visit
from nudge_scheduler.policy.fitting import Choice, Traffic

_WINDOW = 4000


class Learner:
    def __init__(self, dispatcher: Dispatcher, choice: Choice) -> None:
        self._dispatcher = dispatcher
        self.choice = choice
        self._sizes = np.zeros(_WINDOW)
        self._samples = 0
        self.load = 0.0
        self._arrivals: deque[float] = deque(maxlen=_WINDOW)

    def arrived(self, visit: Visit) -> None:
        self._arrivals.append(visit.arrived)

    def finished(self, visit: Visit) -> None:
        if visit.representative:
            self._sizes[self._samples % _WINDOW] = visit.service
            self._samples += 1

    def traffic(self) -> Traffic | None:
        if not self._samples or not self._arrivals:
            return None
        sizes = self._sizes[: self._samples]
        slots = max(self._dispatcher.pool.slots, 1)
        rate = len(self._arrivals) / (monotonic() - self._arrivals[0])
        return Traffic(sizes, rate * float(sizes.mean()) / slots, slots)

    def refit(self) -> None:
        traffic = self.traffic()
        self.load = traffic.load if traffic else 0.0
        self._dispatcher.policy = self.choice.fit(traffic)
