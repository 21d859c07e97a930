"""Keeps the size estimates and the policy's learned parameters in step with recent traffic."""

from collections import deque
from time import monotonic

import numpy as np

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.visit import Visit
from nudge_scheduler.policy.fitting import Choice, Traffic
from nudge_scheduler.sizing.sizer import Sizer

_WINDOW = 4000


class Learner:
    def __init__(self, dispatcher: Dispatcher, sizer: Sizer, choice: Choice) -> None:
        self.sizer = sizer
        self._dispatcher = dispatcher
        self.choice = choice
        self._sizes = np.zeros(_WINDOW)
        self._samples = 0
        self.load = self.mean_size = 0.0
        self.arrival_count = 0
        dispatcher.reports.listeners.append(self.learn_size)
        dispatcher.reports.line_observers.append(self)
        self._arrivals: deque[float] = deque(maxlen=_WINDOW)

    def learn_size(self, visit: Visit) -> None:
        if visit.representative:
            self.sizer.learn(visit.reading, visit.service)

    def arrived(self, visit: Visit) -> None:
        self._arrivals.append(visit.arrived)
        self.arrival_count += 1

    def finished(self, visit: Visit) -> None:
        if visit.representative:
            self._sizes[self._samples % _WINDOW] = visit.service
            self._samples += 1

    @property
    def slots(self) -> int:
        pool = self._dispatcher.pool
        return max(pool.slots + pool.slots_elsewhere, 1)

    @property
    def patience(self) -> float:
        """A request that others pass for this long still has half its time left."""
        return self._dispatcher.limits.queue_timeout / 2

    def expected_wait(self) -> float:
        """For a newcomer at the back. With no sizes known, a running request's age stands in."""
        dispatcher, size = self._dispatcher, self.mean_size
        if not size and self._samples:
            size = float(self._sizes[: self._samples].mean())
        elif not size and (ticket := next(iter(dispatcher.running), None)):
            size = ticket.visit.service_until(monotonic())
        return (dispatcher.depth + 1) * size / self.slots

    def refit(self) -> None:
        self._dispatcher.reports.flush()
        sizes = self._sizes[: self._samples]
        if self._samples:
            rate = len(self._arrivals) / max(monotonic() - self._arrivals[0], 1e-3)
            self.mean_size = float(sizes.mean())
            self.load = rate * self.mean_size / self.slots
        traffic = Traffic(sizes, self.load, self.slots, self.patience)
        self._dispatcher.propose(self.choice.fit(traffic))
