"""Keeps the size estimates and the policy's learned parameters in step with recent traffic."""

from time import monotonic

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Visit
from nudge_scheduler.learning.controller import Steering
from nudge_scheduler.learning.sizes.estimator import Sizer
from nudge_scheduler.learning.traffic import Traffic


class Learner:
    def __init__(self, dispatcher: Dispatcher, sizer: Sizer, steering: Steering) -> None:
        self.sizer = sizer
        self.steering = steering
        self._dispatcher = dispatcher
        self._history = steering.history
        self.load = self.mean_size = 0.0
        self.arrival_count = 0
        self._fitted_for = 0, 0.0
        dispatcher.reports.listeners.append(self.learn_size)
        dispatcher.reports.line_observers.append(self)

    def learn_size(self, visit: Visit) -> None:
        if visit.representative:
            self.sizer.learn(visit.reading, visit.service, visit.ended)

    def arrived(self, visit: Visit) -> None:
        self._history.arrived(visit.arrived)
        self.arrival_count += 1

    def finished(self, visit: Visit) -> None:
        if visit.representative:
            self._history.served(visit.arrived, visit.service, visit.estimate)
        if visit.live:
            waited = visit.response if visit.hung_up is None else visit.hung_up
            self.steering.client_timeouts.add(
                visit.reading.route, waited, visit.hung_up is not None, visit.arrived + waited
            )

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
        if not size and len(self._history):
            size = self.traffic().mean
        elif not size and (ticket := next(iter(dispatcher.running), None)):
            size = ticket.visit.service_until(monotonic())
        return (dispatcher.depth + 1) * size / self.slots

    def traffic(self) -> Traffic:
        self._dispatcher.reports.flush()
        return self._history.traffic(monotonic(), self.slots, self.patience)

    def review(self) -> None:
        """Refits if there is enough that is new."""
        traffic = self.traffic()
        if len(traffic.sizes):
            self.load, self.mean_size = traffic.load, traffic.mean
        if self.steering.needs_refit(monotonic()) or self._fitted_for != (
            self.slots,
            self.patience,
        ):
            self._fitted_for = self.slots, self.patience
            self._dispatcher.propose(self.steering.refit(traffic))

    def refit(self) -> None:
        self._fitted_for = 0, 0.0
        self.review()
