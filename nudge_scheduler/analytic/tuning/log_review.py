"""The findings that `nudge tune` reports for a log, in addition to the tuned settings."""

import math
from dataclasses import dataclass, replace
from typing import Any

from nudge_scheduler.analytic.simulation.comparison import (
    USUAL_JOBS_LEARNING,
    Progress,
    simulate,
    stage,
)
from nudge_scheduler.analytic.simulation.estimates import Estimates
from nudge_scheduler.analytic.tuning.capacity import Capacity, capacity
from nudge_scheduler.analytic.tuning.result import Tuning
from nudge_scheduler.analytic.tuning.tuner import MAX_LEARNED_REQUESTS, tune
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import Target

_FEATURE_PREFIX = "features."  # The scheduler's request log puts this before a --feature.
_MIN_CEILING_GAP = 0.01
_LENGTH = "features.length"


@dataclass(frozen=True)
class AtDeadline:
    """The effect of adding a deadline at FCFS's p90 to the tuned settings."""

    deadline: float
    fcfs: float  # the shares of all requests that miss it
    policy: float
    p99: float  # the resulting p99, divided by FCFS's


@dataclass(frozen=True)
class Review:
    """What a log shows about capacity, deadlines and the value of better size estimates."""

    queue: Capacity
    at_deadline: AtDeadline | None
    ceiling: float | None  # the ratio that tuning would reach if every size were known on arrival
    notes: list[str]


def review(
    workload: Workload,
    tuning: Tuning,
    estimates: Estimates,
    policy: str,
    target: str | None,
    jobs: int | None,
    progress: Progress | None = None,
) -> Review:
    assert workload.trace
    queue, notes, learned = capacity(workload), [], estimates == "learned"
    tried = workload if jobs else workload.busiest(MAX_LEARNED_REQUESTS)
    if tried is not workload and (learned or tuning.direct):
        notes.append(
            f"Policies were tried on the busiest {MAX_LEARNED_REQUESTS:,} consecutive requests. "
            f"--jobs {len(workload.trace.sizes)} takes them all, and can detect a smaller gain."
        )
    unknown = [n for n in workload.trace.feature_names if not n.startswith(_FEATURE_PREFIX)]
    if learned and unknown:
        notes.append(
            f"These figures use {', '.join(map(repr, unknown))}. The server finds a number in the "
            "query or the body by itself; name one in a header with --feature header:NAME."
        )
    # A deadline and better estimates refine the settings, so they need some to refine.
    if not queue.queues or not tuning.settings or tuning.misses or tuning.direct:
        return Review(queue, None, None, notes)
    workload, settings = tried if learned else workload, dict[str, Any](tuning.settings)
    jobs = jobs or USUAL_JOBS_LEARNING
    deadline = float(f"{queue.now.p90:.2g}") or math.inf
    choice = replace(Choice(**settings), deadline=deadline)
    run = simulate(
        workload, choice, jobs=jobs, estimates=estimates, progress=stage(progress, 0, 0.5)
    )
    at_deadline = ceiling = None
    if run.misses:
        missed = run.misses["fcfs"], run.misses["policy"]
        clear = run.tells(Target("deadline", deadline)) and missed[1] < missed[0]
        p99 = run.ratio("p99").value if clear else 1.0
        at_deadline = AtDeadline(deadline, missed[0], missed[clear], p99)
    if learned:
        exact = tune(
            workload,
            policy=policy,
            target=target or "p99",
            estimates="exact",
            jobs=jobs,
            progress=stage(progress, 0.5, 1),
        )
        ceiling = exact.ratio if exact.ratio < tuning.ratio - _MIN_CEILING_GAP else None
    return Review(queue, at_deadline, ceiling, notes)


def server_settings(
    workload: Workload, tuning: Tuning, found: Review | None, max_slots: int | None
) -> dict[str, Any]:
    """Return the recommended settings, with all else that their figures suppose of the server."""
    settings = dict[str, Any](tuning.settings)
    if not settings:
        return settings
    if max_slots and settings.get("slots") == "auto":
        settings["max_slots"] = max_slots
    if workload.trace or workload.slots > 1:
        settings.setdefault("slots", workload.slots)
    if found and found.queue.now.timed_out and not (tuning.direct or tuning.misses):
        # A policy may hold a request back for half of the timeout, on top of its wait under FCFS.
        settings["queue_timeout"] = f"{math.ceil(2 * found.queue.now.longest_wait)}s"
    if trace := workload.trace:
        logged = [n for n in trace.feature_names if n.startswith(_FEATURE_PREFIX) and n != _LENGTH]
        lists = {
            "route": list(trace.route_patterns),
            "feature": [n.removeprefix(_FEATURE_PREFIX) for n in logged],
        }
        settings |= {name: values for name, values in lists.items() if values}
    return settings
