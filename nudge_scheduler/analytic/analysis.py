"""Compares Nudge with FCFS at given thresholds, for `nudge analyze`.

Results are computed where the paper's model fits the workload, and simulated elsewhere.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from nudge_scheduler.analytic.simulation.comparison import (
    Comparison,
    Progress,
    jobs_to_show,
    simulate,
)
from nudge_scheduler.analytic.simulation.tally import Interval
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.analytic.theory.guarantee import Conditions, Guarantee
from nudge_scheduler.analytic.theory.inversion import Lattice
from nudge_scheduler.analytic.theory.variants import Variants, variants
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import HEADLINE, MIN_TAIL_SAMPLES, Target

Basis = Literal["proved", "computed", "simulated"]
Figures = dict[str, float]  # mean, p50, p99 and p999, in the sizes' unit

MEANINGFUL_DIFFERENCE = 0.03
VISIBLE_LOSS = 1.005  # A smaller ratio is printed as 1.00.
CLEARLY_WORSE = 1.05
UNCERTAIN = "Uncertain (see the warning about the log)."
_CURVE_POINTS = 200
_CURVE_LAST_QUANTILE = 0.9999


@dataclass(frozen=True)
class TailPoint:
    """The share of response times over `t` under each policy.

    `tir` is the tail improvement ratio, 1 - nudge / fcfs.
    """

    t: float
    fcfs: float
    nudge: float
    tir: float


@dataclass(frozen=True)
class Analysis:
    """The result of `analyze`.

    The optional fields describe the far tail, and are None where theory does not give it.
    """

    basis: Basis  # How the verdict was reached. A "proved" verdict has computed figures.
    verdict: str
    thresholds: Thresholds
    fcfs: Figures
    nudge: Figures
    tail: list[TailPoint]
    curve: list[TailPoint] = field(repr=False)
    notes: list[str]
    theta: float | None = None
    c_fcfs: float | None = None
    c_nudge: float | None = None
    asym_tir: float | None = None
    improves_everywhere: bool | None = None
    conditions: Conditions | None = None
    variants: Variants | None = None


def analyze(
    workload: Workload,
    x1: float | None = None,
    x2: float | None = None,
    x3: float = np.inf,
    *,
    at: Sequence[float] = (),
    progress: Progress | None = None,
) -> Analysis:
    """Compare Nudge with FCFS on a workload.

    `x1` defaults to the rule of thumb. `at` lists the times at which to report the tail, and
    defaults to FCFS's p50, p99 and p99.9.
    """
    workload.check_analysable()
    choice = Choice("nudge", x1, x2, x3)
    thresholds = Thresholds(*choice.fit(None if x1 else workload.traffic()).parameters[:3])
    queue = Queue(workload.sizes, workload.load)
    if reason := workload.outside_theory():
        comparison = simulate(workload, choice, progress=progress)
        analysis = _simulated(comparison, thresholds, at, [f"{reason} So the tails are simulated."])
        if workload.slots > 1:
            return analysis
        analysis.notes.append("theta* and the far tail are what Poisson arrivals would give.")
    else:
        analysis = _computed(queue, thresholds, at)
    if queue.theta is None:
        analysis.notes.append(no_theta(queue))
        return analysis
    tir = queue.asym_tir(thresholds)
    analysis = replace(
        analysis,
        theta=queue.theta,
        c_fcfs=queue.c_fcfs,
        c_nudge=queue.c_fcfs * (1 - tir),
        asym_tir=tir,
        variants=variants(queue, thresholds.x1),
    )
    return analysis if reason else _with_theorem_verdict(analysis, queue, tir)


def no_theta(queue: Queue) -> str:
    """Explain to the user why the queue has no decay rate theta*."""
    heavy = queue.sizes.decay == 0
    why = "The sizes are heavy-tailed" if heavy else "At this load the sizes' own tail dominates"
    return f"{why}, so there is no theta* and the far-tail results and the proofs do not apply."


def change(ratio: float) -> str:
    return f"{'falls' if ratio <= 1 else 'rises'} by {abs(1 - ratio) * 100:.2f}%"


def computed_figures(queue: Queue, thresholds: Thresholds) -> tuple[Figures, Figures]:
    fcfs, nudge = ({"mean": mean} for mean in queue.means(thresholds))
    for name, target in HEADLINE.items():
        if target.kind == "percentile":
            lattice = Lattice.reaching(queue, target.value)
            fcfs[name] = lattice.fcfs.quantile(target.value)
            nudge[name] = lattice.nudge(thresholds).quantile(target.value)
    return fcfs, nudge


def computed_point(queue: Queue, thresholds: Thresholds, t: float) -> TailPoint:
    lattice = Lattice(queue, 1.01 * t)
    tails, smear = lattice.tails(thresholds), lattice.smear(t)
    fcfs, nudge = tails.fcfs.at(t) + smear, tails.nudge.at(t) + smear
    # Where the tails themselves underflow, their ratio is still known.
    tir = 1 - nudge / fcfs if fcfs > 1e-300 else float(tails.tir[-1])
    return TailPoint(t, fcfs, nudge, tir)


def computed_curve(queue: Queue, thresholds: Thresholds, until: float) -> list[TailPoint]:
    tails = Lattice(queue, until).tails(thresholds)
    times = np.linspace(0, until, _CURVE_POINTS).tolist()
    shares = ((t, tails.fcfs.at(t), tails.nudge.at(t)) for t in times)
    return [TailPoint(t, fcfs, nudge, 1 - nudge / fcfs) for t, fcfs, nudge in shares]


def simulated_figures(side: Callable[[Target], Interval]) -> Figures:
    """`side` is the `fcfs`, `policy` or `direct` of a comparison."""
    return {name: side(target).value for name, target in HEADLINE.items()}


def losses_to_direct(comparison: Comparison) -> dict[Target, float]:
    """Return the headline figures that are worse than with no proxy, with their ratios."""
    ratios = {target: comparison.ratio_to_direct(target).value for target in HEADLINE.values()}
    return {target: ratio for target, ratio in ratios.items() if ratio >= VISIBLE_LOSS}


def direct_change(comparison: Comparison, target: Target) -> str:
    """Compare `target`, or the misses if they were counted, with no proxy."""
    if misses := comparison.misses:
        return (
            f"{misses['policy']:.1%} of requests are missed, and {misses['direct']:.1%} with no "
            "proxy."
        )
    ratio = comparison.ratio_to_direct(target)
    verdict = (
        f"Simulated on {comparison.jobs:,} requests, {target} is {ratio.value:.2f} times that "
        f"with no proxy ({ratio.low:.2f} to {ratio.high:.2f}, at 95% confidence)."
    )
    if comparison.jobs < jobs_to_show(target):
        verdict += " So few requests give only a rough figure."
    elif ratio.low < 1 < ratio.high:
        verdict += " That is too uncertain to count as a difference."
    return verdict


def direct_verdict(comparison: Comparison, target: Target) -> str:
    """Compare `target` with no proxy, and name every headline figure that is worse."""
    verdict = direct_change(comparison, target)
    if losses := losses_to_direct(comparison):
        listed = ", ".join(f"{each} ({times:.2f} times)" for each, times in losses.items())
        verdict += f" It is worse than no proxy at {listed}."
    return verdict


def simulated_point(comparison: Comparison, t: float) -> TailPoint:
    deadline = Target("deadline", t)
    fcfs, policy = comparison.fcfs(deadline).value, comparison.policy(deadline).value
    return TailPoint(t, fcfs, policy, 1 - policy / fcfs if fcfs else np.nan)


def simulated_curve(comparison: Comparison) -> list[TailPoint]:
    reach = min(_CURVE_LAST_QUANTILE, 1 - MIN_TAIL_SAMPLES / comparison.jobs)
    until = comparison.fcfs(Target("percentile", reach)).value
    return [simulated_point(comparison, t) for t in np.linspace(0, until, _CURVE_POINTS).tolist()]


def simulated_verdict(comparison: Comparison, target: Target) -> str:
    """Describe the change in `target`, or how many requests it would take to detect one."""
    if misses := comparison.misses:
        return (
            f"Simulated: {misses['policy']:.1%} of all {comparison.jobs:,} requests are missed, "
            f"and {misses['fcfs']:.1%} under FCFS."
        )
    ratio, jobs = comparison.ratio(target), comparison.jobs
    if ratio.low == ratio.high == 1 and jobs >= jobs_to_show(target):
        return f"Simulated on {jobs:,} jobs: {target} is the same as under FCFS."
    interval = f"(ratio to FCFS {ratio.low:.3f} to {ratio.high:.3f}, at 95% confidence)"
    if comparison.tells(target):
        return f"Simulated on {jobs:,} jobs: {target} {change(ratio.value)} {interval}."
    margin = min(ratio.high - ratio.value, 1.0)
    if margin < MEANINGFUL_DIFFERENCE and jobs >= jobs_to_show(target):
        return f"Simulated on {jobs:,} jobs: {target} is much the same as under FCFS {interval}."
    # The margin of error shrinks with the square root of the request count.
    sought = min(max(abs(1 - ratio.value), MEANINGFUL_DIFFERENCE), 0.2)
    needed = max(jobs * (2 * margin / sought) ** 2, 2 * jobs, 2 * jobs_to_show(target))
    return (
        f"This is too short to tell what happens to {target}: {jobs:,} requests were judged, and "
        f"it would take about {float(f'{needed:.2g}'):,.0f}, or {needed / jobs:,.0f} times as many."
    )


def _usual_times(fcfs: Figures) -> list[float]:
    return [fcfs["p50"], fcfs["p99"], fcfs["p999"]]


def _computed(queue: Queue, thresholds: Thresholds, at: Sequence[float]) -> Analysis:
    fcfs, nudge = computed_figures(queue, thresholds)
    tail = [computed_point(queue, thresholds, t) for t in at or _usual_times(fcfs)]
    curve = computed_curve(queue, thresholds, 4 / 3 * fcfs["p999"])
    verdict = f"Computed: p99 {change(nudge['p99'] / fcfs['p99'])}."
    return Analysis("computed", verdict, thresholds, fcfs, nudge, tail, curve, [])


def _simulated(
    comparison: Comparison, thresholds: Thresholds, at: Sequence[float], notes: list[str]
) -> Analysis:
    fcfs, nudge = simulated_figures(comparison.fcfs), simulated_figures(comparison.policy)
    tail = [simulated_point(comparison, t) for t in at or _usual_times(fcfs)]
    verdict = simulated_verdict(comparison, HEADLINE["p99"])
    curve = simulated_curve(comparison)
    return Analysis("simulated", verdict, thresholds, fcfs, nudge, tail, curve, notes)


def _with_theorem_verdict(analysis: Analysis, queue: Queue, tir: float) -> Analysis:
    guarantee = Guarantee(queue)
    conditions = guarantee.conditions(analysis.thresholds)
    proved = conditions.hold and conditions.continuous_class_one
    everywhere = proved or guarantee.improves_everywhere(analysis.thresholds)
    if proved:
        judgement = "Proved: Nudge beats FCFS at every t."
    elif everywhere:
        judgement = "Nudge beats FCFS at every t computed, though the theorem does not prove it."
    elif tir == 0:
        judgement = "No job is small, or none is large, so Nudge is FCFS here."
    else:
        judgement = "FCFS is better at some t; `nudge tune` finds other thresholds."
    return replace(
        analysis,
        basis="proved" if proved else "computed",
        verdict=f"{analysis.verdict} The far tail {change(1 - tir)}. {judgement}",
        improves_everywhere=everywhere,
        conditions=conditions,
    )
