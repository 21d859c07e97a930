"""A rough fit of a machine's cores, for use while requests are piling up on it.

In a pile-up only the small requests end, and sizes are predicted from times that the pile-up has
stretched. Both hide the slowdown from `fit.py`. The test here uses no predictions, and counts each
request that is still running as one that needs at least the work it has received. (In statistics,
this is Gehan's log-rank test for censored times.)
"""

import math

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.fit import Fit, Kind
from nudge_scheduler.learning.capacity.timeline import Indexes, Timeline
from nudge_scheduler.policy.machine import Speed

_GUESSES = 32
# These four are thresholds for `_dependence`, in standard errors.
_SLOWED = 3.0  # Above this, requests have slowed as concurrency rose.
_STILL_SLOWING = 2.0  # This is the same test, for the latest stage of the pile-up alone.
_PLAUSIBLE = 2.3  # Within this, a number of cores explains the slowdown.
_LEFT_BY_ONE_CORE = 1.0  # Above this, the slowdown is more than one shared core would cause.
_GROWTH = 4  # The latest stage of a pile-up is the one in which it grew by this factor.
_HELD = 0.85  # Throughput in that stage must be at least this share of the average.
_THROUGHPUT_LOST = 2  # A limit is too low if it divides the throughput by more than this.


def is_overloaded(timeline: Timeline, served: Indexes, timing_out: bool) -> bool:
    """Return True if requests have slowed as they piled up, and have gone on slowing.

    A backend that has slowed for another reason, such as a slow database, also has a pile-up. But
    its throughput falls and its requests are equally slow throughout, and a limit would only make
    things worse. If clients are already `timing_out`, a wrong limit costs little and waiting for
    proof costs much, so less evidence is needed.
    """
    which = _with_running(timeline, served)
    starts, others = timeline.starts[which], timeline.others_at_start[which]
    small = others < np.isinf(timeline.ends).sum() / _GROWTH
    ends = timeline.ends[served]
    first, last = starts.min(), ends.max()
    since = starts[small].max(initial=first)  # the start of the latest stage
    throughput_held = (ends >= since).mean() * (last - first) >= _HELD * (last - since)
    unexplained, if_one_core = _dependence(timeline, which, [Speed(), Speed(1)])
    if not (throughput_held and unexplained > _SLOWED):
        return False
    # If not even one shared core explains the slowdown, requests are waiting inside the backend.
    return timing_out or bool(
        if_one_core < _LEFT_BY_ONE_CORE
        and _dependence(timeline, which[starts >= since], [Speed()])[0] > _STILL_SLOWING
    )


def rough_fit(timeline: Timeline, served: Indexes, limited_at: float, predictable: bool) -> Fit:
    """Return the midpoint of the numbers of cores that are plausible.

    A limit there either shows the true number, or shows that it is lower still. If sizes are
    `predictable`, the queue favours small requests, so only those from before the limit are a fair
    sample. If not, the later ones are also tested on their own, or the pile-up would drown them.
    Once they are the majority they alone set the lower bound, since the pile-up's first few
    requests can set it far too high by chance.
    """
    which = _with_running(timeline, served)
    later = timeline.starts[which] > limited_at
    fair = which[~later] if predictable else which
    cores = np.geomspace(1, timeline.others_at_start[fair].max(initial=0) + 1, _GUESSES)
    speeds = [Speed(each) for each in cores.tolist()]
    errors = _dependence(timeline, fair, speeds)  # These are positive for too many cores.
    if predictable or later.mean() < 0.5:
        errors = np.abs(errors)
    if not predictable and later.any():
        errors = np.maximum(errors, np.abs(_dependence(timeline, which[later], speeds)))
    plausible = cores[errors <= max(_PLAUSIBLE, errors.min())]
    least, most = float(plausible.min()), float(plausible.max())
    return Fit(Kind.TIME_SHARES, Speed(math.sqrt(least * most)), most)


def limit_is_too_low(timeline: Timeline, limited_at: float, now: float) -> bool:
    """Return True if throughput has clearly fallen since the limit began to admit requests."""
    starts, ends = timeline.starts, timeline.ends
    if not (admitted := starts > limited_at).any():
        return False
    first, reopened = starts.min(), starts[admitted].min()
    # A few large requests can fill a low limit for as long as one of them takes.
    if now - reopened < (ends - starts)[ends <= now].max():
        return False
    expected = (ends <= reopened).sum() / (reopened - first) * (now - reopened)
    ended = ((ends > reopened) & (ends <= now)).sum()
    return bool(_THROUGHPUT_LOST * (ended + 2 * math.sqrt(ended + 1)) < expected)


def _with_running(timeline: Timeline, served: Indexes) -> Indexes:
    known = timeline.starts >= timeline.starts[served].min()
    return np.append(served, np.flatnonzero(known & np.isinf(timeline.ends)))


def _dependence(timeline: Timeline, which: Indexes, speeds: list[Speed]) -> Floats:
    """Return, for each speed, by how many standard errors work grows with concurrency.

    Each request that ended is compared with all those that received at least as much work.
    """
    order = (-timeline.work(speeds, which)).argsort(axis=1)
    concurrency = np.log(timeline.concurrency_at_start(which))[order]
    compared = np.arange(1, len(which) + 1)
    weights = np.isfinite(timeline.ends[which])[order] * compared
    means = concurrency.cumsum(axis=1) / compared
    variances = np.maximum((concurrency**2).cumsum(axis=1) / compared - means**2, 0)
    error = np.sqrt((weights**2 * variances).sum(axis=1)) + 1e-3
    return np.asarray((weights * (means - concurrency)).sum(axis=1) / error)
