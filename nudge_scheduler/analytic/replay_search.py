"""The settings that do best in simulation: chosen on one part of the data, judged on another."""

from collections.abc import Iterator

import numpy as np

from nudge_scheduler.analytic.simulation import Comparison, Jobs, Progress, Run, draw
from nudge_scheduler.analytic.tally import Tally
from nudge_scheduler.analytic.target import Target
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.policy.fitting import Choice, Traffic
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.units import rounded

_USUAL_JOBS = 1_000_000


class Trial:
    """Jobs held in memory, to be served again and again."""

    def __init__(self, jobs: Jobs, workload: Workload) -> None:
        self._jobs = jobs
        self._workload = workload
        self.traffic = Traffic(jobs.sizes, workload.load, workload.slots)
        self._fcfs = self._tally(Policy())

    def compare(self, choice: Choice) -> Comparison:
        policy = choice.fit()
        return Comparison(policy, len(self._jobs.sizes), self._fcfs, self._tally(policy))

    def _tally(self, policy: Policy) -> Tally:
        total = len(self._jobs.sizes)
        tally = Tally(total, self._workload.sizes.mean)
        tally.add(*Run(policy, self._workload.slots, total).feed(self._jobs))
        return tally


def halves(workload: Workload, jobs: int | None, seed: int, noise: float) -> tuple[Trial, Trial]:
    total = workload.length(jobs, 2 * _USUAL_JOBS)
    columns = [
        np.concatenate(pieces) for pieces in zip(*draw(workload, total, seed, noise), strict=True)
    ]
    parts = slice(0, total // 2), slice(total // 2, total)
    first, second = (Trial(Jobs(*(column[part] for column in columns)), workload) for part in parts)
    return first, second


def candidates(traffic: Traffic) -> Iterator[Choice]:
    mean = float(traffic.sizes.mean())
    for x1 in (mean * np.geomspace(1 / 8, 4, 11)).tolist():
        yield Choice("nudge", rounded(x1))
        yield Choice("nudge", rounded(x1), rounded(3 * x1))


def steadied(comparison: Comparison, target: Target) -> float:
    """The ratio to FCFS. A percentile is averaged with its neighbours, so as not to chase noise."""
    if target.kind != "percentile":
        return comparison.ratio(target).value
    shares = 1 - (1 - target.value) * np.geomspace(2 / 3, 1.5, 5)
    return float(
        np.mean([comparison.ratio(Target("percentile", max(s, 0.001))).value for s in shares])
    )


def best_choice(trial: Trial, target: Target, progress: Progress | None) -> Choice:
    choices, scores = list(candidates(trial.traffic)), []
    for choice in choices:
        scores.append(steadied(trial.compare(choice), target))
        if progress:
            progress(len(scores) / len(choices))
    return choices[int(np.argmin(scores))]
