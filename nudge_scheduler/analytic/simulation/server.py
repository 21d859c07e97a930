"""A simulated server: the real line, sizer and steering, learning as the jobs come."""

import heapq
import math
from dataclasses import replace

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Jobs, estimator_for, features_of
from nudge_scheduler.analytic.simulation.refining import refine
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.controller import (
    REVIEW_EVERY,
    Controller,
    Objective,
)
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.replay import Replay
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.units import format_duration

_ROUTES_NOTED = 3


class InOrder:
    """FCFS, for clients that hang up. The backend finishes what it has begun."""

    def __init__(self, slots: int, client_timeout: float) -> None:
        self._free_at, self._client_timeout = [0.0] * slots, client_timeout
        self._arrivals = 0

    def response(self, now: float, size: float) -> float:
        """Infinity if the client has left by then."""
        wait = max(self._free_at[0] - now, 0)
        if wait <= self._client_timeout:
            heapq.heapreplace(self._free_at, now + wait + size)
        return wait + size if wait + size <= self._client_timeout else math.inf

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        first, self._arrivals = self._arrivals, self._arrivals + len(jobs.sizes)
        responses = map(self.response, jobs.arrivals.tolist(), jobs.sizes.tolist())
        return np.arange(first, self._arrivals, dtype=float), np.fromiter(responses, float)


class Server:
    def __init__(
        self,
        workload: Workload,
        choice: Choice,
        total: int,
        learns_sizes: bool,
        client_timeout: float,
    ) -> None:
        self._client_timeout = client_timeout
        self._trace, self._slots, self._total = workload.trace, workload.slots, total
        self._tenants = workload.trace.tenants if workload.trace else None
        self._worst: dict[str, tuple[float, float]] = {}  # for each tenant: ours, and FCFS's
        self._estimator = estimator_for(workload.trace) if learns_sizes else None
        self._controller = Controller(choice, Objective())
        self._queue = Replay(
            workload.slots, Policy(), self._finished, client_timeout, bool(self._tenants)
        )
        self._unfinished: dict[int, tuple[float, float, Prediction, float]] = {}
        self._done: list[tuple[int, float]] = []
        self._fcfs = InOrder(workload.slots, client_timeout)
        self._arrivals = 0
        self._review(0.0)

    @property
    def policy(self) -> Policy:
        """The policy at the end, with the shortest learned deadline as its deadline."""
        policy = self._queue.policy
        parameters = policy.parameters._replace(deadline=policy.shortest_deadline)
        return replace(policy, parameters=parameters)

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """The numbers and response times of the jobs that end meanwhile; infinity if unanswered."""
        queue, estimator = self._queue, self._estimator
        for number, (now, size, stated, _) in enumerate(jobs.rows(), self._arrivals):
            queue.advance(now)
            if now >= self._next_review:
                self._review(now)
            if estimator:
                prediction = estimator.read(features_of(self._trace, number, stated))
            else:
                prediction = Prediction(Estimate(stated))
            self._unfinished[number] = now, size, prediction, self._fcfs.response(now, size)
            self._controller.history.arrived(now)
            share = Share(tenant=self._tenants[number]) if self._tenants else EVERYONE
            queue.arrive(
                now,
                number,
                size,
                prediction.estimate,
                prediction.ordering_keys(),
                share,
                prediction.route,
            )
        self._arrivals += len(jobs.sizes)
        if self._arrivals == self._total:
            queue.advance(math.inf)
        done, self._done = self._done, []
        numbers, responses = np.array(done, float).reshape(-1, 2).T.copy()
        return numbers, responses

    def tenants(self) -> dict[str, float] | None:
        """Their count, and the 90th percentile of their worst response times."""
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
            costs.append(f"Clients were seen to hang up after {deadline}.")
        return tuple(filter(None, [*costs, self._controller.explain()]))

    def _finished(self, number: int, now: float, ran: bool) -> None:
        arrived, size, prediction, under_fcfs = self._unfinished.pop(number)
        controller, waited = self._controller, min(now - arrived, self._client_timeout)
        answered = ran and now - arrived <= self._client_timeout
        if ran:
            if self._estimator:
                self._estimator.learn(prediction, size, now)
            controller.history.served(arrived, size, prediction.estimate)
        controller.client_timeouts.add(route := prediction.route, waited, not answered, now)
        self._done.append((number, waited if answered else math.inf))
        if answered:
            excused = bool(self._tenants) or waited > self._queue.policy.deadline_for(route)[0]
            controller.recent.add(waited, min(under_fcfs, self._client_timeout), excused)
        if self._tenants:
            ours, fcfs = self._worst.get(tenant := self._tenants[number], (0, 0))
            self._worst[tenant] = (
                max(ours, waited),
                max(fcfs, min(under_fcfs, self._client_timeout)),
            )

    def _review(self, now: float) -> None:
        """Do what the server's control loop does each second, but run the auto-tuner in place."""
        self._next_review, controller = now + REVIEW_EVERY, self._controller
        if request := controller.tuning_request(now, self._slots, math.inf):
            controller.apply_tuning(request, *refine(request))
        if controller.review(now, self._slots, math.inf):
            self._queue.policy = controller.policy
