"""From a workload to settings, and what they will gain."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

from nudge_scheduler.analytic import analysis
from nudge_scheduler.analytic.analysis import Basis, Figures, TailPoint
from nudge_scheduler.analytic.simulation.comparison import (
    USUAL_JOBS,
    Comparison,
    Progress,
    simulate,
)
from nudge_scheduler.analytic.simulation.estimates import Estimates, draw
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.theory.guarantee import Guarantee
from nudge_scheduler.analytic.theory.inversion import FINE
from nudge_scheduler.analytic.tuning.replay_search import (
    Trial,
    best_choice,
    halves,
    harms,
    joined,
    stands_out,
)
from nudge_scheduler.analytic.tuning.threshold_search import best_thresholds, ratio_to_fcfs
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import MEAN, P99, Target
from nudge_scheduler.units import format_duration

_NEGLIGIBLE = 1e-5
LEARNED_FROM = 200_000  # of a log, at most: learning is a hundred times slower than replay
_WORTH_THE_SETTINGS = 0.05
_WATCHED = 0.05  # the server's auto falls back by itself at more harm than this
_AMPLE = 200_000  # jobs, with which the held-out half can afford to be as wary as the first
_NOTHING = "Nothing tried clearly beats FCFS here, so the settings say fcfs."


@dataclass(frozen=True)
class Tuning:
    basis: Basis
    verdict: str
    settings: dict[str, str | float]  # keyed as in the TOML file
    ratio: float  # the target under these settings, to FCFS's
    fcfs: Figures
    policy: Figures
    curve: list[TailPoint] = field(repr=False)
    notes: list[str]
    misses: dict[str, float] | None = None  # as for a Comparison
    interval: tuple[float, float] | None = None  # of the ratio, at 95%, where it was simulated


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
    """`guaranteed` gives thresholds proved to beat FCFS at every t, in place of the best ones.

    Under `auto`, `guard` rules out whatever makes p50, p99 or p99.9 worse than under FCFS.

    The default target is the far tail where theory knows it, since thresholds that gain there
    gain at every t too, in all of the paper's cases. Elsewhere it is p99. With a `deadline`, or
    clients of limited `patience`, it is the share of requests that are missed.

    For a trace, `estimates` is what the server would learn, unless `guaranteed` or given `noise`.
    """
    estimates = estimates or usual_estimates(workload, guaranteed, noise)
    if workload.trace and estimates == "learned":
        jobs = jobs or LEARNED_FROM
    if patience < math.inf or deadline not in (None, math.inf):
        if target or guaranteed:
            raise InputError(
                "--deadline and --patience aim at misses: drop --target and --guaranteed"
            )
        if deadline == "auto" and patience == math.inf:
            raise InputError("--deadline auto learns from clients that hang up: give --patience")
        trial = functools.partial(
            simulate,
            workload,
            jobs=jobs,
            seed=seed,
            noise=noise,
            estimates=estimates,
            patience=patience,
            progress=progress,
        )
        return _fewest_misses(trial, Choice(policy, deadline=deadline or "auto"))
    workload.check_analysable(any_load=bool(workload.trace))
    Choice(policy)
    if workload.load >= 1:
        return _overloaded(workload)
    if guaranteed and policy != "nudge":
        raise InputError("--guaranteed is proved only for --policy nudge")
    queue, reason = Queue(workload.sizes, workload.load), workload.outside_theory()
    if policy != "nudge":
        reason = reason or "The theory is for plain Nudge."
    elif noise or estimates != "exact":
        reason = reason or "The theory is for exact sizes."
    goal = Target.parse(target or ("tail" if queue.theta and not reason else "p99"))

    if not reason:
        tuning = _by_theory(queue, goal, guaranteed)
    elif guaranteed:
        choice = Choice("nudge", *_guaranteed(queue))
        comparison = simulate(
            workload,
            choice,
            jobs=jobs,
            seed=seed,
            noise=noise,
            estimates=estimates,
            progress=progress,
        )
        tuning = _simulated(comparison, choice, goal)
        tuning.notes.append(f"{reason} So the guarantee does not hold.")
    else:
        pieces = draw(workload, workload.length(jobs, USUAL_JOBS), seed, noise, estimates)
        choosing, judging = halves(pieces, workload.traffic())
        served = functools.partial(
            simulate, workload, jobs=jobs, seed=seed, noise=noise, estimates=estimates
        )
        # Only the server's own line keeps requests in order when their estimates drift.
        by_server = functools.partial(served, warm_up=len(choosing.traffic.sizes))
        judge = by_server if estimates == "learned" else judging.compare
        tuning = by_replay(choosing, judge, policy, goal, guard, progress)
        tuning.notes.append(
            f"{reason} So settings are chosen on one half of the jobs and judged on the other."
        )
        if policy == "auto" and workload.trace:
            tuning = _left_to_the_server(served(Choice("auto")), goal, tuning)
    if workload.trace and estimates == "exact" and not noise:
        tuning.notes.append(
            "This takes each size as known on arrival; --estimates learned does not."
        )
    return tuning


def usual_estimates(workload: Workload, guaranteed: bool, noise: float) -> Estimates:
    return "learned" if workload.trace and not (guaranteed or noise) else "exact"


def by_replay(
    choosing: Trial,
    judge: Callable[[Choice], Comparison],
    policy: str,
    goal: Target,
    guard: bool,
    progress: Progress | None = None,
) -> Tuning:
    """It must gain clearly. Under `auto`, if guarded, it must also harm nothing."""
    strict = policy == "auto"
    choice = best_choice(choosing, policy, goal, strict and guard, progress)
    comparison = judge(choice)
    tuning = _simulated(comparison, choice, goal)
    evidence = f"The best was {choice.policy}. {tuning.verdict}"
    if choice.policy == "fcfs":
        return _as_fcfs(tuning, "Each may make p50, p99 or p99.9 worse." if strict else "")
    if not stands_out(comparison, goal):
        return _as_fcfs(tuning, evidence)
    if regression := harms(comparison, wary=comparison.jobs >= _AMPLE):
        if strict and guard:
            return _as_fcfs(
                tuning, f"{evidence} But it may make {regression} worse (see --no-guard)."
            )
        tuning.notes.append(f"The price: {regression} may be worse than under FCFS.")
    if choice.demote_by:
        longest = format_duration(comparison.policy("p99.99").value)
        tuning.notes.append(
            f"Demoted requests take up to about {longest}. With a --queue-timeout under that, "
            "some get 503."
        )
    return tuning


def _fewest_misses(run: Callable[[Choice], Comparison], choice: Choice) -> Tuning:
    comparison = run(choice)
    misses = comparison.misses
    assert misses
    ours, fcfs = (misses[side] * comparison.jobs for side in ("policy", "fcfs"))
    tuning = replace(_simulated(comparison, choice, P99), notes=list(comparison.notes))
    if fcfs - ours <= 2 * math.sqrt(fcfs):
        return replace(
            _as_fcfs(tuning, tuning.verdict), misses=dict.fromkeys(misses, misses["fcfs"])
        )
    return replace(tuning, ratio=ours / fcfs, misses=misses, interval=None)


def _left_to_the_server(run: Comparison, goal: Target, fixed: Tuning) -> Tuning:
    """The server's own auto follows the traffic, so fixed settings must be clearly better."""
    gained = next((target for target in (goal, MEAN) if stands_out(run, target)), None)
    if (
        harms(run, by=_WATCHED)
        or not gained
        or fixed.ratio < min(run.ratio(goal).value, 1) - _WORTH_THE_SETTINGS
    ):
        return fixed
    tuning = _simulated(run, Choice("auto"), goal)
    if gained != goal:
        tuning = replace(
            tuning, verdict=f"{analysis.simulated_verdict(run, MEAN)} {tuning.verdict}"
        )
    return replace(tuning, notes=["This is `--policy auto` from a cold start.", *run.notes])


