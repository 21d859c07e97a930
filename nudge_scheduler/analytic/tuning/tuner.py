"""Searches for settings for a workload and predicts their gain, for `nudge tune`."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from nudge_scheduler.analytic import analysis
from nudge_scheduler.analytic.recovery import with_work_recovered
from nudge_scheduler.analytic.simulation.comparison import (
    USUAL_JOBS,
    Comparison,
    Progress,
    simulate,
    stage,
)
from nudge_scheduler.analytic.simulation.estimates import Estimates, draw
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.theory.guarantee import Guarantee
from nudge_scheduler.analytic.theory.inversion import FINE
from nudge_scheduler.analytic.tuning import replay_search
from nudge_scheduler.analytic.tuning.recommendation import NEGLIGIBLE, recommend
from nudge_scheduler.analytic.tuning.result import Trial, Tuning
from nudge_scheduler.analytic.tuning.threshold_search import best_thresholds, ratio_to_fcfs
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import P99, Target
from nudge_scheduler.units import format_duration

# The learning scheduler is 100 times slower than a replay, so by default it gets only the busiest
# part of a log. This many requests put 300 beyond p99, and 30 beyond p99.9.
MAX_LEARNED_REQUESTS = 30_000


def tune(
    workload: Workload,
    *,
    policy: str = "nudge",
    target: str | None = None,
    guard: bool = True,
    guaranteed: bool = False,
    jobs: int | None = None,
    seed: int = 0,
    noise: float = 0.0,
    estimates: Estimates | None = None,
    deadline: float | Literal["auto"] | None = None,
    patience: float = math.inf,
    progress: Progress | None = None,
) -> Tuning:
    """Find the settings that minimise `target` for a workload, or say that none should change.

    Plain Nudge is tuned by theory where the paper's model fits. Otherwise settings are chosen by
    replaying one half of the requests, and validated on the other half.

    `target` defaults to the far tail where theory gives it, because in all of the paper's cases
    thresholds that gain there gain at every t. Elsewhere it defaults to p99. With a `deadline`
    or a client timeout (`patience`), the target is the share of requests that are missed.

    `guaranteed` returns thresholds proved to beat FCFS at every t, instead of the best ones.
    Under `auto`, `guard` rejects settings that make p50, p99 or p99.9 worse than under FCFS.
    `estimates` defaults to `learned` for a trace, unless `guaranteed` or `noise` is given.
    """
    workload = with_work_recovered(workload)
    estimates = estimates or usual_estimates(workload, guaranteed, noise)
    whole = workload
    if estimates == "learned" and not jobs:
        workload = workload.busiest(MAX_LEARNED_REQUESTS)
    run = functools.partial(
        simulate, workload, jobs=jobs, seed=seed, noise=noise, estimates=estimates
    )
    if timed := missed_after(deadline, patience):
        if target or guaranteed:
            raise InputError(
                "--deadline and --patience aim at misses: drop --target and --guaranteed"
            )
        choice = Choice(policy, deadline=deadline or "auto")
        served = run(choice, patience=patience, progress=progress)
        return recommend(workload, [Trial.simulated(served, choice, timed).noting(*served.notes)])
    workload.check_analysable(any_load=bool(workload.trace))
    Choice(policy)  # This rejects an unknown policy.
    if workload.load >= 1:
        return recommend(whole, [_overloaded(whole)])
    if guaranteed and policy != "nudge":
        raise InputError("--guaranteed is proved only for --policy nudge")
    queue, reason = Queue(workload.sizes, workload.load), workload.outside_theory()
    if policy != "nudge":
        reason = reason or "The theory is for plain Nudge."
    elif noise or estimates != "exact":
        reason = reason or "The theory is for exact sizes."
    goal = Target.parse(target or ("tail" if queue.theta and not reason else "p99"))

    if not reason:
        trials = [Trial(_by_theory(queue, goal, guaranteed), goal)]
    elif guaranteed:
        choice = Choice("nudge", *_guaranteed(queue))
        trial = Trial.simulated(run(choice, progress=progress), choice, goal)
        trials = [trial.noting(f"{reason} So the guarantee does not hold.")]
    else:
        pieces = draw(workload, workload.length(jobs, USUAL_JOBS), seed, noise, estimates)
        training, validation = replay_search.halves(pieces, workload.traffic())
        # Only the server's own queue keeps requests in order when their estimates drift.
        warm_up = len(training.traffic.sizes)
        by_server = functools.partial(run, warm_up=warm_up, progress=stage(progress, 0.4, 0.7))
        validate = by_server if estimates == "learned" else validation.compare
        trial = _by_replay(training, validate, policy, goal, guard, stage(progress, 0, 0.4))
        halved = f"{reason} So settings are chosen on one half of the jobs and judged on the other."
        trials = [trial.noting(halved)]
        if policy == "auto" and workload.trace:
            served = run(Choice("auto"), progress=stage(progress, 0.7, 1))
            notes = "This is `--policy auto` from a cold start.", *served.notes
            trials.insert(0, Trial.simulated(served, Choice("auto"), goal).noting(*notes))
    tuning = recommend(workload, trials, guard, any_policy=policy == "auto")
    if "demote_by" in tuning.tried and (fixed := trials[-1].run):
        longest = format_duration(fixed.policy("p99.99").value)
        tuning.notes.append(
            f"Demoted requests take up to about {longest}. With a --queue-timeout under that, "
            "some get 503."
        )
    if workload.trace and estimates == "exact" and not noise:
        tuning.notes.append(
            "This takes each size as known on arrival; --estimates learned does not."
        )
    return tuning


def missed_after(deadline: float | Literal["auto"] | None, patience: float) -> Target | None:
    """Return the goal of missing few requests, if there is a deadline or a client timeout."""
    if deadline == "auto" and patience == math.inf:
        raise InputError("--deadline auto learns from clients that disconnect: give --patience")
    limit = min(patience, deadline if isinstance(deadline, int | float) else math.inf)
    return Target("deadline", limit) if limit < math.inf else None


def usual_estimates(workload: Workload, guaranteed: bool, noise: float) -> Estimates:
    return "learned" if workload.trace and not (guaranteed or noise) else "exact"


def _by_replay(
    training: replay_search.ReplaySet,
    validate: Callable[[Choice], Comparison],
    policy: str,
    goal: Target,
    guard: bool,
    progress: Progress | None = None,
) -> Trial:
    """Choose settings on `training`, and try them on the requests that follow it."""
    guarded = policy == "auto" and guard
    choice = replay_search.best_choice(training, policy, goal, guarded, progress)
    comparison = validate(choice)
    trial = Trial.simulated(comparison, choice, goal, first=len(training.traffic.sizes))
    if choice.policy == "fcfs":
        return trial.as_fcfs("Each may make p50, p99 or p99.9 worse." if guarded else "")
    return trial


def _overloaded(workload: Workload) -> Trial:
    pieces = draw(workload, workload.length(None, 0), 0, 0.0, "exact")
    requests = replay_search.ReplaySet(replay_search.joined(pieces), workload.traffic())
    served = requests.compare(Choice("fcfs"))
    verdict = (
        f"At a load of {workload.load:.3g} work arrives faster than it is done. No policy fixes "
        f"that: it takes --slots {workload.slots_needed} or more. If that "
        "cannot be true, check --slots, --size-unit and --logged-slots. For client timeouts, "
        "give --patience."
    )
    return Trial.simulated(served, Choice("fcfs"), P99).as_fcfs(verdict)


def _by_theory(queue: Queue, goal: Target, guaranteed: bool) -> Tuning:
    if guaranteed:
        thresholds = _guaranteed(queue)
        return _with_proof(_computed(queue, thresholds, goal), queue, thresholds)
    if goal.kind == "tail" and queue.theta is None:
        raise InputError(f"{analysis.no_theta(queue)} Give a percentile as the --target.")
    return _computed(queue, best_thresholds(queue, goal), goal)


def _guaranteed(queue: Queue) -> Thresholds:
    if queue.theta is None:
        raise InputError(f"--guaranteed: {analysis.no_theta(queue)}")
    if thresholds := Guarantee(queue).construct():
        return thresholds
    raise InputError(
        "--guaranteed: the proof needs some jobs to be very small, and the smallest here takes "
        f"{queue.sizes.breaks[0]:.3g}s. Tune without it."
    )


def _computed(queue: Queue, thresholds: Thresholds, goal: Target) -> Tuning:
    fcfs, nudge = analysis.computed_figures(queue, thresholds)
    ratio = ratio_to_fcfs(queue, goal, FINE)(thresholds)
    verdict = f"Computed: {goal} {analysis.change(ratio)}."
    notes = [] if queue.theta else [analysis.no_theta(queue)]
    if queue.theta and (tir := queue.asym_tir(thresholds)) < -NEGLIGIBLE and ratio < 1:
        change = analysis.change(1 - tir)
        notes.append(f"In exchange, the far tail {change}. --target tail avoids that.")
    curve = analysis.computed_curve(queue, thresholds, 4 / 3 * fcfs["p999"])
    settings = Choice("nudge", *thresholds).settings()
    return Tuning("computed", verdict, settings, ratio, fcfs, nudge, curve, notes)


def _with_proof(tuning: Tuning, queue: Queue, thresholds: Thresholds) -> Tuning:
    if Guarantee(queue).conditions(thresholds).continuous_class_one:
        verdict = f"Proved: these thresholds beat FCFS at every t. {tuning.verdict}"
        return replace(tuning, basis="proved", verdict=verdict)
    note = (
        "Both conditions of the theorem hold, but it is proved only for continuous sizes of "
        "class I, which these are not."
    )
    return replace(tuning, notes=[*tuning.notes, note])
