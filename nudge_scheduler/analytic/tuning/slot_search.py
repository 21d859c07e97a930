"""Chooses between `--slots auto` and a fixed limit for `nudge tune --cores`.

Both are judged against no proxy, because that is what the user would otherwise run.
"""

import math
from dataclasses import replace
from typing import Any, Literal

from nudge_scheduler.analytic.analysis import direct_figures, direct_verdict, losses_to_direct
from nudge_scheduler.analytic.simulation.comparison import Comparison, simulate
from nudge_scheduler.analytic.tuning.tuner import MAX_LEARNED_REQUESTS, Tuning, as_tuning, tune
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import Target

# A fixed limit cannot follow the backend, so it must gain this much more than `auto`.
_MIN_GAIN_OVER_AUTO = 0.05


def tune_slots(
    workload: Workload, slots: int | Literal["auto"], max_slots: int, **options: Any
) -> Tuning:
    """Recommend slots and a policy for a backend that time-shares `workload.slots` cores.

    `options` are those of `tune`. `--slots auto` is compared with tuned settings at `slots`, unless
    that is "auto" too. The verdict names every figure that is worse than with no proxy.
    """
    if options["guaranteed"]:
        raise InputError("--guaranteed is proved only against FCFS on one slot: drop --cores")
    goal = Target.parse(options["target"] or "p99")
    options["jobs"] = options["jobs"] or MAX_LEARNED_REQUESTS
    timed = options["patience"] < math.inf or options["deadline"] not in (None, math.inf)
    deadline: Any = (options["deadline"] or "auto") if timed else None
    choices: dict[int | Literal["auto"], Choice] = {
        "auto": Choice(options["policy"], deadline=deadline)
    }
    if slots != "auto":
        options["target"] = options["target"] or (None if timed else "p99")
        tuned: dict[str, Any] = tune(workload, **options).settings
        choices[slots] = Choice(**tuned)
    shared = ("jobs", "seed", "noise", "estimates", "patience", "progress")
    runs = {
        limit: simulate(
            workload,
            # Misses are counted only with a deadline, which both candidates must therefore have.
            choices[limit] if not timed else replace(choices[limit], deadline=deadline),
            cores=workload.slots,
            slots=limit,
            max_slots=max_slots,
            **{name: options[name] for name in shared},
        )
        for limit in choices
    }
    best = slots if _beats_auto(runs[slots], runs["auto"], goal) else "auto"
    run = runs[best]
    tuning = as_tuning(run, replace(choices[best], deadline=deadline), goal)
    if run.misses:
        ratio = run.misses["policy"] / run.misses["fcfs"] if run.misses["fcfs"] else 1.0
        tuning = replace(tuning, ratio=ratio, interval=None)
    verdict = direct_verdict(run, goal)
    if _score(run, goal) >= 1:
        verdict = f"Nothing tried beats running with no proxy here. {verdict}"
    others = [
        f"Also tried: --slots {limit} --policy {choices[limit].policy}. "
        + direct_verdict(other, goal)
        for limit, other in runs.items()
        if limit != best
    ]
    return replace(
        tuning,
        verdict=verdict,
        settings={"slots": best, **tuning.settings},
        notes=[*run.notes, *others],
        misses=run.misses,
        direct=direct_figures(run),
    )


def _score(run: Comparison, goal: Target) -> float:
    """Return the goal, or the number of misses, divided by that with no proxy."""
    if run.misses:
        return (run.misses["policy"] + 1 / run.jobs) / (run.misses["direct"] + 1 / run.jobs)
    return run.ratio_to_direct(goal).value


def _beats_auto(fixed: Comparison, auto: Comparison, goal: Target) -> bool:
    """Return whether a fixed limit is clearly better, and not at the expense of other figures."""
    if _score(fixed, goal) >= min(_score(auto, goal), 1) - _MIN_GAIN_OVER_AUTO:
        return False
    return (
        _score(auto, goal) >= 1 or losses_to_direct(fixed).keys() <= losses_to_direct(auto).keys()
    )
