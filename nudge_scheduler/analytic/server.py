"""A simulated server: the real line, sizer and steering, learning as the jobs come."""

import heapq
import math
from collections import deque

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.estimates import Jobs, features_of
from nudge_scheduler.analytic.refining import refine
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.evidence import Pair
from nudge_scheduler.policy.fitting import Choice
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.replay import Replay
from nudge_scheduler.policy.steering import MOST_HISTORY, MOST_PAIRS, REVIEW_EVERY, Aim, Steering
from nudge_scheduler.sizing.sizer import Reading, Sizer

_ROUTES_NOTED = 3


class Server:
    def __init__(self, workload: Workload, choice: Choice, total: int, learns_sizes: bool) -> None:
        self._trace, self._slots, self._total = workload.trace, workload.slots, total
        self._sizer = Sizer() if learns_sizes else None
        self._steering = Steering(choice, Aim())
        self._line = Replay(workload.slots, Policy(), self._finished)
        self._unfinished: dict[int, tuple[float, float, Reading, float]] = {}
        self._done: list[tuple[int, float]] = []
        self._free_under_fcfs = [0.0] * workload.slots
        self._ours: deque[float] = deque(maxlen=MOST_PAIRS)
        self._shadow: deque[float] = deque(maxlen=MOST_PAIRS)
        self._arrivals = 0
        self._next_review = 0.0
        self._refit(0.0)

    @property
    def policy(self) -> Policy:
        return self._line.policy

    def feed(self, jobs: Jobs) -> tuple[Floats, Floats]:
        """The numbers and response times of the jobs that end meanwhile."""
        line, sizer, free = self._line, self._sizer, self._free_under_fcfs
        for number, (now, size, stated, _) in enumerate(jobs.rows(), self._arrivals):
            line.advance(now)
            if now >= self._next_review:
                self._review(now)
            if sizer:
                reading = sizer.read(features_of(self._trace, number, stated))
            else:
                reading = Reading(Estimate(stated))
            heapq.heapreplace(free, end := max(free[0], now) + size)
            self._unfinished[number] = now, size, reading, end - now
            self._steering.history.arrived(now)
            line.arrive(now, number, size, reading.estimate, reading.kin())
        self._arrivals += len(jobs.sizes)
        if self._arrivals == self._total:
            line.advance(math.inf)
        done, self._done = self._done, []
        numbers, responses = np.array(done, float).reshape(-1, 2).T.copy()
        return numbers, responses

    def notes(self) -> tuple[str, ...]:
        busiest = self._sizer.busiest(_ROUTES_NOTED) if self._sizer else []
        costs = [
            f"The cost of {route!r} follows {model.follows}."
            for (route, _), model in busiest
            if model.follows
        ]
        return tuple(filter(None, [*costs, self._steering.explain()]))

    def _finished(self, number: int, now: float) -> None:
        arrived, size, reading, under_fcfs = self._unfinished.pop(number)
        if self._sizer:
            self._sizer.learn(reading, size)
        self._steering.history.served(arrived, size, reading.estimate)
        self._done.append((number, now - arrived))
        self._ours.append(now - arrived)
        self._shadow.append(under_fcfs)

    def _review(self, now: float) -> None:
        self._next_review, steering = now + REVIEW_EVERY, self._steering
        changed = steering.stale
        if count := steering.pairs_wanted(steering.history.count):
            pair = (np.fromiter(times, float)[-count:] for times in (self._ours, self._shadow))
            changed |= steering.judge(Pair.of(*pair))
        if steering.refinement_due(now):
            rows, reserve = steering.history.latest(MOST_HISTORY), steering.choice.reserve
            steering.refine(
                *refine(rows, self._slots, math.inf, steering.aim, steering.refinement, reserve)
            )
            changed = True
        if changed:
            self._refit(now)

    def _refit(self, now: float) -> None:
        traffic = self._steering.history.traffic(now, self._slots, math.inf)
        self._line.policy = self._steering.refit(traffic)
