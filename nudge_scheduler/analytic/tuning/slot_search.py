"""Tries `--slots auto` and a fixed limit for `nudge tune --cores`.

Both are judged against no proxy, because that is what the user would otherwise run.
"""

from dataclasses import replace
from typing import Any, Literal

from nudge_scheduler.analytic.analysis import direct_verdict, simulated_figures
from nudge_scheduler.analytic.simulation.comparison import USUAL_JOBS_LEARNING, simulate, stage
from nudge_scheduler.analytic.tuning.recommendation import recommend
from nudge_scheduler.analytic.tuning.result import Trial, Tuning
from nudge_scheduler.analytic.tuning.tuner import MAX_LEARNED_REQUESTS, missed_after, tune
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import Target


def tune_slots(
    workload: Workload, slots: int | Literal["auto"], max_slots: int, **options: Any
) -> Tuning:
    """Recommend slots and a policy for a backend that time-shares `workload.slots` cores.

    `options` are those of `tune`. `--slots auto` is compared with tuned settings at `slots`, unless
    that is "auto" too. The verdict names every figure that is worse than with no proxy.
    """
    if options["guaranteed"]:
        raise InputError("--guaranteed is proved only against FCFS on one slot: drop --cores")
    timed = missed_after(options["deadline"], options["patience"])
    goal = timed or Target.parse(options["target"] or "p99")
    if not options["jobs"]:
        workload = workload.busiest(MAX_LEARNED_REQUESTS)
    options["jobs"] = workload.length(options["jobs"], USUAL_JOBS_LEARNING)
    progress = options.pop("progress", None)
    stages: dict[int | str, tuple[float, float]]
    stages = {"auto": (0.4, 0.85), slots: (0.85, 1.0)} if slots != "auto" else {slots: (0.0, 1.0)}
    deadline: Any = (options["deadline"] or "auto") if timed else None
    choices: dict[int | Literal["auto"], Choice] = {"auto": Choice(options["policy"])}
    if slots != "auto":
        options["target"] = options["target"] or (None if timed else "p99")
        # This only finds the fixed limit's policy. The log has its say in the decision below.
        unjudged = replace(workload, logged=None, doubt="")
        tuned: dict[str, Any] = tune(unjudged, progress=stage(progress, 0, 0.4), **options).tried
        choices[slots] = Choice(**tuned)
    shared = ("jobs", "seed", "noise", "estimates", "patience")

    def attempt(limit: int | Literal["auto"]) -> Trial:
        # Misses are counted only with a deadline, which both candidates must therefore have.
        choice = replace(choices[limit], deadline=deadline)
        run = simulate(
            workload,
            choice,
            cores=workload.slots,
            slots=limit,
            max_slots=max_slots,
            progress=stage(progress, *stages[limit]),
            **{name: options[name] for name in shared},
        )
        trial = Trial.simulated(run, choice, goal)
        tuning = replace(
            trial.tuning,
            verdict=direct_verdict(run, goal),
            settings={"slots": limit, **choice.settings()},
            notes=list(run.notes),
            direct=simulated_figures(run.direct),
        )
        return replace(trial, tuning=tuning)

    return recommend(workload, [attempt(limit) for limit in choices], options["guard"])
