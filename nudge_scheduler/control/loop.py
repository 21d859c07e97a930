"""Keeps the size estimates and the policy's learned parameters in step with recent traffic."""

from time import monotonic

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.traffic import Traffic


class ControlLoop:
    def __init__(
        self, dispatcher: Dispatcher, estimator: SizeEstimator, controller: Controller
    ) -> None:
        self.estimator = estimator
        self.controller = controller
        self._dispatcher = dispatcher
        self._history = controller.history
        self.load = self.mean_size = 0.0
        self.arrival_count = 0
        self._fitted_for = 0, 0.0
        dispatcher.reports.listeners.append(self.learn_size)
        dispatcher.reports.line_observers.append(self)

    def learn_size(self, record: RequestRecord) -> None:
        if record.representative:
            self.estimator.learn(record.prediction, record.service, record.ended)

    def arrived(self, record: RequestRecord) -> None:
        self._history.arrived(record.arrived)
        self.arrival_count += 1

    def finished(self, record: RequestRecord) -> None:
        if record.representative:
            self._history.served(record.arrived, record.service, record.estimate)
        if record.live:
            waited = (
                record.response if record.disconnected_after is None else record.disconnected_after
            )
            self.controller.client_timeouts.add(
                record.prediction.route,
                waited,
                record.disconnected_after is not None,
                record.arrived + waited,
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
            size = ticket.record.service_until(monotonic())
        return (dispatcher.depth + 1) * size / self.slots

    def traffic(self) -> Traffic:
        self._dispatcher.reports.flush()
        return self._history.traffic(monotonic(), self.slots, self.patience)

    def review(self) -> None:
        """Refits if there is enough that is new."""
        traffic = self.traffic()
        if len(traffic.sizes):
            self.load, self.mean_size = traffic.load, traffic.mean
        if self.controller.needs_refit(monotonic()) or self._fitted_for != (
            self.slots,
            self.patience,
        ):
            self._fitted_for = self.slots, self.patience
            self._dispatcher.propose(self.controller.refit(traffic))

    def refit(self) -> None:
        self._fitted_for = 0, 0.0
        self.review()
