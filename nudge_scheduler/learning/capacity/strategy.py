"""Chooses how tightly to limit the machines that time-share, by replaying recent requests."""

import math
from collections.abc import Generator, Mapping
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.automatic import trust_in_estimates
from nudge_scheduler.learning.backend_model import BackendModel
from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.replay import replay
from nudge_scheduler.learning.target import MEAN, P50, P90, P99, P999, Target
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.ranks import LONGEST_BOOST, Policy

_UNLIMITED = 10**9
_TOLERANCE, _GENEROUS_MARGIN = 0.02, 0.1  # in the ratio to no proxy
_NOISE, _MANY = 1.0, 200  # A percentile with fewer requests beyond it than this is noisy.
_WORTH_LIMITING = 0.01  # A smaller gain is not worth the risk of a limit.
_LEAST_GAIN_IN_MEAN = 0.03  # A gain in the tail alone is usually chance.
_WORTH_A_CHANGE = 0.02


class Strategy(NamedTuple):
    """How the machines that time-share or batch are limited."""

    width: float = math.inf  # slots for each core; infinity leaves them unlimited
    passing: bool = False  # whether small requests may run beside larger ones


OPEN = Strategy()
# When clients time out, a limit makes requests wait here, where deadlines can order them.
TIMELY = Strategy(1.5, passing=True)
# These three are for overload.
TIGHT = Strategy(1.5)  # Requests wait in the queue, where deadlines and fair shares apply.
EXPLORING = Strategy(1.0, passing=True)  # The lower concurrency shows how many cores there are.
WIDE = Strategy(16.0, passing=True)  # This is as fast as no limit, but bounds the pile-up.


def passing_order(traffic: Traffic) -> Policy:
    """Return Boost with a reach so long that it is nearly shortest-first, yet starves nobody.

    The reach grows with the size of the request that an arrival typically finds running. If the
    estimates say nothing about sizes, Boost would only shuffle requests, so FCFS is used.
    """
    found_running = float((traffic.sizes**2).mean()) / traffic.mean
    reach = min(
        12 * max(8 * traffic.mean, 2 * found_running) / traffic.slots, traffic.max_delay / 5
    )
    parameters = traffic.basis()._replace(
        x1=traffic.mean,
        x2=traffic.mean,
        gamma=1 / reach,
        max_boost=min(LONGEST_BOOST * reach, traffic.max_delay),
        typical_size=traffic.mean,
    )
    return Policy("boost" if trust_in_estimates(traffic) else "fcfs", parameters)


class Scenario(NamedTuple):
    """Recent requests and the machines that served them, under one guess at the machines' speed."""

    rows: Floats
    backends: Mapping[str, BackendModel]

    def times(self, policy: Policy) -> Generator[None, None, Floats]:
        yield from replay(
            self.rows, _UNLIMITED, policy, times := np.empty(len(self.rows)), self.backends
        )
        return times


def choose(
    likely: Scenario,
    generous: Scenario | None,
    policies: Mapping[Strategy, Policy],
    current: Strategy,
    target: Target,
) -> Generator[None, None, tuple[Strategy, PairedTimes | None]]:
    """Return the best strategy that is safe, with its times beside those with no proxy.

    A limit does the most harm if the machines have more cores than estimated, so a strategy must
    also be nearly safe in the `generous` scenario. This yields often, so that a server can go on.
    """
    direct, ranked = (yield from likely.times(Policy())), []
    best = math.inf
    finished: set[bool] = set()
    for strategy, policy in policies.items():  # from the narrowest to the widest
        if strategy.passing in finished:
            continue
        pair = PairedTimes.of((yield from likely.times(policy)), direct)
        tail = float(np.mean([pair.ratio(each) for each in target.with_neighbours()]))
        score = (pair.ratio(MEAN) + tail) / 2
        if score > best:
            finished.add(strategy.passing)  # A still wider limit would be worse again.
        gains = score < 1 - _WORTH_LIMITING and pair.ratio(MEAN) < 1 - _LEAST_GAIN_IN_MEAN
        if gains and _safe(pair, 0.0):
            best = min(best, score)
            ranked.append((score - _WORTH_A_CHANGE * (strategy == current), strategy, pair))
    if generous and ranked:
        direct = yield from generous.times(Policy())
    for _, strategy, pair in sorted(ranked, key=lambda each: each[0]):
        times = (yield from generous.times(policies[strategy])) if generous else None
        if times is None or _safe(PairedTimes.of(times, direct), _GENEROUS_MARGIN):
            return strategy, pair
    return OPEN, None


def _safe(pair: PairedTimes, margin: float) -> bool:
    """Return False if any percentile is worse than with no proxy, by more than chance explains."""
    for target in (P50, P90, P99, P999):
        excess = pair.ratio(target) - 1 - _TOLERANCE - margin
        beyond = pair.count * (1 - target.value)
        if excess > _NOISE / beyond and (beyond > _MANY or excess > pair.standard_error(target)):
            return False
    return True
