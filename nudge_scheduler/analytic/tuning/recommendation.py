"""Decides what `nudge tune` recommends. The searches only propose trials.

The best trial is not always better than what the user has, so a trial must pass three tests:

1. It gains clearly over the baseline, which is no proxy if the cores are known, and else FCFS.
2. It loses nothing that is guarded to that baseline.
3. Nothing else in the report speaks against it: too few slots for the load, a warning about the
   log, or response times in the log itself that are better than those predicted.

If no trial passes, the recommendation is to keep what one has.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nudge_scheduler.analytic import analysis
from nudge_scheduler.analytic.analysis import CLEARLY_WORSE, MEANINGFUL_DIFFERENCE
from nudge_scheduler.analytic.simulation.comparison import Comparison, jobs_to_show
from nudge_scheduler.analytic.tuning.replay_search import (
    FAR_WORSE,
    clearly_improves,
    find_regression,
)
from nudge_scheduler.analytic.tuning.result import Trial, Tuning
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.learning.target import MEAN, MIN_TAIL_SAMPLES, P99, Target
from nudge_scheduler.units import format_duration

NEGLIGIBLE = 1e-5  # A computed ratio is exact to about this.
# Fixed settings cannot follow the traffic, so they must gain this much more than `auto`.
_MIN_GAIN_OVER_AUTO = 0.05
# The server's `auto` falls back by itself at a larger regression than this.
_AUTO_FALLBACK_REGRESSION = 0.05
# With this many requests, validation can be as conservative as the search.
_AMPLE_REQUESTS = 200_000


class _Standing(NamedTuple):
    """How a trial compares with its baseline."""

    trial: Trial
    gain: Target | None  # the figure that is clearly better
    losses: Sequence[Target] = ()  # Any of these rules the trial out.
    price: Sequence[Target] = ()  # losses that the user's flags allow
    noise: Sequence[Target] = ()  # figures that look worse, but perhaps by chance

    @property
    def wins(self) -> bool:
        return self.gain is not None and not self.losses


def recommend(
    workload: Workload, trials: Sequence[Trial], guard: bool = True, any_policy: bool = True
) -> Tuning:
    """Return the trial to run, or the advice to change nothing with the trial that shows why.

    With `guard`, the goal may not be bought with another figure. A user who names a policy, so
    that `any_policy` is false, accepts that policy's price in comparison with FCFS.
    """
    standings = [_standing(trial, guard, any_policy) for trial in trials]
    winners = [each for each in standings if each.wins]
    sound = [each for each in winners if not any(_objections(workload, each, guard))]
    direct = trials[0].tuning.direct is not None
    baseline = "running with no proxy" if direct else "a first-come queue"
    if winners:
        best = _preferred(sound or winners, guard)
    else:
        best = standings[0] if direct else _first_come(workload, standings[-1])
    tuning, objections = best.trial.tuning, list(_objections(workload, best, guard))

    if sound:
        reasons = list(_case_for(best, baseline))
    elif winners or _overloaded(workload, best.trial):
        reasons = objections
    else:
        reasons = [f"Nothing tried clearly beats {baseline}.", *_losses(best), *objections]
    others = [_also_tried(each) for each in standings if direct and each is not best]
    verdict = _verdict(best)
    return replace(
        tuning,
        verdict=f"{analysis.UNCERTAIN} {verdict}" if workload.doubt else verdict,
        # FCFS is the baseline itself, so it needs no gain, only the absence of objections.
        settings=tuning.settings if sound or not (direct or objections) else {},
        notes=[*tuning.notes, *others],
        keep=not sound,
        reason=" ".join(reasons),
        tried=dict(tuning.settings),
    )


def _standing(trial: Trial, guard: bool, any_policy: bool) -> _Standing:
    run, goal = trial.run, trial.goal
    if run is None:
        proved = trial.tuning.basis == "proved"
        return _Standing(trial, goal if proved or trial.tuning.ratio < 1 - NEGLIGIBLE else None)
    if run.misses:
        theirs = run.misses["direct" if run.has_direct else "fcfs"]
        gain = goal if _clearly_fewer(run.misses["policy"], theirs, run.jobs) else None
        # A deadline saves some requests by delaying others, which is what the user asked for.
        price = list(analysis.losses_to_direct(run)) if run.has_direct else []
        return _Standing(trial, gain, price=price)
    if run.has_direct:
        return _against_no_proxy(trial, run, guard)
    return _against_fcfs(trial, run, guard and any_policy)


def _aims(trial: Trial, ratio: float) -> list[Target]:
    """Return the figures at which a gain counts, given the goal's ratio to the baseline.

    A log often shows the mean long before it shows a percentile. That is enough for settings
    that go on learning, provided that the goal itself does not look worse.
    """
    return [trial.goal, MEAN] if trial.adapts and ratio < analysis.VISIBLE_LOSS else [trial.goal]


def _against_fcfs(trial: Trial, run: Comparison, guard: bool) -> _Standing:
    aims = _aims(trial, run.ratio(trial.goal).value)
    gain = next((aim for aim in aims if clearly_improves(run, aim)), None)
    if trial.adapts:
        regression = find_regression(run, by=_AUTO_FALLBACK_REGRESSION)
    else:
        regression = find_regression(run, conservative=run.jobs >= _AMPLE_REQUESTS)
    worse = [regression] if regression else []
    if guard or trial.adapts:
        return _Standing(trial, gain, losses=worse)
    return _Standing(trial, gain, price=worse)


def _against_no_proxy(trial: Trial, run: Comparison, guard: bool) -> _Standing:
    def gains(target: Target) -> bool:
        ratio = run.ratio_to_direct(target)
        # The simulation charges nothing for the extra hop, so a very small gain is none.
        clear = ratio.high < 1 and ratio.value <= 1 - MEANINGFUL_DIFFERENCE
        return clear and run.jobs >= jobs_to_show(target)

    def loses(target: Target) -> bool:
        ratio = run.ratio_to_direct(target)
        if target.kind == "percentile" and run.jobs * (1 - target.value) < MIN_TAIL_SAMPLES:
            return ratio.value > FAR_WORSE
        return ratio.low > 1 or ratio.value > CLEARLY_WORSE

    gain = next(filter(gains, _aims(trial, run.ratio_to_direct(trial.goal).value)), None)
    named = analysis.losses_to_direct(run)
    worse, noise = list(filter(loses, named)), [each for each in named if not loses(each)]
    if guard:
        return _Standing(trial, gain, losses=worse, noise=noise)
    return _Standing(trial, gain, price=worse, noise=noise)


def _clearly_fewer(share: float, than: float, count: int) -> bool:
    """Return whether two shares of `count` requests differ by two Poisson standard errors."""
    return (than - share) * count > 2 * math.sqrt(than * count)


def _overloaded(workload: Workload, trial: Trial) -> bool:
    """Return whether the limit alone makes a backlog. Missed requests would relieve it."""
    return workload.load >= 1 and not (trial.tuning.misses or trial.tuning.direct)


def _objections(workload: Workload, standing: _Standing, guard: bool) -> Iterator[str]:
    """Yield what speaks against a trial, however it compares with its baseline."""
    if _overloaded(workload, standing.trial):
        yield (
            f"--slots {workload.slots} cannot keep up with this work. Tune again with --cores, or "
            f"with --slots {workload.slots_needed} or more if the backends can run that many."
        )
        return
    if workload.doubt:
        yield "The figures are too uncertain to act on: see the warning about the log."
    if worse := list(_against_the_log(workload, standing, guard)):
        yield from worse
        if not standing.trial.tuning.direct:
            yield "Tune again with --cores to try --slots auto, which may do better."


def _against_the_log(workload: Workload, standing: _Standing, guard: bool) -> Iterator[str]:
    """Yield the predictions that are worse than what the same requests really got."""
    if workload.logged is None:
        return
    trial = standing.trial
    logged = workload.logged[trial.first :][: trial.run.jobs if trial.run else None]
    if misses := trial.tuning.misses:
        late = float((logged > trial.goal.value).mean())
        if _clearly_fewer(late, misses["policy"], len(logged)):
            yield (
                f"{misses['policy']:.1%} of requests would be missed, and only {late:.1%} took "
                f"over {format_duration(trial.goal.value)} in the log itself."
            )
        return
    figures = (
        (MEAN, trial.tuning.policy["mean"], logged.mean()),
        (P99, trial.tuning.policy["p99"], np.quantile(logged, P99.value, method="inverted_cdf")),
    )
    for target, predicted, real in figures:
        # A model is allowed some error, but not in the figure that is the reason to change.
        allowed = 1 if target == standing.gain else CLEARLY_WORSE
        if (guard or target in (trial.goal, standing.gain)) and predicted > allowed * real:
            yield (
                f"In the log itself, {target} was {format_duration(real)} for the requests that "
                f"were judged, and here it would be {format_duration(predicted)}."
            )


def _preferred(winners: Sequence[_Standing], guard: bool) -> _Standing:
    """Return the trial that is best at the goal. With `guard`, a lower price comes first."""

    def cost(standing: _Standing) -> tuple[int, float]:
        trial, run = standing.trial, standing.trial.run
        if not run or not run.has_direct:
            ratio = trial.tuning.ratio
        elif run.misses:
            ratio = run.misses["policy"] / run.misses["direct"]
        else:
            ratio = run.ratio_to_direct(trial.goal).value
        handicap = 0 if trial.adapts else _MIN_GAIN_OVER_AUTO
        return len(standing.price) if guard else 0, ratio + handicap

    return min(winners, key=cost)


def _first_come(workload: Workload, best: _Standing) -> _Standing:
    """Return FCFS in place of the best trial, whose evidence stays in the verdict."""
    trial, verdict = best.trial, best.trial.tuning.verdict
    if not _overloaded(workload, trial):
        if (policy := trial.tuning.settings["policy"]) != "fcfs":
            verdict = f"The best was {policy}. {verdict}"
        if best.gain and best.losses:
            verdict += f" But it may make {_listed(best.losses)} worse (see --no-guard)."
        verdict = f"Nothing tried clearly beats FCFS here. {verdict}".strip()
    return _Standing(trial.as_fcfs(verdict), None)


def _verdict(standing: _Standing) -> str:
    """Return the trial's verdict, led by the figure that gains if that is not the goal."""
    trial, gain = standing.trial, standing.gain
    if not trial.run or not gain or gain == trial.goal:
        return trial.tuning.verdict
    describe = analysis.direct_change if trial.run.has_direct else analysis.simulated_verdict
    return f"{describe(trial.run, gain)} {trial.tuning.verdict}"


def _case_for(standing: _Standing, baseline: str) -> Iterator[str]:
    yield f"These settings beat {baseline} at {standing.gain}."
    if standing.price:
        yield f"In exchange, {_listed(standing.price)} may be worse."
    if standing.noise:
        yield f"What they seem to lose at {_listed(standing.noise)} is within the noise."


def _losses(standing: _Standing) -> Iterator[str]:
    if standing.gain and standing.losses:
        yield (
            f"{_flags(standing.trial)} gains at {standing.gain}, but loses at "
            f"{_listed(standing.losses)}; --no-guard accepts that."
        )


def _also_tried(standing: _Standing) -> str:
    return " ".join(
        [f"Also tried: {_flags(standing.trial)}.", _verdict(standing), *_losses(standing)]
    )


def _flags(trial: Trial) -> str:
    return "--slots {slots} --policy {policy}".format_map(trial.tuning.settings)


def _listed(targets: Sequence[Target]) -> str:
    return " and ".join(map(str, targets))
