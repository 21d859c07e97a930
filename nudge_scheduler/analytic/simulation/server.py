"""The full simulator, for a server that learns as it runs, and the baselines beside it."""

import math
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Jobs, estimator_for, features_of
from nudge_scheduler.analytic.simulation.refining import refine
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.backend_model import BackendModel
from nudge_scheduler.learning.capacity.learner import Result
from nudge_scheduler.learning.controller import REVIEW_EVERY, Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.recent import RecentPairs
from nudge_scheduler.learning.replay import Replay, SimulatedRequest
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.units import format_duration

_ROUTES_NOTED = 3


class Setup(NamedTuple):
    """The simulated deployment. Under `auto_slots`, `slots` is `--max-slots`."""

    slots: int
    auto_slots: bool = False
    backend: BackendModel = BackendModel()
    client_timeout: float = math.inf


class Baseline:
    """Serves requests in order of arrival: a FCFS queue or, with no limit, no proxy at all.

    The backend finishes what it has begun, even for a client that has left.
    """

    def __init__(self, setup: Setup, total: int) -> None:
        self._client_timeout, self._total, self._arrivals = setup.client_timeout, total, 0
        self._queue = Replay(
            setup.slots,
            Policy(),
            self._finished,
            setup.client_timeout,
            backends={"": setup.backend},
        )
        self._done: list[tuple[int, float]] = []

    def arrive(self, number: int, now: float, size: float) -> None:
        self._queue.advance(now)
        self._queue.arrive(SimulatedRequest(number, now, size, UNKNOWN))
        if number + 1 == self._total:
            self._queue.advance(math.inf)

    def take(self) -> list[tuple[int, float]]:
        """Return the numbers and response times of the requests that have newly ended."""
        done, self._done = self._done, []
        return done

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        for number, (now, size, *_) in enumerate(jobs.rows(), self._arrivals):
            self.arrive(number, now, size)
        self._arrivals += len(jobs.sizes)
        return _columns(self.take())

    def _finished(self, request: SimulatedRequest, now: float) -> None:
        self._done.append((request.number, _response(request, now, self._client_timeout)))


def _response(request: SimulatedRequest, now: float, client_timeout: float) -> float:
    """Return the response time, or infinity if the client got no successful response."""
    served = request.started is not None and not request.rejected
    return now - request.arrived if served and now - request.arrived <= client_timeout else math.inf


def _columns(done: list[tuple[int, float]]) -> tuple[Floats, Floats]:
    numbers, responses = np.array(done, float).reshape(-1, 2).T.copy()
    return numbers, responses


class _Shadow:
    """Runs a baseline beside the server, and pairs their response times for the controller."""

    def __init__(self, setup: Setup, total: int, pairs: RecentPairs) -> None:
        self.baseline = Baseline(setup, total)
        self._pairs, self._longest = pairs, setup.client_timeout
        # These hold response times by request number, until both sides have one. The server's
        # come with `excused`, as `RecentPairs.add` defines it.
        self._theirs: dict[int, float] = {}
        self.ours: dict[int, tuple[float, bool]] = {}
        self._next = 0

    def pair(self) -> Iterator[tuple[int, float, float]]:
        """Pair the requests that both sides have ended, in order of arrival."""
        self._theirs.update(self.baseline.take())
        while self._next in self.ours and self._next in self._theirs:
            (ours, excused), theirs = self.ours.pop(self._next), self._theirs.pop(self._next)
            theirs = min(theirs, self._longest)
            if max(ours, theirs) < math.inf:
                self._pairs.add(ours, theirs, excused)
            yield self._next, min(ours, self._longest), theirs
            self._next += 1


