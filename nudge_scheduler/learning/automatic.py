"""Computes the policy for `--policy auto`: Boost, with a reach that suits the backend.

The reach, 1 / gamma, is the time scale on which requests pass each other.

- Before a backend that runs each request at full speed, the baseline is a first-come queue. The
  reach is a fraction of the theoretical 1 / theta*, which keeps nearly all of the gain at p99
  without harming p99.9.
- If a few very large requests bring much of the work, p99 lies among the small ones. The reach is
  then longer, and some slots are reserved for the small requests.
- Before a backend that shares its cores, the baseline is no proxy, where a small request never
  waits for a large one. The reach is then so long that the order is nearly shortest first.

If the estimates say nothing about sizes, Boost would only shuffle requests, so Nudge is used.
"""

import math

import numpy as np

from nudge_scheduler.learning.traffic import Traffic, rule_of_thumb
from nudge_scheduler.policy.ranks import LONGEST_BOOST, Policy

STARTS_AT = 20  # requests served
_REACH, _REACH_WITH_VERY_LARGE = 0.55, 4.0
_REACH_ON_SHARED_CORES = 8.0  # times the size of the request that an arrival usually finds running
_VERY_LARGE = 10  # mean sizes
_MAX_COUNT_SHARE, _MIN_WORK_SHARE = 0.0085, 0.2  # shares
_RARITY_JUDGED_AT = 400  # requests; among fewer, two very large ones are often chance
_UNESTIMATED_ALLOWED = 4
_MOST_RESERVED = 0.4  # of the slots
_NO_TRUST, _FULL_TRUST = 0.15, 0.6  # correlations of estimates with sizes
_JUDGED_ON = 1000
_VARIABLE = 0.6  # Near 1, a first-come queue has the mean of time-sharing, and a worse median.


def automatic(traffic: Traffic, gain: float = 1.0, reserve: int | None = None) -> Policy:
    """Return the policy for this traffic. `gain` scales the reach. A given `reserve` is kept."""
    if len(traffic.sizes) < STARTS_AT or not traffic.mean:
        return Policy("nudge", traffic.basis())
    x1, slots, trust = rule_of_thumb(traffic), traffic.slots, trust_in_estimates(traffic)
    large_work = 0.0 if traffic.shares_cores else _very_large_work(traffic)
    # The reserve defers every large request, so only the very large ones are classed as large.
    x2 = _VERY_LARGE * traffic.mean if large_work else x1
    if reserve is None:
        for_the_rest = int(slots * min(traffic.steady_load * (1 - large_work), _MOST_RESERVED))
        reserve = for_the_rest if large_work and gain else 0
    parameters = traffic.basis()._replace(x1=x1, x2=x2, reserve=min(reserve, slots - 1))
    if traffic.shares_cores:
        found_running = float((traffic.sizes**2).mean()) / traffic.mean
        reach = _REACH_ON_SHARED_CORES * max(4 * traffic.mean, found_running) * bool(trust)
    else:
        reach = (_REACH_WITH_VERY_LARGE if large_work else _REACH * trust) / traffic.theta
    # The reach stays well under the limit, because offsets that were all capped would be equal.
    if not (reach := min(gain * reach / slots, traffic.max_delay / 5)):
        return Policy("nudge", parameters)
    longest = min(LONGEST_BOOST * reach, traffic.max_delay)
    # `Parameters.slots` stays 1, because starting large requests early costs the median more than
    # the tail gains.
    return Policy(
        "boost", parameters._replace(gamma=1 / reach, max_boost=longest, typical_size=traffic.mean)
    )


def _very_large_work(traffic: Traffic) -> float:
    """Return very large requests' share of the work, or 0 unless they are rare and it is large."""
    sizes, least = traffic.sizes, _VERY_LARGE * traffic.mean
    very_large, predicted = sizes >= least, traffic.expected >= least
    if traffic.estimates is not None:  # A route's first few requests have no estimate.
        first_few = np.flatnonzero(very_large & np.isnan(traffic.estimates))[:_UNESTIMATED_ALLOWED]
        predicted[first_few] = True
    work = float(sizes[very_large & predicted].sum() / sizes.sum())
    rare = 2 <= predicted.sum() <= _MAX_COUNT_SHARE * len(sizes) + 1
    return work if rare and work >= _MIN_WORK_SHARE and len(sizes) >= _RARITY_JUDGED_AT else 0.0


def is_unpredictable(traffic: Traffic) -> bool:
    """Return True if a queue would only put small requests behind large ones."""
    return traffic.enough and traffic.variability > _VARIABLE and not trust_in_estimates(traffic)


def trust_in_estimates(traffic: Traffic) -> float:
    """Rate the estimates from 0 to 1. With useless ones, Boost is random and harms the tail."""
    # The requests that came before the first estimate say nothing about the estimates' accuracy.
    first = 0 if traffic.estimates is None else int(np.isnan(traffic.estimates).argmin())
    judged = slice(max(first, len(traffic.sizes) - _JUDGED_ON), None)
    sizes, estimates = np.sqrt([traffic.sizes[judged], traffic.expected[judged]])
    if min(np.ptp(sizes), np.ptp(estimates)) < 1e-9:
        return 0.0
    correlation = float(np.corrcoef(sizes, estimates)[0, 1]) - 1 / math.sqrt(len(sizes))
    return min(max((correlation - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST), 0.0), 1.0)
