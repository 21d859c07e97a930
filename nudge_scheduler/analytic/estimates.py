"""What the simulated scheduler takes each job's size to be."""

import heapq
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.workload import Workload, misjudged
from nudge_scheduler.errors import InputError
from nudge_scheduler.sizing.features import Features
from nudge_scheduler.sizing.sizer import Reading, Sizer

Estimates = Literal["exact", "stated", "learned", "random"]

_ROUTE = re.compile(r"(?:([A-Z]+) )?(?:\w+://[^/ ]*)?([^? ]*)")


class Jobs(NamedTuple):
    arrivals: Floats
    sizes: Floats
    estimates: Floats
    spreads: Floats


def draw(
    workload: Workload, count: int, seed: int, noise: float, estimates: Estimates
) -> Iterator[Jobs]:
    """`exact` sizes, less any `noise`; the sizes `stated` in a request log; those `learned` by the
    server's estimator from what is known on arrival; or `random` ones that say nothing."""
    rng, trace, first = np.random.default_rng([seed, 1]), workload.trace, 0
    learner = _Learner(workload) if estimates == "learned" else None
    for arrivals, sizes in workload.chunks(count, seed):
        part, spreads = slice(first, first := first + len(sizes)), np.zeros(len(sizes))
        if estimates == "random":
            guesses = workload.sizes.sample(rng, len(sizes))
        elif estimates == "exact" or not trace:
            guesses = misjudged(sizes, noise, rng)
        elif trace.hints is not None:
            guesses = trace.hints[part]
        elif learner:
            guesses = np.full(len(sizes), np.nan)
        else:
            raise InputError("--estimates stated needs a log with a hint_s column")
        if learner:
            guesses, spreads = learner.follow(part.start, arrivals, sizes, guesses)
        yield Jobs(arrivals, sizes, guesses, spreads)


class _Learner:
    """The estimator hears of a job only once it would have finished, under FCFS."""

    def __init__(self, workload: Workload) -> None:
        self._trace = workload.trace
        self._sizer = Sizer()
        self._free_at = [0.0] * workload.slots
        self._unfinished: list[tuple[float, int, Reading, float]] = []

    def follow(
        self, first: int, arrivals: Floats, sizes: Floats, hints: Floats
    ) -> tuple[Floats, Floats]:
        estimates, unfinished = [], self._unfinished
        rows = zip(arrivals.tolist(), sizes.tolist(), hints.tolist(), strict=True)
        for number, (now, size, hint) in enumerate(rows, first):
            while unfinished and unfinished[0][0] <= now:
                self._sizer.learn(*heapq.heappop(unfinished)[2:])
            reading = self._sizer.read(self._features(number, hint))
            estimates.append(reading.estimate)
            end = max(self._free_at[0], now) + size
            heapq.heapreplace(self._free_at, end)
            heapq.heappush(unfinished, (end, number, reading, size))
        guesses, spreads = np.array(estimates).T.copy()
        return guesses, spreads

    def _features(self, number: int, hint: float) -> Features:
        trace = self._trace
        route = _ROUTE.match(trace.routes[number] if trace and trace.routes else "")
        assert route
        row = trace.features[number].tolist() if trace and trace.features is not None else []
        stated, *values = [value if np.isfinite(value) else None for value in (hint, *row)]
        return Features(route[1] or "GET", route[2], stated, tuple(values))