class Server:
    """The real queue, size estimator and controller, which learn as the requests come."""

    def __init__(
        self, workload: Workload, choice: Choice, total: int, learns_sizes: bool, setup: Setup
    ) -> None:
        self._trace, self._total, self._setup = workload.trace, total, setup
        self._tenants = workload.trace.tenants if workload.trace else None
        self._worst: dict[str, tuple[float, float]] = {}  # by tenant: the policy's, and FCFS's
        self._estimator = estimator_for(workload.trace) if learns_sizes else None
        self.controller = controller = Controller(choice, Objective())
        controller.learn_slots(setup.slots if setup.auto_slots else None)
        self.queue = Replay(
            setup.slots,
            Policy(),
            self._finished,
            setup.client_timeout,
            fair=bool(self._tenants),
            backends={"": setup.backend},
        )
        fcfs = setup._replace(slots=workload.slots) if setup.auto_slots else setup
        self._shadows = [_Shadow(fcfs, total, controller.recent)]
        if setup.auto_slots:
            self._shadows.append(_Shadow(no_proxy(setup), total, controller.recent_direct))
        self._predictions: dict[int, Prediction] = {}
        self._done: list[tuple[int, float]] = []
        self._arrivals = 0
        self._review(0.0)

    @property
    def policy(self) -> Policy:
        """The policy at the end, with the shortest learned deadline as its deadline."""
        policy = self.queue.policy
        parameters = policy.parameters._replace(deadline=policy.shortest_deadline)
        return replace(policy, parameters=parameters)

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """Return the numbers and response times of the requests that end meanwhile."""
        for number, (now, size, stated, _) in enumerate(jobs.rows(), self._arrivals):
            self.queue.advance(now)
            if now >= self._next_review:
                self._review(now)
            if self._estimator:
                prediction = self._estimator.read(features_of(self._trace, number, stated))
            else:
                prediction = Prediction(Estimate(stated))
            self._predictions[number] = prediction
            self.controller.history.arrived(now)
            for shadow in self._shadows:
                shadow.baseline.arrive(number, now, size)
            share = Share(tenant=self._tenants[number]) if self._tenants else EVERYONE
            request = SimulatedRequest(number, now, size, prediction.estimate, share)
            self.queue.arrive(request, prediction.ordering_keys(), prediction.route)
        self._arrivals += len(jobs.sizes)
        if self._arrivals == self._total:
            self.queue.advance(math.inf)
            self._pair()
        done, self._done = self._done, []
        return _columns(done)

    def tenants(self) -> dict[str, float] | None:
        """Return the number of tenants, and the 90th percentile of their worst response times."""
        if not self._worst:
            return None
        ours, fcfs = np.quantile(list(self._worst.values()), 0.9, axis=0).tolist()
        return {"count": len(self._worst), "fcfs": fcfs, "policy": ours}

    def notes(self) -> tuple[str, ...]:
        busiest = self._estimator.busiest(_ROUTES_NOTED) if self._estimator else []
        costs = [
            f"The cost of {route!r} follows {model.follows}."
            for (route, _), model in busiest
            if model.follows
        ]
        if self.policy.learned_deadlines:
            deadline = format_duration(self.policy.shortest_deadline)
            costs.append(f"Clients were seen to disconnect after {deadline}.")
        if planner := self.controller.planner:
            costs.append(f"What was learned of the backend: {planner.learner('').describe()}")
        return tuple(filter(None, [*costs, self.controller.explain()]))

    def _finished(self, request: SimulatedRequest, now: float) -> None:
        controller, prediction = self.controller, self._predictions.pop(request.number)
        timeout, started = self._setup.client_timeout, request.started
        if started is not None and controller.planner:
            result = Result.REJECTED if request.rejected else Result.SERVED
            learner = controller.planner.learner(request.machine)
            learner.add(request.arrived, started, now, prediction, request.work, result)
        if started is not None and not request.rejected:
            if self._estimator:
                self._estimator.learn(prediction, request.work, now)
            controller.history.served(request.arrived, request.work, request.estimate)
        waited, response = now - request.arrived, _response(request, now, timeout)
        left = response == math.inf and not request.rejected
        controller.client_timeouts.add(prediction.route, min(waited, timeout), left, now)
        self._done.append((request.number, response))
        excused = (
            bool(self._tenants) or waited > self.queue.policy.deadline_for(prediction.route)[0]
        )
        for shadow in self._shadows:
            shadow.ours[request.number] = response, excused

    def _pair(self) -> None:
        for shadow in self._shadows:
            for number, ours, theirs in shadow.pair():
                if self._tenants and shadow is self._shadows[0]:
                    worst = self._worst.get(tenant := self._tenants[number], (0, 0))
                    self._worst[tenant] = max(worst[0], ours), max(worst[1], theirs)

    def _review(self, now: float) -> None:
        """Do what the server's control loop does each second, but run the replays in place."""
        self._next_review, controller = now + REVIEW_EVERY, self.controller
        self._pair()
        starts = [request.started or 0.0 for request in self.queue.running()]
        controller.review_machines(now, {"": starts}, self.queue.depth)
        deque(controller.choose_strategy(now, math.inf), maxlen=0)
        slots = controller.planner.cores if controller.planner else self._setup.slots
        if request := controller.tuning_request(now, slots, math.inf):
            controller.apply_tuning(request, *refine(request))
        if controller.review(now, slots, math.inf):
            self.queue.set_policy(controller.policy, now)


def no_proxy(setup: Setup) -> Setup:
    return setup._replace(slots=sys.maxsize, auto_slots=False)