def _overloaded(workload: Workload) -> Tuning:
    pieces = draw(workload, workload.length(None, 0), 0, 0.0, "exact")
    served = Trial(joined(pieces), workload.traffic()).compare(Choice("fcfs"))
    verdict = (
        f"At a load of {workload.load:.3g} work arrives faster than it is done, and no order mends "
        f"that: it takes --slots {math.floor(workload.load * workload.slots) + 1} or more. If that "
        "cannot be true, check --slots, --size-unit and --logged-slots. For clients that hang up, "
        "give --patience."
    )
    return replace(_as_fcfs(_simulated(served, Choice("fcfs"), P99), ""), verdict=verdict)


def _by_theory(queue: Queue, goal: Target, guaranteed: bool) -> Tuning:
    if guaranteed:
        thresholds = _guaranteed(queue)
        return _with_proof(_computed(queue, thresholds, goal), queue, thresholds)
    if goal.kind == "tail" and queue.theta is None:
        raise InputError(f"{analysis.no_theta(queue)} Give a percentile as the --target.")
    tuning = _computed(queue, best_thresholds(queue, goal), goal)
    return tuning if tuning.ratio < 1 - _NEGLIGIBLE else _as_fcfs(tuning, "Computed.")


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
    if queue.theta and (tir := queue.asym_tir(thresholds)) < -_NEGLIGIBLE and ratio < 1:
        notes.append(
            f"The price: the far tail {analysis.change(1 - tir)}. --target tail avoids that."
        )
    curve = analysis.computed_curve(queue, thresholds, 4 / 3 * fcfs["p999"])
    return Tuning(
        "computed",
        verdict,
        Choice("nudge", *thresholds).settings(),
        ratio,
        fcfs,
        nudge,
        curve,
        notes,
    )


def _with_proof(tuning: Tuning, queue: Queue, thresholds: Thresholds) -> Tuning:
    if Guarantee(queue).conditions(thresholds).continuous_class_one:
        verdict = f"Proved: these thresholds beat FCFS at every t. {tuning.verdict}"
        return replace(tuning, basis="proved", verdict=verdict)
    note = (
        "Both conditions of the theorem hold, but it is proved only for continuous sizes of "
        "class I, which these are not."
    )
    return replace(tuning, notes=[*tuning.notes, note])


def _simulated(comparison: Comparison, choice: Choice, goal: Target) -> Tuning:
    return Tuning(
        "simulated",
        analysis.simulated_verdict(comparison, goal),
        choice.settings(),
        comparison.ratio(goal).value,
        *analysis.simulated_figures(comparison),
        analysis.simulated_curve(comparison),
        [],
        interval=comparison.ratio(goal)[1:],
    )


def _as_fcfs(tuning: Tuning, evidence: str) -> Tuning:
    return replace(
        tuning,
        verdict=f"{_NOTHING} {evidence}".strip(),
        settings=Choice("fcfs").settings(),
        ratio=1.0,
        interval=None,
        policy=tuning.fcfs,
        curve=[replace(point, nudge=point.fcfs, tir=0.0) for point in tuning.curve],
    )
