"""Recovers each request's work from a log of elapsed times.

A backend that runs many requests at once slows each of them, so its log overstates their sizes.
Replaying those times through a queue counts the contention twice, and predicts waits that never
happened. The log's starts and ends show which requests overlapped, and that gives the work.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import split_route
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.capacity.fit import SIGNIFICANT, Evidence, Fit, Kind
from nudge_scheduler.learning.capacity.timeline import Timeline
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.traces.reader import MAY_INCLUDE_WAITING
from nudge_scheduler.traces.trace import Trace
from nudge_scheduler.units import format_duration

_MIN_SHARE_OVERLAPPING = 0.02  # Rounded times alone make a few requests seem to overlap.
_MAX_FITTED = 10_000
_MIN_ROUTE_SAMPLES = 20
_WHAT_TO_GIVE = {
    "gunicorn": "For gunicorn, give --cores the number of workers, or of CPUs if that is lower. "
    "Threads do not count, because those of one worker share a core.",
    "nginx": "Give --cores the number of CPUs that the server behind nginx can use. For Python, "
    "Ruby or Node.js, that is at most its number of worker processes.",
    "Ollama": "Ollama runs OLLAMA_NUM_PARALLEL requests at once and queues the others, so give "
    "that number as --cores and read the FCFS figures as those with no proxy.",
    "HAProxy": "If HAProxy sets maxconn for its servers, give their sum as --slots. Otherwise "
    "give --cores the number of CPUs that they can use.",
}
_USUALLY_GIVE = "Give --cores the number of CPUs that the backend can use."
_RECORD = (
    "To measure the work itself, run `nudge serve --slots auto --request-log FILE` in front of "
    "the backend, and give this command that file."
)


class Recovery(NamedTuple):
    """A trace that is ready to replay, with what the user must know about its sizes."""

    trace: Trace
    notes: tuple[str, ...] = ()
    warning: str = ""  # why predictions from this trace may be wrong
    logged_p99: float = math.inf  # what really happened, if the requests overlapped


def recover_work(trace: Trace, slots: int, cores: int | None = None) -> Recovery:
    """Return the trace with work in place of elapsed times, as far as the log shows it.

    A trace of true sizes is returned unchanged. So is one whose requests seldom overlapped beyond
    `cores`, or beyond `slots` if the cores are unknown.
    """
    if not (measured := trace.measured) or len(trace.sizes) < ENOUGH_SAMPLES:
        return Recovery(trace)
    timeline = Timeline(trace.arrivals, trace.arrivals + trace.sizes)
    limit, flag = (cores, "--cores") if cores else (slots, "--slots")
    if (share := (timeline.others_at_start >= limit).mean()) < _MIN_SHARE_OVERLAPPING:
        return Recovery(trace)
    p99 = float(np.quantile(trace.sizes, 0.99))
    notes = [
        f"In the log, {share:.0%} of requests began with {limit} or more already running "
        f"({flag} {limit}), and p99 was {format_duration(p99)}."
    ]
    # These notes replace the reader's general advice.
    trace = replace(trace, notes=[note for note in trace.notes if note != MAY_INCLUDE_WAITING])
    advice = _WHAT_TO_GIVE.get(measured.server, _USUALLY_GIVE)
    evidence = _evidence(trace, int(timeline.others_at_start.argmax()))
    fit, warning = evidence.best, ""
    # Coarse timestamps blur the overlaps, so they can show a slowdown but not count the cores.
    coarse = measured.resolution > np.median(trace.sizes) / 10
    if cores:
        stated = Fit(Kind.TIME_SHARES, Speed(cores))
        fits = evidence.score(stated) < evidence.score(fit) + SIGNIFICANT
        if fit.kind is not Kind.QUEUES and (fits or (coarse and fit.kind is not Kind.NO_SLOWDOWN)):
            fit = stated
        else:
            warning = (
                f"The log does not fit --cores {cores}: the backend seems to {_behaviour(fit)}. "
                "The figures are for a backend that does time-share those cores, so compare them "
                f"with the log's own p99. {_RECORD}"
            )
    elif fit.kind is Kind.NO_SLOWDOWN:
        warning = (
            "The log cannot tell whether its requests slowed each other. If they did, these "
            f"figures overstate the waiting. If not, --slots {slots} holds back a backend that "
            f"can do more. {advice} {_RECORD}"
        )
    elif coarse:
        warning = (
            "Requests slowed each other, but the timestamps are too coarse to count the cores, "
            f"so these figures are rough. {advice}"
        )
        # The estimate is seldom out by a factor of two, so within that the user's number is kept.
        fit = Fit(
            Kind.TIME_SHARES, Speed(slots if slots <= 2 * fit.speed.cores else fit.speed.cores)
        )
    elif fit.kind is not Kind.QUEUES:
        found = round(fit.speed.cores)
        notes.append(f"To compare with no proxy, give --cores {found} in place of --slots.")
        if slots > found:
            warning = f"These figures are too good: {slots} slots would share about {found} cores."
    elif slots != fit.speed.cores:
        warning = f"The backend seems to {_behaviour(fit)}, so give --slots {fit.speed.cores:g}."
    if fit.kind is Kind.NO_SLOWDOWN:
        return Recovery(trace, tuple(notes), warning, p99)

    everyone = np.arange(len(trace.sizes))
    if fit.kind is Kind.QUEUES:
        work = timeline.work_if_queued(round(fit.speed.cores), everyone).clip(min=0)
    else:
        work = timeline.work([fit.speed], everyone)[0]
    notes.insert(
        1,
        f"Taking the backend to {_behaviour(fit)}, the mean work is "
        f"{format_duration(work.mean())}, where the mean logged time is "
        f"{format_duration(trace.sizes.mean())}. The work is what is replayed.",
    )
    if coarse:
        finer = "Add $msec to nginx's log_format." if measured.server == "nginx" else _RECORD
        notes.append(
            "The timestamps are coarse, so the work is approximate, and a queue inside the "
            f"backend would go unnoticed. {finer}"
        )
    return Recovery(replace(trace, sizes=work, measured=None), tuple(notes), warning, p99)


def with_work_recovered(workload: Workload) -> Workload:
    """Return a workload that replays a log's work, if it still holds the log's elapsed times."""
    trace = workload.trace
    if not trace or not trace.measured or workload.logged is None or workload.doubt:
        return workload
    recovery = recover_work(trace, workload.slots)
    if recovery.trace.measured:  # The sizes are unchanged.
        return replace(workload, doubt=recovery.warning)
    recovered = Workload.replay(recovery.trace, slots=workload.slots)
    return replace(recovered, logged=workload.logged, doubt=recovery.warning)


def _behaviour(fit: Fit) -> str:
    count = f"{fit.speed.cores:.3g}"
    return {
        Kind.TIME_SHARES: f"time-share {count} core{'s' * (count != '1')}",
        Kind.BATCHES: f"slow down gradually beyond {count} at once",
        Kind.QUEUES: f"run {count} at once and queue the others",
    }.get(fit.kind, "be no slower when requests overlap")


def _evidence(trace: Trace, busiest: int) -> Evidence:
    """Return the evidence from a bounded part of the log, around its busiest moment."""
    first = max(min(busiest - _MAX_FITTED // 2, len(trace.sizes) - _MAX_FITTED), 0)
    part = slice(first, first + _MAX_FITTED)
    starts, durations = trace.arrivals[part], trace.sizes[part]
    paths = [split_route(route)[1] for route in (trace.routes or ())[part]]
    predicted = _typical(paths, durations) if paths else np.full(len(starts), math.nan)
    timeline, which = Timeline(starts, starts + durations), np.arange(len(starts))
    return Evidence(timeline, which, predicted, np.zeros(len(starts), bool))


def _typical(paths: list[str], durations: Floats) -> Floats:
    """Return the mean duration for each request's path, or NaN if the path is rare."""
    _, group, counts = np.unique(paths, return_inverse=True, return_counts=True)
    means = np.bincount(group, durations) / counts
    return np.asarray(np.where(counts >= _MIN_ROUTE_SAMPLES, means, math.nan)[group])
