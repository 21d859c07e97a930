"""Searches for settings by simulation.

They are chosen on one half of the requests and validated on the other, to avoid overfitting.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nudge_scheduler.analytic.simulation.comparison import Comparison, Progress
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.analytic.simulation.tally import Interval, Tally
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import GUARDED, MIN_TAIL_SAMPLES, Target
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.ranks import LONGEST_BOOST, USUAL_DEMOTION, Policy
from nudge_scheduler.units import rounded

_GAMMA_FACTORS = (4, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25, 0.18, 0.125, 0.08, 0.05, 0.025, 0.01)
# The grid is fine because a limit that is slightly too low does far worse.
_FRACTIONS_OF_FCFS = np.geomspace(0.15, 1, 20).tolist()
_RESOLUTION = 0.002  # The tally's bins cannot show a smaller relative difference.
FAR_WORSE = 1.25


class ReplaySet:
    """Requests kept in memory, so that many policies can be replayed on them."""

    def __init__(self, jobs: Jobs, traffic: Traffic) -> None:
        self._jobs = jobs
        self.traffic = replace(traffic, sizes=jobs.sizes)
        self._fcfs = self._tally(Policy())

    def compare(self, choice: Choice) -> Comparison:
        policy = choice.fit(self.traffic)
        return Comparison(policy, len(self._jobs.sizes), self._fcfs, self._tally(policy))

    def under_fcfs(self, target: Target) -> float:
        return self._fcfs.interval(target).value

    def _tally(self, policy: Policy) -> Tally:
        total = len(self._jobs.sizes)
        tally = Tally(total, self.traffic.mean)
        tally.add(*Run(policy, self.traffic.slots, total).feed(self._jobs))
        return tally


def joined(pieces: Iterable[Jobs]) -> Jobs:
    return Jobs(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def halves(pieces: Iterable[Jobs], traffic: Traffic) -> tuple[ReplaySet, ReplaySet]:
    columns = joined(pieces)
    middle = len(columns[0]) // 2
    parts = slice(middle), slice(middle, None)
    first, second = (ReplaySet(Jobs(*(c[part] for c in columns)), traffic) for part in parts)
    return first, second


def candidates(policy: str, traffic: Traffic) -> Iterator[Choice]:
    """Yield the configurations to try. `auto` tries every policy, with fewer thresholds."""
    spread = (0.25, 1, 2) if policy == "auto" else np.geomspace(1 / 8, 4, 11).tolist()
    thresholds = [rounded(traffic.mean * factor) for factor in spread]
    for name in ("nudge", "nudge-k", "nudge-m"):
        for x1 in thresholds if policy in (name, "auto") else ():
            if name == "nudge":
                yield Choice(name, x1)
                yield Choice(name, x1, rounded(3 * x1))
            else:
                best = Choice(name, x1).fit(traffic).parameters.k
                factors = (1, 4) if name == "nudge-m" else (1,)
                yield from (Choice(name, x1, k=int(best * factor)) for factor in factors)
    if policy in ("boost", "auto"):
        yield from _boosts(traffic, _GAMMA_FACTORS)


def demotion_candidates(requests: ReplaySet, target: Target) -> Iterator[Choice]:
    """Yield configurations that demote requests which are already too late.

    A percentile or deadline ignores how far a request overshoots, so it improves if those wait
    longer.
    """
    if target.kind == "deadline":
        limits = [target.value]
    elif target.kind == "percentile":
        limits = [rounded(requests.under_fcfs(target) * part) for part in _FRACTIONS_OF_FCFS]
    else:
        return
    mild = _boosts(requests.traffic, (1.5, 5))  # demotion does most of the work
    for limit in filter(None, limits):
        by = rounded(min(USUAL_DEMOTION * limit, requests.traffic.max_delay))
        yield from (replace(boost, demote_after=limit, demote_by=by) for boost in mild)


def _boosts(traffic: Traffic, factors: Iterable[float]) -> list[Choice]:
    """Return Boost configurations with these multiples of the gamma that theory gives."""
    theory = Choice("boost").fit(traffic).parameters.gamma or 1 / traffic.mean
    gammas = [rounded(theory * factor) for factor in factors]
    limits = [rounded(min(LONGEST_BOOST / gamma, traffic.max_delay)) for gamma in gammas]
    return [Choice("boost", gamma=g, max_boost=m) for g, m in zip(gammas, limits, strict=True)]


def best_choice(
    requests: ReplaySet,
    policy: str,
    target: Target,
    guarded: bool,
    progress: Progress | None = None,
) -> Choice:
    """Return the candidate with the best score, or FCFS if the guard rejects them all."""
    choices, best, lowest = list(candidates(policy, requests.traffic)), Choice("fcfs"), np.inf
    if not choices and policy != "fcfs":  # This policy has no parameters to search.
        choices = [Choice(policy)]
    if policy == "auto" and not guarded:
        choices += demotion_candidates(requests, target)
    for done, choice in enumerate(choices, 1):
        comparison = requests.compare(choice)
        score = _smoothed_score(comparison, target)
        if score < lowest and not (guarded and find_regression(comparison, conservative=True)):
            best, lowest = choice, score
        if progress:
            progress(done / len(choices))
    return best


def find_regression(
    comparison: Comparison, conservative: bool = False, by: float = _RESOLUTION
) -> Target | None:
    """Return a guarded percentile that is worse than under FCFS, if there is one.

    With `conservative`, one standard error is added to each ratio. If there are too few requests
    to measure a percentile, the highest measurable one is checked instead, and the percentile
    itself counts only if it is far worse.
    """
    for target in GUARDED:
        share = min(target.value, max(1 - MIN_TAIL_SAMPLES / comparison.jobs, 0.5))
        ratio = comparison.ratio(Target("percentile", share))
        if (_upper_estimate(ratio) if conservative else ratio.value) > 1 + by:
            return target
        if share < target.value and comparison.ratio(target).value > FAR_WORSE:
            return target
    return None


def clearly_improves(comparison: Comparison, target: Target) -> bool:
    return comparison.tells(target) and comparison.ratio(target).high < 1 - _RESOLUTION


def _upper_estimate(ratio: Interval) -> float:
    """Return the ratio plus about one standard error."""
    return (ratio.value + ratio.high) / 2


def _smoothed_score(comparison: Comparison, target: Target) -> float:
    return float(np.mean([_upper_estimate(comparison.ratio(t)) for t in target.with_neighbours()]))
