"""A policy is a rank, fixed on arrival. The lowest rank is served first, ties in arrival order.

    rank = position - priority offset

The position grows with each arrival. The priority offset is how far a request may move ahead of
its own position, and it is all that a policy has to decide. What happens to a request that cannot
meet its deadline is also fixed on arrival, as its `DeadlineState`.

The functions here use only numbers, so that the simulator can compile them as they are.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from msgspec import Struct

from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.classes import UNKNOWN, Estimate, SizeClass, classify
from nudge_scheduler.policy.machine import NEVER_HELD, SlotPlan
from nudge_scheduler.policy.split import SizeSplit

# After an outage every waiting request is late. Demoting them all at once would idle a free slot.
DEMOTIONS_AT_ONCE = 64
LONGEST_BOOST = 8  # in units of 1 / gamma; only a size under 1/3000 of that would get more
USUAL_DEMOTION = 20  # in deadlines: long enough to outlast most periods of congestion
LONGEST_RESERVE_DELAY = 20  # in units of the delayed request's own size
_LEAST_SLACK = 1 / 8  # as a share of the time that a request of the expected size has to spare


class Parameters(NamedTuple):
    """The numbers that ranks depend on. Times and sizes are in seconds.

    The defaults make every request medium, which gives FCFS under any policy.
    """

    x1: float = 0.0  # sizes under this are small
    x2: float = math.inf  # sizes from this up are large
    x3: float = math.inf  # sizes from this up are very large
    k: float = 1  # how many requests a small one may pass, under nudge-k and nudge-m
    gamma: float = 0.0  # Boost's rate; its reach, 1 / gamma, scales every priority offset
    max_boost: float = math.inf
    demote_after: float = math.inf
    demote_by: float = 0.0
    slots: float = 1  # as Boost's formula counts them
    typical_size: float = math.nan  # what Boost assumes for a request with no estimate
    reserve: float = 0  # slots that large requests may not take
    max_delay: float = math.inf  # the most that a demotion or the reserve may delay a request
    deadline: float = math.inf  # of every proxied request
    all_slots: float = 1  # on all backends together
    # Deadlines assume these two for a request with no estimate.
    mean_size: float = 0.0
    cautious_size: float = 0.0
    caution: float = 0.84  # standard deviations added to an estimate; 0.84 is the 80th percentile


def no_offset(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    return 0.0


def one_place(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    # The extra half puts the request between two others, instead of tying with one.
    return 1.5 if size_class == SizeClass.SMALL else 0.0


def k_places(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    return parameters.k + 0.5 if size_class == SizeClass.SMALL else 0.0


def boost(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    """Return ln(a / (a - 1)) / gamma, where a = E[exp(gamma S)] given the size estimate."""
    gamma, slots = parameters.gamma, parameters.slots
    if math.isnan(size):
        size = parameters.typical_size
    if gamma == 0 or math.isnan(size):
        return 0.0
    # This is a - 1 for a lognormal size, by three-point Gauss-Hermite quadrature.
    median, step = gamma * size * math.exp(-(spread**2) / 2), math.exp(math.sqrt(3) * spread)
    excess = 2 / 3 * math.expm1(min(median, 50.0))
    excess += (math.expm1(min(median / step, 50.0)) + math.expm1(min(median * step, 50.0))) / 6
    alone = math.log1p(1 / max(excess, 1e-300)) / gamma
    # With other slots to serve the rest, starting a long request early gains more than it costs.
    return min((alone + size * (slots - 1)) / slots, parameters.max_boost)


class Rule(NamedTuple):
    """One named policy: its priority offset, and how that offset is applied."""

    offset: Callable[[int, float, float, Parameters], float]
    uses: tuple[str, ...] = ()  # the parameters that matter to it
    within_run: bool = False  # pass only the unbroken run of large arrivals directly ahead
    by_clock: bool = False  # position and offset are in seconds, not in arrivals


RULES = {
    "fcfs": Rule(no_offset),
    "nudge": Rule(one_place, ("x1", "x2", "x3"), within_run=True),
    "nudge-k": Rule(k_places, ("x1", "x2", "x3", "k"), within_run=True),
    "nudge-m": Rule(k_places, ("x1", "k")),
    "boost": Rule(boost, ("gamma", "max_boost", "demote_after", "demote_by"), by_clock=True),
}


def rank(position: float, run: int, offset: float, within_run: bool) -> float:
    """Return an arrival's rank. `run` counts the large arrivals directly before it."""
    return position - (min(offset, run + 0.5) if within_run else offset)


def cost_of(estimate: Estimate, parameters: Parameters) -> float:
    """Return the size to assume for a request, whether or not it has an estimate."""
    return (parameters.mean_size or 1.0) if math.isnan(estimate.size) else estimate.size


def cautious(size: float, spread: float, parameters: Parameters) -> float:
    """Return a size that the request will probably stay under."""
    if math.isnan(size):
        return parameters.cautious_size
    # With a wider spread than this, the percentile of a lognormal with a fixed mean would fall.
    spread = min(spread, parameters.caution)
    return size * math.exp(parameters.caution * spread - spread**2 / 2)


def reserve_delay(size_class: int, size: float, parameters: Parameters) -> float:
    """Return how long a request may be kept out of the reserved slots, or 0 if it may take one."""
    if parameters.reserve and size_class >= SizeClass.LARGE:
        return min(LONGEST_RESERVE_DELAY * size, parameters.max_delay)
    return 0.0


def slots_for_large(slots: int, parameters: Parameters) -> int:
    """Return how many of the slots large requests may fill. It is at least one, so none starves."""
    return max(slots - int(parameters.reserve), 1)


