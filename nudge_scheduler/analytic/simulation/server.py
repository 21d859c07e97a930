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
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.simulated import ModelService, SimulatedQueue, record_of
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.routes import Routes
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.traces.trace import Trace
from nudge_scheduler.units import format_duration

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
        self._trace, self._total, self._client_timeout = trace, total, setup.client_timeout
        self._clock = VirtualClock()
        self.service = ModelService(self._clock, setup.backend)
        self._queue = SimulatedQueue(self._clock, {MACHINE: self.service}, setup.slots)
        self._done: list[tuple[int, float]] = []
        self._arrivals = 0

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """Return the numbers and response times of the requests that end meanwhile.

        The time is infinity if the client got no successful response.
        """
        shares = self._trace.shares if self._trace else None
        for number, (now, size, stated, _) in enumerate(jobs.rows(), self._arrivals):
            self._clock.advance_to(now)
            need = size, 1.0 if shares is None else float(shares[number])
            done = partial(self._finished, number)
            self._queue.submit(self._record(number, stated), need, done, self._client_timeout)
        self._arrivals += len(jobs.sizes)
        if self._arrivals == self._total:
            self._clock.run_out()
        numbers, responses = np.array(self._done, float).reshape(-1, 2).T.copy()
        self._done.clear()
        return numbers, responses

    def _record(self, number: int, stated: float) -> RequestRecord:
        return record_of()

    def _finished(self, number: int, response: float) -> None:
        self._done.append((number, response))


class Server(Baseline):
    """Replaces the baseline's queue with the scheduler, which learns as the requests come."""

    def __init__(
        self, workload: Workload, choice: Choice, total: int, learns_sizes: bool, setup: Setup
    ) -> None:
        super().__init__(setup, total, workload.trace)
        self._tenants = workload.trace.tenants if workload.trace else None
        self._learns_sizes, self._estimator = learns_sizes, estimator_for(workload.trace)
        self._routes = Routes(workload.trace.route_patterns if workload.trace else ())
        self._queue = self.scheduler = SimulatedScheduler(
            self._clock,
            self._queue.services,
            self._estimator,
            choice,
            setup.slots,
            setup.auto_slots,
        )
        self.controller = self.scheduler.controller
        self.controller.has_tenants = bool(self._tenants)

    @property
    def policy(self) -> Policy:
        """The policy at the end, with the shortest learned deadline as its deadline."""
        policy = self.scheduler.dispatcher.policy
        parameters = policy.parameters._replace(deadline=policy.shortest_deadline)
        return replace(policy, parameters=parameters)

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

    def _record(self, number: int, stated: float) -> RequestRecord:
        record = record_of(self._predict(number, stated))
        if self._tenants:
            record.share = Share(tenant=self._tenants[number])
        return record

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


def no_proxy(setup: Setup) -> Setup:
    return setup._replace(slots=sys.maxsize, auto_slots=False)
