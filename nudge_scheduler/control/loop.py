"""Connects the clock-free controller to the running dispatcher."""

import logging

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.traffic import Traffic

log = logging.getLogger(__name__)


class LearningFeed:
    """Passes request records to the size estimator and the controller."""

    def __init__(self, estimator: SizeEstimator, controller: Controller) -> None:
        self._estimator = estimator
        self._history, self._timeouts = controller.history, controller.client_timeouts

    def learn_size(self, record: RequestRecord) -> None:
        """Each replica learns sizes from its own requests, since only it has their features."""
        if record.representative:
            self._estimator.learn(record.prediction, record.service, record.ended)

    def arrived(self, record: RequestRecord) -> None:
        self._history.arrived(record.arrived)

    def finished(self, record: RequestRecord) -> None:
        if record.representative:
            self._history.served(record.arrived, record.service, record.estimate)
        if record.live:
            left = record.disconnected_after
            waited = record.response if left is None else left
            route = record.prediction.route
            self._timeouts.add(route, waited, left is not None, record.arrived + waited)


class ControlLoop:
    """Reviews the controller each second, and puts its policy in force."""

    def __init__(self, dispatcher: Dispatcher, controller: Controller) -> None:
        self.controller = controller
        self._dispatcher, self._clock = dispatcher, dispatcher.clock

    @property
    def slots(self) -> int:
        """The slots that serve the whole queue, including those at other replicas."""
        pool = self._dispatcher.pool
        return max(pool.slots + pool.slots_elsewhere, 1)

    @property
    def max_delay(self) -> float:
        """The most that the policy may delay a request: half of its queue timeout."""
        return self._dispatcher.limits.queue_timeout / 2

    def review(self) -> None:
        controller, now = self.controller, self._clock.now()
        self._dispatcher.reports.flush()
        controller.history.measure(now, self.slots)
        steps_back = controller.guard.steps_back
        if controller.review(now, self.slots, self.max_delay):
            self._dispatcher.allocator.propose(controller.policy)
        if controller.guard.steps_back != steps_back:
            log.info("policy: %s", controller.guard.message or "The fallback is over.")

    def traffic(self) -> Traffic:
        self._dispatcher.reports.flush()
        return self.controller.history.traffic(self._clock.now(), self.slots, self.max_delay)

    def expected_wait(self) -> float:
        """Return the wait of a newcomer at the back of the queue, for Retry-After."""
        dispatcher, history = self._dispatcher, self.controller.history
        size = history.mean_size
        if not size and len(history):
            size = self.traffic().mean
        elif not size and (ticket := next(iter(dispatcher.running), None)):
            size = ticket.record.service_until(self._clock.now())  # Nothing has finished yet.
        return (dispatcher.allocator.depth + 1) * size / self.slots
