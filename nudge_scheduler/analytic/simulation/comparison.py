"""Simulates a policy and FCFS on the same requests, so that they can be compared precisely."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nudge_scheduler.analytic.simulation.estimates import Estimates, on_arrival
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.analytic.simulation.server import Baseline, Server, Setup
from nudge_scheduler.analytic.simulation.tally import Interval, Tally
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import MIN_TAIL_SAMPLES, Target
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES
from nudge_scheduler.policy.ranks import Policy

Progress = Callable[[float], None]
USUAL_JOBS = 2_000_000
_USUAL_JOBS_LEARNING = 200_000


@dataclass(frozen=True)
class Comparison:
    """The response times of a policy and of FCFS on the same requests.

    Methods take a target, such as `p99`, `mean` or a deadline.
    """

    settings: Policy
    jobs: int
    _fcfs: Tally
    _policy: Tally
    notes: tuple[str, ...] = ()  # What the simulated server learned during the run.
    misses: dict[str, float] | None = None  # shares of all arrivals, for "fcfs" and "policy"
    # "count" is the number of tenants. "fcfs" and "policy" are the p90, over tenants, of each
    # tenant's worst response time.
    tenants: dict[str, float] | None = None

    def fcfs(self, target: Target | str) -> Interval:
        return self._fcfs.interval(_measurable(target))

    def policy(self, target: Target | str) -> Interval:
        return self._policy.interval(_measurable(target))

    def ratio(self, target: Target | str) -> Interval:
        """Return the policy's figure divided by FCFS's.

        Both served the same requests, so this interval is much narrower than that of either
        figure.
        """
        ours, theirs = (t.figures(_measurable(target)) for t in (self._policy, self._fcfs))
        if not theirs.all():
            return Interval(float(ours[0] / theirs[0]) if theirs[0] else 1.0, 0.0, np.inf)
        return Interval.jackknife(ours / theirs)

    def tells(self, target: Target | str) -> bool:
        """Return whether the difference from FCFS is statistically significant."""
        ratio = self.ratio(target)
        return self.jobs >= jobs_to_show(_measurable(target)) and not ratio.low <= 1 <= ratio.high


def jobs_to_show(target: Target) -> int:
    """Return the fewest requests that give enough tail samples for a reliable interval."""
    return round(MIN_TAIL_SAMPLES / 2 / (1 - target.value)) if target.kind == "percentile" else 0


def _measurable(target: Target | str) -> Target:
    target = Target.parse(target) if isinstance(target, str) else target
    if target.kind == "tail":
        raise InputError(
            "the far tail is a limit, known only for --policy nudge on one slot, with Poisson "
            "arrivals and exact, light-tailed sizes; give a percentile such as --target p99.9"
        )
    return target


def simulate(
    workload: Workload,
    choice: Choice,
    *,
    jobs: int | None = None,
    seed: int = 0,
    noise: float = 0.0,
    estimates: Estimates = "exact",
    patience: float = math.inf,
    progress: Progress | None = None,
    warm_up: int = 0,
) -> Comparison:
    """Simulate `choice` and FCFS on the same requests.

    Parameters that `choice` omits are fitted to the whole workload beforehand. With `auto`,
    `learned` estimates, a deadline, a client timeout or tenants, they are learned during the run
    instead, as in the server.

    `patience` is the client timeout: clients disconnect after it, and their response times are
    capped at it. The first `warm_up` requests are served and learned from, but not counted.
    """
    limit = min(patience, choice.deadline if isinstance(choice.deadline, int | float) else math.inf)
    if not patience > 0:
        raise InputError("--patience must be above 0")
    workload.check_analysable(any_load=limit < math.inf)
    if (choice.reserve or 0) >= workload.slots:
        raise InputError(f"--reserve must be under --slots, which is {workload.slots}")
    learning = choice.policy == "auto" or estimates == "learned" or limit < math.inf
    learning |= bool(workload.trace and workload.trace.tenants)
    total = workload.length(jobs, _USUAL_JOBS_LEARNING if learning else USUAL_JOBS)
    if total < ENOUGH_SAMPLES or warm_up >= total:
        raise InputError(f"--jobs must be at least {ENOUGH_SAMPLES}, to make batches of")
    ours: Run | Server
    if learning:
        ours = Server(
            workload,
            choice,
            total,
            estimates == "learned",
            Setup(workload.slots, client_timeout=patience),
        )
    else:
        ours = Run(choice.fit(workload.traffic()), workload.slots, total)
    slots, missed = workload.slots, {"fcfs": 0, "policy": 0}
    runs = (
        Baseline(Setup(slots, client_timeout=patience), total)
        if patience < math.inf
        else Run(Policy(), slots, total),
        ours,
    )
    fcfs, policy = tallies = [Tally(total - warm_up, workload.sizes.mean) for _ in runs]
    done = 0
    for piece in on_arrival(workload, total, seed, noise, estimates):
        for side, run, tally in zip(missed, runs, tallies, strict=True):
            numbers, responses = run.feed(piece)
            if warm_up:
                numbers, responses = (
                    numbers[numbers >= warm_up] - warm_up,
                    responses[numbers >= warm_up],
                )
            if limit < math.inf:
                missed[side] += int((responses > limit).sum())
                responses = responses.clip(max=patience)
            tally.add(numbers, responses)
        done += len(piece.sizes)
        if progress:
            progress(done / total)
    total -= warm_up
    notes, tenants = (ours.notes(), ours.tenants()) if isinstance(ours, Server) else ((), None)
    misses = {side: count / total for side, count in missed.items()} if limit < math.inf else None
    return Comparison(ours.policy, total, fcfs, policy, notes, misses, tenants)
