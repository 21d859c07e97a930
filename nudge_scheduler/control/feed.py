"""Passes what happened to requests on to the parts that learn from it."""

import math

from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord, ResponseKind
from nudge_scheduler.learning.capacity.samples import Result, Sample
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.key_changes import Sample as KeySample
from nudge_scheduler.learning.relative_speeds import RelativeSpeeds
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.ranks import Policy

_BROKEN = Outcome.BACKEND_ERROR, Outcome.BAD_GATEWAY


class LearningFeed:
    """Passes request records to the size estimator and the controller."""

    def __init__(self, estimator: SizeEstimator, controller: Controller, pool: Pool) -> None:
        self._estimator, self._controller, self._pool = estimator, controller, pool
        self._speeds = RelativeSpeeds()
        self._compares_speeds = False
        self.affinity = Affinity()
        self._split, self._ordinary_busy = controller.split_learner, 0.0
        self._changes, self._changed_at = 0, -math.inf  # of the plan in force
        self.unfinished: dict[RequestRecord, None] = {}  # kept only under --slots auto
        # Set when a request has overlapped another, waited or failed. `ControlLoop` clears it.
        self.needs_governing = False
        self._history, self._timeouts = controller.history, controller.client_timeouts

    def follow(self, policy: Policy, now: float) -> None:
        """Note the policy in force, which on Redis is the leader's."""
        self.affinity = policy.affinity
        self._ordinary_busy = policy.split.busy if policy.split else 0.0
        if policy.slot_plan and policy.slot_plan.changes != self._changes:
            self._changes, self._changed_at = policy.slot_plan.changes, now

    def learn_size(self, record: RequestRecord) -> None:
        """Each replica learns sizes from its own requests, since only it has their features."""
        if record.set_apart:
            record.yielded_share = self._ordinary_busy
        if self._shows_size(record):
            size = record.size
            if record.recency and self.affinity.is_cold(record.recency):
                if self.affinity.hides_size(size, record.estimate.size):
                    return
                size = self.affinity.size_if_warm(size, record.estimate.size)
            if self._compares_speeds and (backend := record.served_by) and not backend.for_large:
                self._speeds.add(backend.name, size, record.prediction.steady_size)
                self._update_speed(backend)
                size /= backend.slowness
            self._estimator.learn(record.prediction, size, record.ended)

    def review_speeds(self) -> None:
        """Each replica learns the backends' speeds itself, since they rest on its estimates."""
        backends = [each for each in self._pool.backends if not each.for_large]
        compared, self._compares_speeds = self._compares_speeds, len(backends) > 1
        self._compares_speeds &= not self._pool.private  # Workers share one machine.
        self._speeds.set_backends([each.name for each in backends if self._compares_speeds])
        for backend in self._pool.backends if compared else ():
            self._update_speed(backend)

    def arrived(self, record: RequestRecord) -> None:
        self._history.arrived(record.arrived)
        if planner := self._controller.planner:
            self.unfinished[record] = None
            record.observed = planner.plan.observing  # A leader's copy of a record lacks this.
            record.computing = planner.plan.share_of(record.prediction.route)
        if (policy := self._controller.policy).split and record.live:
            if math.isnan(size := record.estimate.size * record.computing):
                size = self._history.mean_size
            else:
                self._split.sizes.append(size)
            if not policy.is_large(record.estimate, record.prediction.route):
                self._split.small += size

    def finished(self, record: RequestRecord) -> None:
        if record.set_apart:
            record.yielded_share = self._ordinary_busy
        elif self._controller.policy.split:
            self._split.ordinary += record.size * record.computing
            if record.live and math.isnan(record.estimate.size):
                self._split.sizes.append(record.size * record.computing)
        if self.unfinished:
            self.unfinished.pop(record, None)
            self._learn_capacity(record)
            if record.concurrency_at_start or record.wait or not record.representative:
                self.needs_governing = True
        if self._shows_size(record):
            part, estimate = record.computing, record.prediction.estimate
            if part != 1:
                estimate = Estimate(estimate.size * part, estimate.spread)
            self._history.served(record.arrived, record.size * part, estimate)
            if key := record.affinity_key:
                sample = KeySample(key, record.recency, record.size, record.prediction.steady_size)
                self._controller.key_changes.add(sample)
        if record.live:
            left = record.disconnected_after
            waited = record.response if left is None else left
            route = record.prediction.route
            self._timeouts.add(route, waited, left is not None, record.arrived + waited)

    def _shows_size(self, record: RequestRecord) -> bool:
        """Work that was partly measured under a very different model would only mislead."""
        return record.representative and (record.started or 0) >= self._changed_at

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
            elif record.outcome in _BROKEN:
                result = Result.BROKEN
            planner.machine(record.machine).add(sample_of(record, ended, result))


def sample_of(record: RequestRecord, ended: float, result: Result) -> Sample:
    prediction = record.prediction
    return Sample(record.started or 0.0, ended, prediction.steady_size, result, prediction.route)
