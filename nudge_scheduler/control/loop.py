"""Connects the clock-free controller to the running dispatcher."""

import asyncio
import logging
import math
import os

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import RequestRecord, ResponseKind
from nudge_scheduler.learning.capacity.learner import Result
from nudge_scheduler.learning.capacity.planner import Member, SlotPlanner
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.key_changes import Sample
from nudge_scheduler.learning.relative_speeds import RelativeSpeeds
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.affinity import Affinity

log = logging.getLogger(__name__)

_REPLAYED_AT_A_TIME = 16  # requests, between which the event loop runs
_REST_AFTER_REPLAY = 20  # times as long as it took, which bounds its share of the processor


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LearningFeed:
    """Passes request records to the size estimator and the controller."""

    def __init__(self, estimator: SizeEstimator, controller: Controller, pool: Pool) -> None:
        self._estimator, self._controller, self._pool = estimator, controller, pool
        self._speeds = RelativeSpeeds()
        self._compares_speeds = False
        self.affinity = Affinity()  # the one in force, which on Redis is the leader's
        self.unfinished: dict[RequestRecord, None] = {}  # kept only under --slots auto
        self._history, self._timeouts = controller.history, controller.client_timeouts

    def learn_size(self, record: RequestRecord) -> None:
        """Each replica learns sizes from its own requests, since only it has their features."""
        if record.representative:
            size = record.size
            if record.recency and self.affinity.is_cold(record.recency):
                if self.affinity.hides_size(size, record.estimate.size):
                    return
                size = self.affinity.size_if_warm(size, record.estimate.size)
            if self._compares_speeds and (backend := record.served_by):
                self._speeds.add(backend.name, size, record.prediction.steady_size)
                self._update_speed(backend)
                size /= backend.slowness
            self._estimator.learn(record.prediction, size, record.ended)

    def review_speeds(self) -> None:
        """Each replica learns the backends' speeds itself, since they rest on its estimates."""
        backends = self._pool.backends
        compared, self._compares_speeds = self._compares_speeds, len(backends) > 1
        self._compares_speeds &= not self._pool.private  # Workers share one machine.
        self._speeds.set_backends([each.name for each in backends if self._compares_speeds])
        for backend in backends if compared else ():
            self._update_speed(backend)

    def arrived(self, record: RequestRecord) -> None:
        self._history.arrived(record.arrived)
        if self._controller.planner:
            self.unfinished[record] = None

    def finished(self, record: RequestRecord) -> None:
        if self.unfinished:
            self.unfinished.pop(record, None)
            self._learn_capacity(record)
        if record.representative:
            self._history.served(record.arrived, record.size, record.prediction.estimate)
            if key := record.affinity_key:
                sample = Sample(key, record.recency, record.size, record.prediction.steady_size)
                self._controller.key_changes.add(sample)
        if record.live:
            left = record.disconnected_after
            waited = record.response if left is None else left
            route = record.prediction.route
            self._timeouts.add(route, waited, left is not None, record.arrived + waited)

    def _update_speed(self, backend: Backend) -> None:
        backend.slowness = self._speeds.slowness(backend.name)
        if self._controller.automatic or self._controller.planner:
            # Weights are rounded to powers of the square root of 2, so that they seldom change.
            self._pool.set_weight(backend, 2 ** (round(2 * math.log2(backend.slowness)) / 2))
        else:
            self._pool.set_weight(backend, 1)

    def _learn_capacity(self, record: RequestRecord) -> None:
        planner, started, ended = self._controller.planner, record.started, record.ended
        if planner and record.machine and started is not None and ended is not None:
            changed_key = self.affinity.cost > 0 and self.affinity.is_cold(record.recency)
            result = Result.SERVED if record.representative and not changed_key else Result.OTHER
            if record.response_kind is ResponseKind.OVERLOADED:
                result, ended = Result.REJECTED, started  # It never took up room there.
            planner.learner(record.machine).add(
                record.arrived, started, ended, record.prediction, record.size, result
            )


class ControlLoop:
    """Reviews the controller each second, and puts its policy in force."""

    def __init__(self, dispatcher: Dispatcher, controller: Controller, feed: LearningFeed) -> None:
        self.controller, self._feed = controller, feed
        self._dispatcher, self._clock = dispatcher, dispatcher.clock

    @property
    def slots(self) -> int:
        """The slots that serve the whole queue, including those at other replicas."""
        if planner := self.controller.planner:
            return planner.cores
        return max(self._dispatcher.pool.all_slots, 1)

    @property
    def max_delay(self) -> float:
        """The most that the policy may delay a request: half of its queue timeout."""
        return self._dispatcher.limits.queue_timeout / 2

    def review(self) -> None:
        controller, now = self.controller, self._clock.now()
        self._dispatcher.reports.flush()
        self._feed.review_speeds()
        if controller.planner:
            self._review_machines(now, controller.planner)
        controller.history.measure()
        steps_back = controller.guard.steps_back
        if controller.review(now, self.slots, self.max_delay):
            self._dispatcher.allocator.propose(controller.policy)
        elif controller.planner:
            self._dispatcher.allocator.fill()  # A running request may now count as larger, by age.
        self._feed.affinity = self._dispatcher.policy.affinity
        if controller.guard.steps_back != steps_back:
            log.info(
                "policy: %s",
                controller.guard.message
                or "The fallback is over, and the chosen policy is in use again.",
            )

    async def choose_strategy(self) -> None:
        """Under `--slots auto`, run the controller's replay in small steps, if one is due."""
        busy, began, step = 0.0, self._clock.now(), 0
        for step, _ in enumerate(self.controller.choose_strategy(began, self.max_delay), 1):
            if step % _REPLAYED_AT_A_TIME == 0:
                busy += self._clock.now() - began
                await asyncio.sleep(0)
                began = self._clock.now()
        if step:
            self.review()
            await asyncio.sleep(_REST_AFTER_REPLAY * busy)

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

    def _review_machines(self, now: float, planner: SlotPlanner) -> None:
        controller, dispatcher = self.controller, self._dispatcher
        # The workers of --app are separate processes, so no limit should leave one idle beside a
        # free core. Threads that contend for an interpreter lock can look like fewer cores.
        least = min(len(dispatcher.pool.backends), _cores()) if dispatcher.pool.private else 1
        members = dict.fromkeys(dispatcher.pool.machines_elsewhere, Member(least_slots=least))
        for backend in dispatcher.pool.backends:
            fixed = backend.slots if backend.has_fixed_limit else None
            members[backend.machine_name] = Member(backend.group, fixed, least)
        planner.set_members(members)
        names = [backend.machine_name for backend in dispatcher.pool.healthy]
        running: dict[str, list[float]] = {
            n: [] for n in names + dispatcher.pool.machines_elsewhere
        }
        for record in self._feed.unfinished:
            turned_away = record.response_kind is ResponseKind.OVERLOADED
            if record.started is not None and record.machine in running and not turned_away:
                running[record.machine].append(record.started)
        before = controller.direct_guard.message
        controller.review_machines(now, running, dispatcher.allocator.depth)
        if controller.direct_guard.message != before:
            log.info(
                "slots: %s", controller.direct_guard.message or "The limits are back in force."
            )
