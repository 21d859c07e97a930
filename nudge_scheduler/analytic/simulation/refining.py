"""Replays a server's history under bolder and milder forms of `auto`, to find a better one."""

from collections.abc import Iterator

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.learning.automatic import Refinement, automatic
from nudge_scheduler.learning.comparison import PairedTimes, ResponseTimes
from nudge_scheduler.learning.controller import Objective, TuningRequest
from nudge_scheduler.learning.target import GUARDED, MEAN, Target
from nudge_scheduler.learning.traffic import WINDOW, Traffic
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.units import rounded

_GAINS = 0.0, 0.35, 0.6, 1.0, 1.5, 2.5, 5.0
_PARTS_OF_FCFS = np.geomspace(0.2, 1, 10).tolist()
_WEIGHT_OF_MEAN = 0.2
_WORTH_A_CHANGE = 0.015
_UNNOTICED, _TOLERATED = 0.005, 0.015


def refine(request: TuningRequest) -> tuple[Refinement, str]:
    """It changes only for what is better in both halves, or to undo harm. Also says why."""
    rows, slots, max_delay, objective, current, choice = request
    jobs = Jobs(*rows[rows[:, 0].argsort()].T.copy())
    jobs.arrivals[:] -= jobs.arrivals[0]
    load = float(jobs.sizes.sum()) / max(float(jobs.arrivals[-1]), 1e-9) / slots
    sample = slice(-2 * WINDOW, None)
    traffic = Traffic(jobs.sizes[sample], load, slots, max_delay, jobs.estimates[sample])
    fcfs = _served(jobs, Policy(), slots)
    trials: dict[Policy, list[PairedTimes]] = {}

    def pairs(refinement: Refinement) -> list[PairedTimes]:
        if (policy := automatic(traffic, refinement, choice.reserve)) not in trials:
            trials[policy] = list(map(PairedTimes, _served(jobs, policy, slots), fcfs))
        return trials[policy]

    def scores(refinement: Refinement) -> Floats:
        return np.array([_score(pair, objective.target) for pair in pairs(refinement)])

    def safe(refinement: Refinement) -> bool:
        """To go beyond the start takes a clean record in each half."""
        if refinement.gain > 1:
            excesses = (pair.excess(target) for pair in pairs(refinement) for target in guarded)
            return max(excesses, default=0) <= _UNNOTICED
        return not refinement.gain or not pairs(refinement)[0].regression(guarded, _UNNOTICED)

    guarded = GUARDED if objective.guard else ()
    harmful = pairs(current)[0].regression(guarded, _TOLERATED)
    bar = np.inf if harmful else scores(current) - _WORTH_A_CHANGE
    better = (
        c for c in _candidates(current, objective, fcfs[0]) if (scores(c) < bar).all() and safe(c)
    )
    best = min(better, key=lambda each: float(scores(each)[0]), default=current)
    whole = pairs(best)[0]
    shown = " and ".join(
        f"{t} is {whole.ratio(t):.2f}" for t in dict.fromkeys((objective.target, MEAN))
    )
    return best, f"In a replay of the last {whole.count:,} requests, {shown} of FCFS's."


def _served(jobs: Jobs, policy: Policy, slots: int) -> list[ResponseTimes]:
    """The whole, and each half."""
    _, responses = Run(policy, slots, len(jobs.sizes)).feed(jobs)
    return [ResponseTimes(times) for times in (responses, *np.array_split(responses, 2))]


def _candidates(
    current: Refinement, objective: Objective, fcfs: ResponseTimes
) -> Iterator[Refinement]:
    yield from (Refinement(gain, current.more_reserve) for gain in _GAINS)
    # Never more than at the start: the large would be near saturation, which a replay can miss.
    for step in (-1, 1):
        yield current._replace(more_reserve=min(current.more_reserve + step, 0))
    if not objective.guard and objective.target.kind != "mean":
        # A percentile or a deadline does not care how late the late are.
        limits = [objective.target.value]
        if objective.target.kind == "percentile":
            limits = [rounded(fcfs.figure(objective.target) * part) for part in _PARTS_OF_FCFS]
        yield from (Refinement(0.6, current.more_reserve, limit) for limit in limits)


def _score(pair: PairedTimes, target: Target) -> float:
    ratios = [pair.ratio(each) for each in target.with_neighbours()]
    return sum(ratios) / len(ratios) + _WEIGHT_OF_MEAN * pair.ratio(MEAN)
