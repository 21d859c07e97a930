"""Produces the size estimates that the simulated scheduler sees for each request."""

import itertools
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.workload import Workload, misjudged
from nudge_scheduler.control.simulated import at_full_speed, record_of
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.estimator import Prediction, SizeEstimator
from nudge_scheduler.learning.sizes.extraction import in_query
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.traces.trace import Trace

Estimates = Literal["exact", "stated", "learned", "random"]

# The query may follow the path, or come from a column of its own.
_ROUTE = re.compile(r"(?:([A-Z]+) )?(?:\w+://[^/ ]*)?([^? ]*)(?:\?(\S+)|.* (\S+=\S*)$)?")


class Jobs(NamedTuple):
    """A chunk of simulated requests, with one array for each attribute."""

    arrivals: Floats
    sizes: Floats
    estimates: Floats
    spreads: Floats

    def rows(self) -> list[list[float]]:
        return list(np.column_stack(self).tolist())


def on_arrival(
    workload: Workload, count: int, seed: int, noise: float, estimates: Estimates
) -> Iterator[Jobs]:
    """Yield requests with the estimates that are known on arrival.

    `exact` gives the true sizes, with any `noise` applied. `stated` gives the hints in a request
    log. `random` gives unrelated sizes. `learned` gives the hints, for an estimator to refine.
    """
    rng, trace, first = np.random.default_rng([seed, 1]), workload.trace, 0
    for arrivals, sizes in workload.chunks(count, seed):
        part = slice(first, first := first + len(sizes))
        if estimates == "random":
            guesses = workload.sizes.sample(rng, len(sizes))
        elif estimates == "exact" or not trace:
            guesses = misjudged(sizes, noise, rng)
        elif trace.hints is not None:
            guesses = trace.hints[part]
        elif estimates == "learned":
            guesses = np.full(len(sizes), np.nan)
        else:
            raise InputError("--estimates stated needs a log with a hint_s column")
        yield Jobs(arrivals, sizes, guesses, np.zeros(len(sizes)))


def draw(
    workload: Workload, count: int, seed: int, noise: float, estimates: Estimates
) -> Iterator[Jobs]:
    """Yield requests with estimates that can be reused under any policy.

    A `learned` size reaches the estimator when the request would have finished under FCFS.
    """
    pieces = on_arrival(workload, count, seed, noise, estimates)
    if estimates != "learned":
        yield from pieces
        return
    estimator, numbers = estimator_for(workload.trace), itertools.count()
    queue = at_full_speed(workload.slots)

    def learn(prediction: Prediction, size: float, response: float) -> None:
        estimator.learn(prediction, size, queue.clock.now())

    for piece in pieces:
        learned = []
        for (now, size, hint, _), number in zip(piece.rows(), numbers, strict=False):
            queue.clock.advance_to(now)
            prediction = estimator.read(features_of(workload.trace, number, hint))
            learned.append(prediction.estimate)
            queue.submit(record_of(), size, partial(learn, prediction, size))
        yield Jobs(piece.arrivals, piece.sizes, *np.array(learned).T.copy())


def estimator_for(trace: Trace | None) -> SizeEstimator:
    return SizeEstimator(routes=trace.route_patterns if trace else ())


def split_route(text: str) -> tuple[str, str, str]:
    """Return a logged request's method, path and query."""
    route = _ROUTE.match(text)
    assert route
    return route[1] or "GET", route[2], route[3] or route[4] or ""


def features_of(trace: Trace | None, number: int, hint: float) -> Features:
    method, path, query = split_route(trace.routes[number] if trace and trace.routes else "")
    row = trace.features[number].tolist() if trace and trace.features is not None else []
    stated, *values = [value if math.isfinite(value) else None for value in (hint, *row)]
    return Features(method, path, stated, tuple(values), in_query(query) if query else {})
