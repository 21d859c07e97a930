"""What `nudge tune` says of a log beside the settings, and what a server needs to match them."""

import math
from dataclasses import dataclass, replace
from typing import Any

from nudge_scheduler.analytic.simulation.comparison import simulate
from nudge_scheduler.analytic.simulation.estimates import Estimates
from nudge_scheduler.analytic.tuning.capacity import Capacity, capacity
from nudge_scheduler.analytic.tuning.tuner import LEARNED_FROM, Tuning, tune
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import Target
from nudge_scheduler.traces.trace import Trace

_LOGGED = "features."  # before a --feature in our own request log
_WORTH_SAYING = 0.01
_LENGTH = "features.length"


@dataclass(frozen=True)
class AtDeadline:
    deadline: float
    fcfs: float  # the shares of all requests that miss it
    policy: float
    p99: float  # to FCFS's: the price


@dataclass(frozen=True)
class Review:
    queue: Capacity
    at_deadline: AtDeadline | None
    ceiling: float | None  # the tuning's ratio, were every size known on arrival
    notes: list[str]


def review(
    workload: Workload,
    tuning: Tuning,
    estimates: Estimates,
    policy: str,
    target: str | None,
    jobs: int | None,
) -> Review:
    assert workload.trace
    queue, notes, learned = capacity(workload), [], estimates == "learned"
    if learned and not jobs and len(workload.trace.sizes) > LEARNED_FROM:
        notes.append(
            f"Policies were tried on the first {LEARNED_FROM:,} requests; --jobs takes more."
        )
    if learned and (
        unknown := [n for n in workload.trace.feature_names if not n.startswith(_LOGGED)]
    ):
        notes.append(
            f"These figures use {', '.join(map(repr, unknown))}. The server finds a number in the "
            "query or the body by itself; name one in a header with --feature header:NAME."
        )
    if not queue.queues or queue.load >= 1 or tuning.misses:
        return Review(queue, None, None, notes)
    jobs, settings = jobs or LEARNED_FROM, dict[str, Any](tuning.settings)
    choice = replace(
        Choice(**settings), deadline=(deadline := float(f"{queue.now.p90:.2g}") or math.inf)
    )
    run = simulate(workload, choice, jobs=jobs, estimates=estimates)
    at_deadline = ceiling = None
    if run.misses:
        missed = run.misses["fcfs"], run.misses["policy"]
        clear = run.tells(Target("deadline", deadline)) and missed[1] < missed[0]
        at_deadline = AtDeadline(
            deadline, missed[0], missed[clear], run.ratio("p99").value if clear else 1.0
        )
    if learned:
        exact = tune(workload, policy=policy, target=target or "p99", estimates="exact", jobs=jobs)
        ceiling = exact.ratio if exact.ratio < tuning.ratio - _WORTH_SAYING else None
    return Review(queue, at_deadline, ceiling, notes)


def sizing_settings(trace: Trace) -> dict[str, list[str]]:
    """Those by which a server would learn what the simulated one did."""
    logged = [name for name in trace.feature_names if name.startswith(_LOGGED) and name != _LENGTH]
    lists = {
        "route": list(trace.route_patterns),
        "feature": [n.removeprefix(_LOGGED) for n in logged],
    }
    return {name: values for name, values in lists.items() if values}
