"""The full simulator, for a server that learns as it runs, and the baselines beside it."""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import (
    Jobs,
    estimator_for,
    features_of,
    split_route,
)
from nudge_scheduler.analytic.simulation.scheduler import ModelService, SimulatedScheduler
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.replay import Replay, SimulatedRequest
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.learning.sizes.routes import Routes
from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.traces.trace import Trace
from nudge_scheduler.units import format_duration

_NO_FEATURES = Features("", "")
_ROUTES_NOTED = 3
MACHINE = "backend"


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

    def __init__(self, setup: Setup, total: int, trace: Trace | None = None) -> None:
        self._trace = trace
        self._client_timeout, self._total, self._arrivals = setup.client_timeout, total, 0
        self._queue = Replay(
            setup.slots,
            Policy(),
            self._finished,
            setup.client_timeout,
            setup.backend,
        )
        self._done: list[tuple[int, float]] = []

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """Return the numbers and response times of the requests that end meanwhile."""
        for number, (now, size, *_) in enumerate(jobs.rows(), self._arrivals):
            share = _share(self._trace, number)
            self._queue.advance(now)
            self._queue.arrive(SimulatedRequest(number, now, size, UNKNOWN, share))
        self._arrivals += len(jobs.sizes)
        if self._arrivals == self._total:
            self._queue.advance(math.inf)
        done, self._done = self._done, []
        return _columns(done)

    def _finished(self, request: SimulatedRequest, now: float) -> None:
        self._done.append((request.number, _response(request, now, self._client_timeout)))


def _share(trace: Trace | None, number: int) -> float:
    return 1.0 if not trace or trace.shares is None else float(trace.shares[number])


def _response(request: SimulatedRequest, now: float, client_timeout: float) -> float:
    """Return the response time, or infinity if the client got no successful response."""
    response = now - request.arrived
    return response if request.served and response <= client_timeout else math.inf


def _columns(done: list[tuple[int, float]]) -> tuple[Floats, Floats]:
    numbers, responses = np.array(done, float).reshape(-1, 2).T.copy()
    return numbers, responses


class Server:
    """Runs a workload through the simulated scheduler, which learns as the requests come."""

    def __init__(
        self, workload: Workload, choice: Choice, total: int, learns_sizes: bool, setup: Setup
    ) -> None:
        self._trace, self._total, self._setup = workload.trace, total, setup
        self._tenants = workload.trace.tenants if workload.trace else None
        self._learns_sizes, self._estimator = learns_sizes, estimator_for(workload.trace)
        self._routes = Routes(workload.trace.route_patterns if workload.trace else ())
        self._clock = VirtualClock()
        self.service = ModelService(self._clock, setup.backend)
        self.scheduler = SimulatedScheduler(
            self._clock,
            {MACHINE: self.service},
            self._estimator,
            choice,
            setup.slots,
            setup.auto_slots,
        )
        self.controller = self.scheduler.controller
        self.controller.has_tenants = bool(self._tenants)
        self._worst: dict[str, list[float]] = {}  # by tenant: the policy's, and FCFS's
        fcfs = setup._replace(slots=workload.slots) if setup.auto_slots else setup
        self._fcfs = Baseline(fcfs, total, workload.trace)
        self._done: list[tuple[int, float]] = []
        self._arrivals = 0

    @property
    def policy(self) -> Policy:
        """The policy at the end, with the shortest learned deadline as its deadline."""
        policy = self.scheduler.dispatcher.policy
        parameters = policy.parameters._replace(deadline=policy.shortest_deadline)
        return replace(policy, parameters=parameters)

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """Return the numbers and response times of the requests that end meanwhile."""
        for number, (now, size, stated, _) in enumerate(jobs.rows(), self._arrivals):
            self._clock.advance_to(now)
            record = RequestRecord(_NO_FEATURES, self._predict(number, stated))
            record.share = Share(tenant=self._tenants[number]) if self._tenants else EVERYONE
            need, done = (size, _share(self._trace, number)), partial(self._finished, number)
            self.scheduler.submit(record, need, done, self._setup.client_timeout)
        self._arrivals += len(jobs.sizes)
        while self._arrivals == self._total and self._clock.next_timer < math.inf:
            self._clock.advance_to(self._clock.next_timer)
        done_now, self._done = _columns(self._done), []
        if self._tenants:
            for side, (numbers, responses) in enumerate((done_now, self._fcfs.feed(jobs))):
                for number, response in zip(numbers.astype(int), responses, strict=True):
                    worst = self._worst.setdefault(self._tenants[number], [0.0, 0.0])
                    worst[side] = max(worst[side], min(response, self._setup.client_timeout))
        return done_now

    def tenants(self) -> dict[str, float] | None:
        """Return the number of tenants, and the 90th percentile of their worst response times."""
        if not self._worst:
            return None
        ours, fcfs = np.quantile(list(self._worst.values()), 0.9, axis=0).tolist()
        return {"count": len(self._worst), "fcfs": fcfs, "policy": ours}

    def notes(self) -> tuple[str, ...]:
        costs = [
            f"The cost of {route!r} follows {model.follows}."
            for (route, _), model in self._estimator.busiest(_ROUTES_NOTED)
            if model.follows
        ]
        if self.policy.learned_deadlines:
            deadline = format_duration(self.policy.shortest_deadline)
            costs.append(f"Clients were seen to disconnect after {deadline}.")
        if planner := self.controller.planner:
            costs.append(f"What was learned of the backend: {planner.describe(MACHINE)}")
        return tuple(filter(None, [*costs, self.controller.explain()]))

    def _predict(self, number: int, stated: float) -> Prediction:
        if self._learns_sizes:
            return self._estimator.read(features_of(self._trace, number, stated))
        if not (self._trace and self._trace.routes):
            return Prediction(Estimate(stated))
        # Shares and deadlines are learned for each route, even where the sizes are given.
        method, path, _ = split_route(self._trace.routes[number])
        return Prediction(
            Estimate(stated), route=self._routes.group(self._routes.fold(method, path))
        )

    def _finished(self, number: int, response: float) -> None:
        self._done.append((number, response))


def no_proxy(setup: Setup) -> Setup:
    return setup._replace(slots=sys.maxsize, auto_slots=False)
