"""Simulates a policy and FCFS on the same requests, so that they can be compared precisely."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Estimates, on_arrival
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.analytic.simulation.server import Baseline, Server, Setup, no_proxy
from nudge_scheduler.analytic.simulation.tally import Interval, Tally
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import MIN_TAIL_SAMPLES, Target
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.policy.ranks import Policy

Progress = Callable[[float], None]
USUAL_JOBS = 2_000_000
USUAL_MAX_SLOTS = 256
USUAL_JOBS_LEARNING = 200_000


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
    misses: dict[str, float] | None = None  # shares of all arrivals, for each side
    # "count" is the number of tenants. "fcfs" and "policy" are the p90, over tenants, of each
    # tenant's worst response time.
    tenants: dict[str, float] | None = None
    _direct: Tally | None = None  # with no proxy; only if the backend's cores were given

    def fcfs(self, target: Target | str) -> Interval:
        return self._fcfs.interval(_measurable(target))

    def policy(self, target: Target | str) -> Interval:
        return self._policy.interval(_measurable(target))

    def ratio(self, target: Target | str) -> Interval:
        """Return the policy's figure divided by FCFS's.

        Both served the same requests, so this interval is much narrower than that of either
        figure.
        """
        return _ratio(self._policy, self._fcfs, target)

    @property
    def has_direct(self) -> bool:
        return self._direct is not None

    def direct(self, target: Target | str) -> Interval:
        """Return the figure with no proxy. This needs `cores` to have been given."""
        return self._direct_tally().interval(_measurable(target))

    def ratio_to_direct(self, target: Target | str) -> Interval:
        """Return the policy's figure divided by that with no proxy."""
        return _ratio(self._policy, self._direct_tally(), target)

    def _direct_tally(self) -> Tally:
        if self._direct is None:
            raise InputError("a comparison with no proxy needs --cores")
        return self._direct

    def tells(self, target: Target | str) -> bool:
        """Return whether the difference from FCFS is statistically significant."""
        ratio = self.ratio(target)
        return self.jobs >= jobs_to_show(_measurable(target)) and not ratio.low <= 1 <= ratio.high


def stage(progress: Progress | None, start: float, end: float) -> Progress:
    """Return the progress of a step that makes up the part of the whole from `start` to `end`."""
    return lambda share: progress(start + share * (end - start)) if progress else None


def _ratio(ours: Tally, theirs: Tally, target: Target | str) -> Interval:
    above, below = (each.figures(_measurable(target)) for each in (ours, theirs))
    if not below.all():
        return Interval(float(above[0] / below[0]) if below[0] else 1.0, 0.0, np.inf)
    return Interval.jackknife(above / below)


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
    cores: float | None = None,
    slots: int | Literal["auto"] | None = None,
    max_slots: int = USUAL_MAX_SLOTS,
) -> Comparison:
    """Simulate `choice` and FCFS on the same requests.

    Parameters that `choice` omits are fitted to the whole workload beforehand. With `auto`,
    `learned` estimates, a deadline, a client timeout or tenants, they are learned during the run
    instead, as in the server.

    `patience` is the client timeout: clients disconnect after it, and their response times are
    capped at it. The first `warm_up` requests are served and learned from, but not counted.

    With `cores`, the backend time-shares that many cores, and no proxy is simulated too. The
    workload's load is still for each of its slots, so give it as many slots as there are cores.
    `slots` is then the scheduler's limit or "auto". Under "auto", FCFS has the workload's slots.
    Each request is on the cores for the share of its size that the trace gives, or else all of it.
    """
    limit = min(patience, choice.deadline if isinstance(choice.deadline, int | float) else math.inf)
    if not patience > 0:
        raise InputError("--patience must be above 0")
    workload.check_analysable(any_load=limit < math.inf or bool(workload.trace))
    setup = _setup(slots or workload.slots, max_slots, cores, patience)
    if (choice.reserve or 0) >= setup.slots:
        raise InputError(f"--reserve must be under --slots, which is {setup.slots}")
    shares_cores = setup.auto_slots or setup.slots > setup.backend.speed.cores
    learning = choice.policy == "auto" or estimates == "learned" or limit < math.inf
    tenants = workload.trace.tenants if workload.trace else None
    learning |= shares_cores or bool(tenants)
    total = workload.length(jobs, USUAL_JOBS_LEARNING if learning or cores else USUAL_JOBS)
    if total < ENOUGH_SAMPLES or warm_up >= total:
        raise InputError(
            f"--jobs must be at least {ENOUGH_SAMPLES}, to estimate confidence intervals"
        )

    runs: dict[str, Run | Baseline | Server] = {}
    fcfs = setup._replace(slots=workload.slots) if setup.auto_slots else setup
    quick = patience == math.inf and not shares_cores
    runs["fcfs"] = (
        Run(Policy(), fcfs.slots, total) if quick else Baseline(fcfs, total, workload.trace)
    )
    ours: Run | Server
    if learning:
        ours = Server(workload, choice, total, estimates == "learned", setup)
    else:
        traffic = workload.traffic()
        traffic = replace(
            traffic, load=traffic.load * traffic.slots / setup.slots, slots=setup.slots
        )
        ours = Run(choice.fit(traffic), setup.slots, total)
    runs["policy"] = ours
    if cores:
        runs["direct"] = Baseline(no_proxy(setup), total, workload.trace)

    tallies = {side: Tally(total - warm_up, workload.sizes.mean) for side in runs}
    missed, done = dict.fromkeys(runs, 0), 0
    names, tenant_of = np.unique(np.array((tenants or ())[:total], object), return_inverse=True)
    worst = {side: np.zeros(len(names)) for side in runs}  # each tenant's longest response time
    for piece in on_arrival(workload, total, seed, noise, estimates):
        for side, run in runs.items():
            numbers, responses = run.feed(piece)
            if tenants:
                np.maximum.at(worst[side], tenant_of[numbers.astype(int)], responses)
            if warm_up:
                counted = numbers >= warm_up
                numbers, responses = numbers[counted] - warm_up, responses[counted]
            if limit < math.inf:
                missed[side] += int((responses > limit).sum())
                responses = responses.clip(max=patience)
            tallies[side].add(numbers, responses)
        done += len(piece.sizes)
        if progress:
            progress(done / total)
    total -= warm_up
    notes = ours.notes() if isinstance(ours, Server) else ()
    by_tenant = _by_tenant(worst, patience) if tenants else None
    misses = {side: count / total for side, count in missed.items()} if limit < math.inf else None
    direct = tallies.get("direct")
    return Comparison(
        ours.policy, total, tallies["fcfs"], tallies["policy"], notes, misses, by_tenant, direct
    )


def _by_tenant(worst: dict[str, Floats], patience: float) -> dict[str, float]:
    fcfs, ours = np.quantile(np.minimum([worst["fcfs"], worst["policy"]], patience), 0.9, axis=1)
    return {"count": len(worst["fcfs"]), "fcfs": float(fcfs), "policy": float(ours)}


def _setup(slots: int | str, max_slots: int, cores: float | None, client_timeout: float) -> Setup:
    if cores is not None and not 1 <= cores < math.inf:
        raise InputError(f"--cores must be at least 1, not {cores:g}")
    if slots == "auto" and not cores:
        raise InputError("--slots auto needs --cores, to say how the simulated backend behaves")
    hard = max_slots if slots == "auto" else slots
    if not isinstance(hard, int) or hard < 1:
        raise InputError(f"{'--max-slots' if slots == 'auto' else '--slots'} must be at least 1")
    return Setup(hard, slots == "auto", BackendModel(Speed(cores or math.inf)), client_timeout)
