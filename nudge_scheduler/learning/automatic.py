"""What `--policy auto` runs: a modest Boost, in proportion to how well sizes can be told.

Its reach, 1 / gamma, is a share of the theory's 1 / theta*. That keeps nearly all of the gain at
p99 and leaves p99.9 alone. Where a few very large requests bring much of the work, p99 lies among
the small ones: then it reaches much further, and in a pool keeps slots for them.
"""

import math
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.traffic import Traffic, rule_of_thumb
from nudge_scheduler.policy.ranks import LONGEST_BOOST, USUAL_DEMOTION, Policy

_REACH, _REACH_PAST_GIANTS = 0.65, 4.0
_GIANT = 10  # mean sizes
_GIANTS_AT_MOST, _THEIR_WORK_AT_LEAST = 0.0085, 0.2  # shares
_UNANNOUNCED = 4
_MOST_RESERVED = 0.4  # of the slots
_NO_TRUST, _FULL_TRUST = 0.15, 0.6  # correlations of estimates with sizes
_JUDGED_ON = 1000


class Refinement(NamedTuple):
    """What replay has found better than the start."""

    gain: float = 1.0  # multiplies the reach; 0 leaves plain Nudge
    more_reserve: int = 0
    demote_after: float = math.inf


def automatic(traffic: Traffic, refinement: Refinement, reserve: int | None = None) -> Policy:
    """A `reserve` that is given stands."""
    if not traffic.enough:
        return Policy("nudge", traffic.basis())
    x1, slots, giants_work = rule_of_thumb(traffic), traffic.slots, _giants_work(traffic)
    # The reserve holds back whatever is large, and so here only the giants are.
    x2 = _GIANT * traffic.mean if giants_work else x1
    if reserve is None:
        for_the_rest = int(slots * min(traffic.steady_load * (1 - giants_work), _MOST_RESERVED))
        chosen = giants_work and refinement.gain
        reserve = max(for_the_rest + refinement.more_reserve, 0) if chosen else 0
    parameters = traffic.basis()._replace(x1=x1, x2=x2, reserve=min(reserve, slots - 1))
    if (limit := refinement.demote_after) < math.inf:
        by = min(USUAL_DEMOTION * limit, traffic.max_delay)
        parameters = parameters._replace(demote_after=limit, demote_by=by)
    share = _REACH_PAST_GIANTS if giants_work else _REACH * _trust(traffic)
    # Leads that were all cut off at the limit would be all the same.
    reach = min(refinement.gain * share / (traffic.theta * slots), traffic.max_delay / 5)
    if not reach:
        return Policy("nudge", parameters)
    longest = min(LONGEST_BOOST * reach, traffic.max_delay)
    # `slots` stays 1: starting large requests early costs the median more than the tail gains.
    return Policy(
        "boost", parameters._replace(gamma=1 / reach, max_boost=longest, typical_size=traffic.mean)
    )


def _giants_work(traffic: Traffic) -> float:
    """Their share of it, if they are rare and it is large; otherwise 0."""
    sizes, least = traffic.sizes, _GIANT * traffic.mean
    giants, foreseen = sizes >= least, traffic.expected >= least
    if traffic.estimates is not None:  # the first few of a route come unannounced
        first_few = np.flatnonzero(giants & np.isnan(traffic.estimates))[:_UNANNOUNCED]
        foreseen[first_few] = True
    work = float(sizes[giants & foreseen].sum() / sizes.sum())
    rare = 2 <= foreseen.sum() <= _GIANTS_AT_MOST * len(sizes) + 1
    return work if rare and work >= _THEIR_WORK_AT_LEAST else 0.0


def _trust(traffic: Traffic) -> float:
    """From 0 to 1. Boost on estimates that say nothing is a random order, and harms the tail."""
    sizes, estimates = np.sqrt([traffic.sizes[-_JUDGED_ON:], traffic.expected[-_JUDGED_ON:]])
    if min(np.ptp(sizes), np.ptp(estimates)) < 1e-9:
        return 0.0
    correlation = float(np.corrcoef(sizes, estimates)[0, 1]) - 1 / math.sqrt(len(sizes))
    return min(max((correlation - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST), 0.0), 1.0)
