"""Replays a server's recent requests under variations of `auto`, to find better parameters."""

from collections.abc import Iterator

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.learning.automatic import Refinement, automatic
from nudge_scheduler.learning.comparison import PairedTimes, ResponseTimes
from nudge_scheduler.learning.controller import Objective, TuningRequest
from nudge_scheduler.learning.target import GUARDED, MEAN, Target
from nudge_scheduler.learning.traffic import WINDOW, Traffic, busy_rate
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.units import rounded

_GAINS = 0.0, 0.35, 0.6, 1.0, 1.5, 2.5, 5.0
_FRACTIONS_OF_FCFS = np.geomspace(0.2, 1, 10).tolist()
_WEIGHT_OF_MEAN = 0.2
_MIN_IMPROVEMENT = 0.015
_NEGLIGIBLE, _TOLERATED = 0.005, 0.015  # sizes of a regression, relative to FCFS


def refine(request: TuningRequest) -> tuple[Refinement, str]:
    """Return the best refinement of `auto` for the recorded requests, and an explanation.

    1. Replay the requests under FCFS, the current refinement and each candidate.
    2. Keep the safe candidates that clearly beat the current one, overall and in each half of
       the requests. If the current one causes a regression, keep every safe candidate.
    3. Return the one with the lowest score, or the current one if none is left.
    """
    rows, slots, max_delay, objective, current, choice = request
    jobs = Jobs(*rows[rows[:, 0].argsort()].T.copy())
    jobs.arrivals[:] -= jobs.arrivals[0]
    load = float(jobs.sizes.sum()) / max(float(jobs.arrivals[-1]), 1e-9) / slots
    sample = slice(-2 * WINDOW, None)
    sizes, estimates = jobs.sizes[sample], jobs.estimates[sample]
    busy_load = busy_rate(jobs.arrivals) * float(jobs.sizes.mean()) / slots
    traffic = Traffic(sizes, load, slots, max_delay, estimates, busy_load=busy_load)
    fcfs = _served(jobs, Policy(), slots)
    trials: dict[Policy, list[PairedTimes]] = {}

    def pairs(refinement: Refinement) -> list[PairedTimes]:
        if (policy := automatic(traffic, refinement, choice.reserve)) not in trials:
            trials[policy] = list(map(PairedTimes, _served(jobs, policy, slots), fcfs))
        return trials[policy]

    def scores(refinement: Refinement) -> Floats:
        return np.array([_score(pair, objective.target) for pair in pairs(refinement)])

    def safe(refinement: Refinement) -> bool:
        """Check for regressions. A gain above the initial 1 must pass in each half too."""
        if refinement.gain > 1:
            excesses = (pair.excess(target) for pair in pairs(refinement) for target in guarded)
            return max(excesses, default=0) <= _NEGLIGIBLE
        return not refinement.gain or not pairs(refinement)[0].regression(guarded, _NEGLIGIBLE)

    guarded = GUARDED if objective.guard else ()
    regressed = pairs(current)[0].regression(guarded, _TOLERATED)
    score_to_beat = np.inf if regressed else scores(current) - _MIN_IMPROVEMENT
    candidates = _candidates(current, objective, fcfs[0])
    better = (c for c in candidates if (scores(c) < score_to_beat).all() and safe(c))
    best = min(better, key=lambda each: float(scores(each)[0]), default=current)
    whole = pairs(best)[0]
    targets = dict.fromkeys((objective.target, MEAN))
    shown = " and ".join(f"{t} is {whole.ratio(t):.2f}" for t in targets)
    return best, f"In a replay of the last {whole.count:,} requests, {shown} of FCFS's."


def _served(jobs: Jobs, policy: Policy, slots: int) -> list[ResponseTimes]:
    """Return the response times of all requests, of the first half and of the second half."""
    _, responses = Run(policy, slots, len(jobs.sizes)).feed(jobs)
    return [ResponseTimes(times) for times in (responses, *np.array_split(responses, 2))]


def _candidates(
    current: Refinement, objective: Objective, fcfs: ResponseTimes
) -> Iterator[Refinement]:
    yield from (Refinement(gain, current.more_reserve) for gain in _GAINS)
    # The reserve never exceeds its initial size. A larger one would bring the slots for large
    # requests close to saturation, which a replay can miss.
    for step in (-1, 1):
        yield current._replace(more_reserve=min(current.more_reserve + step, 0))
    if not objective.guard and objective.target.kind != "mean":
        # These targets ignore how far a request overshoots, so demotion can improve them.
        limits = [objective.target.value]
        if objective.target.kind == "percentile":
            limits = [rounded(fcfs.figure(objective.target) * part) for part in _FRACTIONS_OF_FCFS]
        yield from (Refinement(0.6, current.more_reserve, limit) for limit in limits)


def _score(pair: PairedTimes, target: Target) -> float:
    ratios = [pair.ratio(each) for each in target.with_neighbours()]
    return sum(ratios) / len(ratios) + _WEIGHT_OF_MEAN * pair.ratio(MEAN)