class DeadlineState(NamedTuple):
    """When a waiting request can no longer be on time, and what happens to it then."""

    slack: float  # how long it may wait and still finish in time
    penalty: float  # once demoted, it is ordered as if it had arrived this much later
    firm: bool  # if False, even after the penalty it gets only one start in several
    allowance: float = math.inf  # its whole deadline
    # These two are in whole microseconds, so that sums are exact.
    work: int = 0  # its size, or 0 if it is never demoted to make room for another
    room: float = math.inf  # the most work that may be waiting ahead for it to be on time


class Placement(Struct, frozen=True):
    """All that a queue needs to know about an arrival."""

    size_class: SizeClass
    offset: float  # the priority offset, less that of a typical request
    rule: Rule
    deadline: DeadlineState | None
    reserve_delay: float  # Under a split by size, it is 0 for exactly the small requests.
    size: float  # the estimated computing time, or the mean if there is no estimate
    pass_size: float | None  # the size with which it may start beside others, if it may
    affinity_key: str  # empty if it has none
    affinity: Affinity


class LearnedDeadline(NamedTuple):
    """How long one route's clients wait before they disconnect."""

    seconds: float
    confirmed: bool  # by recent disconnects; otherwise it may reorder requests but not reject them


@dataclass(frozen=True)
class Policy:
    """A rule from `RULES`, with the parameters and learned deadlines that are in force."""

    name: str = "fcfs"
    parameters: Parameters = field(default_factory=Parameters)
    learned_deadlines: Mapping[str, LearnedDeadline] = field(default_factory=dict, hash=False)
    slot_plan: SlotPlan | None = field(default=None, hash=False)  # only under --slots auto
    affinity: Affinity = field(default_factory=Affinity)  # only for requests that have a key
    split: SizeSplit | None = None  # only if some backends are for large requests

    def deadline_for(self, route: str, stated: float = math.inf) -> tuple[float, bool]:
        """Return a request's deadline, and whether it may be rejected for missing it."""
        given = min(stated, self.parameters.deadline)
        learned = self.learned_deadlines.get(route)
        if learned and learned.seconds < given and (learned.confirmed or given == math.inf):
            return learned
        return given, True

    @property
    def observing(self) -> bool:
        """True while nothing is to be held, as under --mode observe."""
        return bool(self.slot_plan and self.slot_plan.observing)

    @property
    def shortest_deadline(self) -> float:
        learned = (each.seconds for each in self.learned_deadlines.values())
        return min([self.parameters.deadline, *learned])

    def is_large(self, estimate: Estimate, route: str) -> bool:
        """Return True if a request belongs on a backend for large ones."""
        share = self.slot_plan.share_of(route) if self.slot_plan else 1.0
        boundary = self.split.boundary if self.split else math.inf
        return share >= NEVER_HELD and estimate.size * share >= boundary

    def split_delay(self, estimate: Estimate, route: str) -> float:
        """Return how long a client waits for a large backend alone, or 0 if it is small."""
        if not self.is_large(estimate, route):
            return 0.0
        return min(LONGEST_RESERVE_DELAY * estimate.size, self.parameters.max_delay)

    def place(
        self,
        estimate: Estimate,
        deadline: float = math.inf,
        start_within: float = math.inf,
        affinity_key: str = "",
        route: str = "",
    ) -> Placement:
        """Decide everything about a request's order of service, once, as it arrives."""
        rule, parameters, plan = RULES[self.name], self.parameters, self.slot_plan
        share = plan.share_of(route) if plan else 1.0
        size, spread = estimate.size * share if share else 0.0, estimate.spread
        size_class = classify(size, spread, parameters.x1, parameters.x2, parameters.x3)
        offset = rule.offset(size_class, size, spread, parameters) - self._typical_offset
        delay = parameters.reserve and reserve_delay(size_class, size, parameters)
        timed = parameters.demote_by or deadline < math.inf or start_within < math.inf
        state = self._deadline_state(estimate, deadline, start_within) if timed else None
        size, pass_size = (parameters.mean_size or 1.0) if math.isnan(size) else size, None
        if share < NEVER_HELD:
            pass_size = 0.0
        elif plan and plan.passing:
            if parameters.x1 and not rule.by_clock:
                # The estimates were found to say nothing, so the oldest request passes first.
                size = cost_of(UNKNOWN, parameters)
            pass_size = size + self.affinity.cost * bool(affinity_key)  # Its key may be cold there.
        return Placement(
            size_class, offset, rule, state, delay, size, pass_size, affinity_key, self.affinity
        )

    def _deadline_state(
        self, estimate: Estimate, deadline: float, start_within: float
    ) -> DeadlineState:
        parameters = self.parameters
        slowdown = self.slot_plan.slowdown if self.slot_plan else 1.0
        size = parameters.mean_size if math.isnan(estimate.size) else estimate.size
        needs = slowdown * cautious(*estimate, parameters)
        # If caution made every request late at once, the oldest would start first, and miss.
        least_slack = _LEAST_SLACK * (deadline - slowdown * size)
        slack = min(max(deadline - needs, least_slack), start_within)
        if parameters.demote_after - needs <= slack:
            return DeadlineState(parameters.demote_after - needs, parameters.demote_by, firm=True)
        allowance = min(deadline, start_within)
        penalty = min(USUAL_DEMOTION * allowance, parameters.max_delay)
        work, room = math.ceil(min(size, allowance) * 1e6), slack * parameters.all_slots * 1e6
        return DeadlineState(slack, penalty, False, allowance, work, room)

    @cached_property
    def _typical_offset(self) -> float:
        """This is subtracted from every offset.

        Otherwise a change to a longer reach would put every newcomer ahead of all that wait.
        """
        return RULES[self.name].offset(SizeClass.MEDIUM, math.nan, 0.0, self.parameters)
