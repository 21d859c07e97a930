"""A rough fit of a machine's cores from its throughput, for use when it is suddenly overloaded.

While requests pile up on a machine, only the small ones end, and their sizes are predicted from
times that the pile has stretched. Both hide the slowdown from `fit.py`. Counting the requests that
end at each concurrency has neither bias, though it is less precise.
"""

import math

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.fit import PLAUSIBLE, SIGNIFICANT, Fit, Kind
from nudge_scheduler.learning.capacity.timeline import Indexes, Timeline
from nudge_scheduler.policy.machine import Speed

_FEW = 12  # requests
_GUESSES = 64


def looks_overloaded(timeline: Timeline, served: Indexes) -> bool:
    """Return True if requests have slowed and keep piling up, while throughput has held.

    If throughput has fallen instead, the backend has slowed for some other reason, such as a slow
    database, and a limit would only make that worse.
    """
    starts, ends = timeline.starts, timeline.ends[served]
    times = ends - starts[served]
    quietest = times[timeline.others_at_start[served].argsort(kind="stable")[:_FEW]]
    slowed = np.median(times[ends.argsort()[-_FEW:]]) >= 2 * np.median(quietest)
    lately = np.sort(ends)[-3 * _FEW :]
    growing = ((starts > lately[0]) & (starts <= lately[-1])).sum() > 1.4 * len(lately)
    span, whole_span = lately[-1] - lately[0], lately[-1] - starts.min()
    return bool(slowed and growing and len(lately) * whole_span >= 0.75 * len(ends) * span)


def first_fit(timeline: Timeline, served: Indexes) -> Fit | None:
    """Return a fit if throughput stopped growing well below the highest concurrency seen.

    This gives no lower bound. Few requests end at the start of a pile-up because they are all
    young, and not because the concurrency is too low.
    """
    cores, scores = _scores(timeline, served, -math.inf)
    most = float(cores[scores <= PLAUSIBLE].max())
    return None if scores[-1] < SIGNIFICANT / 2 or 2 * most > cores[-1] else _between(1, most)


def next_fit(timeline: Timeline, served: Indexes, since: float, earlier: Fit) -> Fit:
    """Narrow a fit, from how throughput has responded since a limit began to lower concurrency."""
    if (timeline.ends[served] > since).sum() < 2 * _FEW:
        return earlier
    cores, scores = _scores(timeline, served, since)
    plausible = cores[scores <= 2 * PLAUSIBLE]
    least = float(plausible.min())
    return _between(least, max(min(float(plausible.max()), earlier.most_cores), least))


def _between(least: float, most: float) -> Fit:
    """The result counts as vague, so that a later and more precise fit replaces it."""
    guess = math.sqrt(least * most)
    return Fit(Kind.TIME_SHARES, Speed(guess), max(most, 1.6 * guess))


def _scores(timeline: Timeline, served: Indexes, since: float) -> tuple[Floats, Floats]:
    """Return some numbers of cores, and for each how much worse it fits than the best one."""
    durations, ends = timeline.throughput_counts(served, since)
    cores = np.geomspace(1, len(ends), _GUESSES)
    throughputs = np.minimum(np.arange(len(ends)).clip(min=1e-6), cores[:, None])
    # This is the deviance of a Poisson process whose rate is in proportion to the throughput.
    scores = 2 * (ends.sum() * np.log(throughputs @ durations) - np.log(throughputs) @ ends)
    return cores, scores - scores.min()
