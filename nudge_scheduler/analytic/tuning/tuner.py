"""Chooses settings for a workload and predicts their gain, for `nudge tune`."""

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
from nudge_scheduler.analytic.tuning import replay_search
from nudge_scheduler.analytic.tuning.threshold_search import best_thresholds, ratio_to_fcfs
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import MEAN, P99, Target
from nudge_scheduler.units import format_duration

_NEGLIGIBLE = 1e-5
# Only this much of a log is used by default, because learning is 100 times slower than replay.
MAX_LEARNED_REQUESTS = 200_000
_MIN_GAIN_OVER_AUTO = 0.05
# The server's `auto` falls back by itself at a larger regression than this.
_AUTO_FALLBACK_REGRESSION = 0.05
# With this many requests, validation can be as conservative as the search.
_AMPLE_REQUESTS = 200_000
_NO_GAIN_VERDICT = "Nothing tried clearly beats FCFS here, so the settings say fcfs."


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`: the recommended settings, and their figures beside FCFS's."""

    basis: Basis
    verdict: str
    settings: dict[str, str | float]  # keyed as in the TOML file
    ratio: float  # the target under these settings, divided by FCFS's
    fcfs: Figures
    policy: Figures
    curve: list[TailPoint] = field(repr=False)
    notes: list[str]
    misses: dict[str, float] | None = None  # as for a Comparison
    interval: tuple[float, float] | None = None  # of the ratio, at 95%, where it was simulated
    direct: Figures | None = None  # with no proxy, if the backend's cores were given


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
    """Find the settings that minimise `target` for a workload.

    Plain Nudge is tuned by theory where the paper's model fits. Otherwise settings are chosen by
    replaying one half of the requests, and validated on the other half.

    `target` defaults to the far tail where theory gives it, because in all of the paper's cases
    thresholds that gain there gain at every t. Elsewhere it defaults to p99. With a `deadline`
    or a client timeout (`patience`), the target is the share of requests that are missed.

    `guaranteed` returns thresholds proved to beat FCFS at every t, instead of the best ones.
    Under `auto`, `guard` rejects settings that make p50, p99 or p99.9 worse than under FCFS.
    `estimates` defaults to `learned` for a trace, unless `guaranteed` or `noise` is given.
    """
    estimates = estimates or usual_estimates(workload, guaranteed, noise)
    if workload.trace and estimates == "learned":
        jobs = jobs or MAX_LEARNED_REQUESTS
    run = functools.partial(
        simulate, workload, jobs=jobs, seed=seed, noise=noise, estimates=estimates
    )
    if patience < math.inf or deadline not in (None, math.inf):
        if target or guaranteed:
            raise InputError(
                "--deadline and --patience aim at misses: drop --target and --guaranteed"
            )
        if deadline == "auto" and patience == math.inf:
            raise InputError("--deadline auto learns from clients that disconnect: give --patience")
        trial = functools.partial(run, patience=patience, progress=progress)
        return _fewest_misses(trial, Choice(policy, deadline=deadline or "auto"))
    workload.check_analysable(any_load=bool(workload.trace))
    Choice(policy)  # This rejects an unknown policy.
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
        tuning = as_tuning(run(choice, progress=progress), choice, goal)
        tuning.notes.append(f"{reason} So the guarantee does not hold.")
    else:
        pieces = draw(workload, workload.length(jobs, USUAL_JOBS), seed, noise, estimates)
        training, validation = replay_search.halves(pieces, workload.traffic())
        # Only the server's own queue keeps requests in order when their estimates drift.
        by_server = functools.partial(run, warm_up=len(training.traffic.sizes))
        validate = by_server if estimates == "learned" else validation.compare
        tuning = _by_replay(training, validate, policy, goal, guard, progress)
        tuning.notes.append(
            f"{reason} So settings are chosen on one half of the jobs and judged on the other."
        )
        if policy == "auto" and workload.trace:
            tuning = _auto_or_fixed(run(Choice("auto")), goal, tuning)
    if workload.trace and estimates == "exact" and not noise:
        tuning.notes.append(
            "This takes each size as known on arrival; --estimates learned does not."
        )
    return tuning


def usual_estimates(workload: Workload, guaranteed: bool, noise: float) -> Estimates:
    return "learned" if workload.trace and not (guaranteed or noise) else "exact"


def _by_replay(
    training: replay_search.ReplaySet,
    validate: Callable[[Choice], Comparison],
    policy: str,
    goal: Target,
    guard: bool,
    progress: Progress | None = None,
) -> Tuning:
    """Choose settings on `training`, and fall back to FCFS unless they validate.

    They must clearly improve the goal and, under a guarded `auto`, cause no regression.
    """
    strict = policy == "auto"
    choice = replay_search.best_choice(training, policy, goal, strict and guard, progress)
    comparison = validate(choice)
    tuning = as_tuning(comparison, choice, goal)
    evidence = f"The best was {choice.policy}. {tuning.verdict}"
    if choice.policy == "fcfs":
        return _as_fcfs(tuning, "Each may make p50, p99 or p99.9 worse." if strict else "")
    if not replay_search.clearly_improves(comparison, goal):
        return _as_fcfs(tuning, evidence)
    ample = comparison.jobs >= _AMPLE_REQUESTS
    if regression := replay_search.find_regression(comparison, conservative=ample):
        if strict and guard:
            warning = f"But it may make {regression} worse (see --no-guard)."
            return _as_fcfs(tuning, f"{evidence} {warning}")
        tuning.notes.append(f"In exchange, {regression} may be worse than under FCFS.")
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
    tuning = replace(as_tuning(comparison, choice, P99), notes=list(comparison.notes))
    if fcfs - ours <= 2 * math.sqrt(fcfs):
        as_under_fcfs = dict.fromkeys(misses, misses["fcfs"])
        return replace(_as_fcfs(tuning, tuning.verdict), misses=as_under_fcfs)
    return replace(tuning, ratio=ours / fcfs, misses=misses, interval=None)


def _auto_or_fixed(run: Comparison, goal: Target, fixed: Tuning) -> Tuning:
    """Recommend `auto`, which adapts to the traffic, if it gains without a regression.

    The fixed settings are kept if they are clearly better.
    """
    gained = next((t for t in (goal, MEAN) if replay_search.clearly_improves(run, t)), None)
    falls_back = replay_search.find_regression(run, by=_AUTO_FALLBACK_REGRESSION)
    if falls_back or not gained:
        return fixed
    if fixed.ratio < min(run.ratio(goal).value, 1) - _MIN_GAIN_OVER_AUTO:
        return fixed
    tuning = as_tuning(run, Choice("auto"), goal)
    if gained != goal:
        on_the_mean = analysis.simulated_verdict(run, MEAN)
        tuning = replace(tuning, verdict=f"{on_the_mean} {tuning.verdict}")
    return replace(tuning, notes=["This is `--policy auto` from a cold start.", *run.notes])


def _overloaded(workload: Workload) -> Tuning:
    pieces = draw(workload, workload.length(None, 0), 0, 0.0, "exact")
    requests = replay_search.ReplaySet(replay_search.joined(pieces), workload.traffic())
    served = requests.compare(Choice("fcfs"))
    verdict = (
        f"At a load of {workload.load:.3g} work arrives faster than it is done. No policy fixes "
        f"that: it takes --slots {math.floor(workload.load * workload.slots) + 1} or more. If that "
        "cannot be true, check --slots, --size-unit and --logged-slots. For client timeouts, "
        "give --patience."
    )
    return replace(_as_fcfs(as_tuning(served, Choice("fcfs"), P99), ""), verdict=verdict)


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


def as_tuning(comparison: Comparison, choice: Choice, goal: Target) -> Tuning:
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
        verdict=f"{_NO_GAIN_VERDICT} {evidence}".strip(),
        settings=Choice("fcfs").settings(),
        ratio=1.0,
        interval=None,
        policy=tuning.fcfs,
        curve=[replace(point, nudge=point.fcfs, tir=0.0) for point in tuning.curve],
    )
