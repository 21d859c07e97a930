"""Recovers each request's work from a log of elapsed times.

A backend that runs many requests at once slows each of them, so its log overstates their sizes.
Replaying those times through a queue counts the contention twice, and predicts waits that never
happened. The log's starts and ends show which requests overlapped, and that gives the work,
and the share of it that each route spends on the cores. The rest is waiting, which nothing slows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic.log_fit import LogFit
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.capacity.fit import BELIEVED
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES
from nudge_scheduler.traces.reader import MAY_INCLUDE_WAITING, WORK_AS_LOGGED
from nudge_scheduler.traces.trace import Measured, Trace
from nudge_scheduler.units import format_duration

_MIN_SHARE_OVERLAPPING = 0.02  # Rounded times alone make a few requests seem to overlap.
_WHAT_TO_GIVE = {
    "gunicorn": "For gunicorn, give --cores the number of workers, or of CPUs if that is lower. "
    "Threads do not count, because those of one worker share a core.",
    "uWSGI": "For uWSGI, give --cores the number of processes, or of CPUs if that is lower. "
    "Threads do not count, because those of one process share a core.",
    "nginx": "Give --cores the number of CPUs that the server behind nginx can use. For Python, "
    "Ruby or Node.js, that is at most its number of worker processes.",
    "Ollama": "Ollama runs OLLAMA_NUM_PARALLEL requests at once and queues the others, so give "
    "that number as --cores and read the FCFS figures as those with no proxy.",
    "HAProxy": "If HAProxy sets maxconn for its servers, give their sum as --slots. Otherwise "
    "give --cores the number of CPUs that they can use.",
}
_USUALLY_GIVE = "Give --cores the number of CPUs that the backend can use."
_RECORD = (
    "For a finer log, run `nudge serve --slots auto --request-log FILE` in front of the backend, "
    "and give this command that file."
)
_MOSTLY_HELD = (
    "The requests spent most of their time in the scheduler's queue, so the log shows little of "
    "how the backend copes with no proxy. The figures for that may be far too low."
)
_SHARES_UNKNOWN = (
    "The logged requests seldom ran side by side, so the log cannot show how much of their time "
    "is waiting. All of it is taken as computing, which may overstate the times with no proxy."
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
    log, turns = LogFit(trace), measured.turns
    limit, flag = (cores, "--cores") if cores else (slots, "--slots")
    if (overlapping := (log.others_at_start >= limit).mean()) < _MIN_SHARE_OVERLAPPING:
        # With no proxy, the requests that the scheduler held back would have overlapped.
        return Recovery(trace, (_SHARES_UNKNOWN,) if turns and cores else ())
    p99 = float(np.quantile(log.durations + (turns.waits if turns else 0), 0.99))
    notes = [
        f"In the log, {overlapping:.0%} of requests began with {limit} or more already running "
        f"({flag} {limit}), and p99 was {format_duration(p99)}."
    ]
    best = log.best()
    slows = best.capacity < math.inf
    if cores:
        model, warning = _with_cores(log, best, cores)
    else:
        model, warning = _with_slots(log, best, slots, measured)
    # The notes here replace what the reader said of the sizes.
    kept = [n for n in trace.notes if not n.endswith((MAY_INCLUDE_WAITING, WORK_AS_LOGGED))]
    sizes = log.work(model) if slows else log.durations
    shares = log.shares(model) if model.capacity < math.inf else None
    recovered = replace(trace, sizes=sizes, shares=shares, measured=None, notes=kept)
    if slows:
        notes.append(
            f"Taking the backend to {_behaviour(model)}, the mean work is "
            f"{format_duration(sizes.mean())}, where the mean logged time is "
            f"{format_duration(log.durations.mean())}. The work is what is replayed."
        )
    if recovered.computing < 1:
        notes.append(
            f"About {recovered.computing:.0%} of the work is computing. The rest is waiting, as "
            "for a database or another service, which other requests do not slow."
        )
    if cores and turns and turns.waits.sum() > turns.durations.sum():
        notes.append(_MOSTLY_HELD)
    if slows and log.coarse:
        finer = "Add $msec to nginx's log_format." if measured.server == "nginx" else _RECORD
        notes.append(
            "The timestamps are coarse, so the work is approximate, and a queue inside the "
            f"backend would go unnoticed. {finer}"
        )
    elif slows and not (cores or model.queues):
        count = round(model.capacity)
        notes.append(f"To compare with no proxy, give --cores {count} in place of --slots.")
    return Recovery(recovered, tuple(notes), warning, math.inf if turns else p99)


def _with_cores(log: LogFit, best: BackendModel, cores: int) -> tuple[BackendModel, str]:
    """Return the model to recover the work with, and a warning if the log contradicts `cores`."""
    stated, slows = log.with_cores(cores), best.capacity < math.inf
    # Coarse timestamps blur the overlaps, so they can show a slowdown but not count the cores.
    if slows and (log.coarse or log.evidence(stated) > log.evidence(best) - BELIEVED):
        return stated, ""
    return best if slows else stated, (
        f"The log does not fit --cores {cores}: the backend seems to {_behaviour(best)}. The "
        "figures are for a backend that does time-share those cores, so compare them with the "
        "log's own p99."
    )


def _with_slots(
    log: LogFit, best: BackendModel, slots: int, measured: Measured
) -> tuple[BackendModel, str]:
    """Return the model to recover the work with, and a warning if `slots` would mislead."""
    advice = _WHAT_TO_GIVE.get(measured.server, _USUALLY_GIVE)
    if best.capacity == math.inf:
        # The scheduler's limit may be the very reason why nothing slowed down.
        return best, "" if measured.turns else (
            "The log cannot tell whether its requests slowed each other. If they did, these "
            f"figures overstate the waiting. If not, --slots {slots} holds back a backend that "
            f"can do more. {advice} {_RECORD}"
        )
    if log.coarse:
        # The estimate is seldom out by a factor of two, so within that the user's number is kept.
        return log.with_cores(slots) if slots <= 2 * best.capacity else best, (
            "Requests slowed each other, but the timestamps are too coarse to count the cores, "
            f"so these figures are rough. {advice}"
        )
    found = round(best.capacity)
    if best.queues and slots != found:
        return best, f"The backend seems to {_behaviour(best)}, so give --slots {found}."
    if slots > found:
        return best, f"These figures are too good: {slots} slots would share about {found} cores."
    return best, ""


def with_work_recovered(workload: Workload) -> Workload:
    """Return a workload that replays a log's work, if it still holds the log's elapsed times."""
    trace = workload.trace
    if not trace or not trace.measured or workload.doubt:
        return workload
    recovery = recover_work(trace, workload.slots)
    if recovery.trace.measured:  # The sizes are unchanged.
        return workload
    recovered = Workload.replay(recovery.trace, slots=workload.slots)
    return replace(recovered, logged=workload.logged, doubt=recovery.warning)


def _behaviour(model: BackendModel) -> str:
    count = f"{model.capacity:.0f}"
    if model.capacity == math.inf:
        return "be no slower when requests overlap"
    if model.queues:
        return f"run {model.workers:.0f} at once and queue the others"
    if model.speed.batching:
        return f"slow down gradually beyond {count} at once"
    return f"time-share {count} core{'s' * (count != '1')}"
