"""A policy is a rank, fixed on arrival. The lowest rank is served first, ties in arrival order.

    rank = position - lead

`position` grows with each arrival. `lead` is how far ahead of its own place an arrival may
stand, and it is all that a policy has to decide. What happens to a job that cannot meet
its deadline is also fixed on arrival, as its `Due`.

The functions here use only numbers, so that the simulator can compile them as they are.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from nudge_scheduler.policy.classes import Estimate, SizeClass, classify

DEMOTIONS_AT_ONCE = 64  # after an outage the whole line is late, and a free slot cannot wait
LONGEST_BOOST = 8  # in units of 1 / gamma; only a job under 1/3000 of that would get more
USUAL_DEMOTION = 20  # in units of demote_after: long enough to outlast most spells of congestion
LONGEST_RESERVE_DELAY = 20  # for a reserve, in units of the request's own size


class Parameters(NamedTuple):
    """The defaults make every job medium, which is FCFS under any policy."""

    x1: float = 0.0
    x2: float = math.inf
    x3: float = math.inf
    k: float = 1
    gamma: float = 0.0
    max_boost: float = math.inf
    demote_after: float = math.inf
    demote_by: float = 0.0
    slots: float = 1
    typical_size: float = math.nan  # stands in for a size that is not known
    reserve: float = 0
    patience: float = math.inf  # the longest that a reserve may hold a request back
    deadline: float = math.inf  # of every proxied request
    all_slots: float = 1
    mean_size: float = 0.0  # these two stand in for an unknown size, when judging a deadline
    cautious_size: float = 0.0
    caution: float = 0.84  # standard deviations; these make the 80th percentile


def no_lead(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    return 0.0


def one_place(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    # The half puts a job between two places, not level with one.
    return 1.5 if size_class == SizeClass.SMALL else 0.0


def k_places(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    return parameters.k + 0.5 if size_class == SizeClass.SMALL else 0.0


def boost(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    """b = ln(a / (a - 1)) / gamma, where a = E[exp(gamma S)] given what is known of the job."""
    gamma, slots = parameters.gamma, parameters.slots
    if math.isnan(size):
        size = parameters.typical_size
    if gamma == 0 or math.isnan(size):
        return 0.0
    # a - 1 for a lognormal size, by three-point Gauss-Hermite quadrature.
    median, step = gamma * size * math.exp(-(spread**2) / 2), math.exp(math.sqrt(3) * spread)
    excess = 2 / 3 * math.expm1(min(median, 50.0))
    excess += (math.expm1(min(median / step, 50.0)) + math.expm1(min(median * step, 50.0))) / 6
    alone = math.log1p(1 / max(excess, 1e-300)) / gamma
    # With other slots to serve the rest, a long job gains more by starting early than it costs.
    return min((alone + size * (slots - 1)) / slots, parameters.max_boost)


class Rule(NamedTuple):
    lead: Callable[[int, float, float, Parameters], float]
    uses: tuple[str, ...] = ()  # the parameters that matter to it
    within_run: bool = False  # pass only the unbroken run of large arrivals directly ahead
    by_clock: bool = False  # position and lead are in seconds, not in arrivals


RULES = {
    "fcfs": Rule(no_lead),
    "nudge": Rule(one_place, ("x1", "x2", "x3"), within_run=True),
    "nudge-k": Rule(k_places, ("x1", "x2", "x3", "k"), within_run=True),
    "nudge-m": Rule(k_places, ("x1", "k")),
    "boost": Rule(boost, ("gamma", "max_boost", "demote_after", "demote_by"), by_clock=True),
}


def rank(position: float, run: int, lead: float, within_run: bool) -> float:
    """`run` counts the large arrivals directly before this one."""
    return position - (min(lead, run + 0.5) if within_run else lead)


def cautious(size: float, spread: float, parameters: Parameters) -> float:
    """A size that the job will probably stay under."""
    if math.isnan(size):
        return parameters.cautious_size
    doubt = min(spread, parameters.caution)  # past this, a lognormal's percentile only falls
    return size * math.exp(parameters.caution * doubt - doubt**2 / 2)


def hold(size_class: int, size: float, parameters: Parameters) -> float:
    """How long a job may be kept from the reserved slots; 0 if they are open to it."""
    if parameters.reserve and size_class >= SizeClass.LARGE:
        return min(LONGEST_RESERVE_DELAY * size, parameters.patience)
    return 0.0


class DeadlineState(NamedTuple):
    """When a job becomes late, and what follows. Work is in whole microseconds, to sum exactly."""

    slack: float  # how long it may wait, and still finish in time
    back: float  # once late, it is ordered as if it had come this much later
    firm: bool  # whether that is a promise, or holds for only one start in several
    allowance: float = math.inf  # its whole deadline
    work: int = 0  # 0 if it takes no part in choosing the largest
    room: float = math.inf  # the most work that may be waiting, for it to be on time


class Placement(NamedTuple):
    """All that a line needs to know of an arrival."""

    size_class: SizeClass
    lead: float
    rule: Rule
    due: DeadlineState | None
    hold: float
    usual_lead: float  # taken off every lead, so that a new gamma is no gift to all newcomers


class LearnedDeadline(NamedTuple):
    """How long one route's clients wait before they disconnect."""

    seconds: float
    confirmed: bool  # by recent disconnects; otherwise it may reorder requests but not reject them


@dataclass(frozen=True)
class Policy:
    name: str = "fcfs"
    parameters: Parameters = field(default_factory=Parameters)
    learned_deadlines: Mapping[str, LearnedDeadline] = field(default_factory=dict, hash=False)

    def deadline_for(self, route: str, stated: float = math.inf) -> tuple[float, bool]:
        """Return a request's deadline, and whether it may be rejected for missing it."""
        given = min(stated, self.parameters.deadline)
        learned = self.learned_deadlines.get(route)
        if learned and learned.seconds < given and (learned.confirmed or given == math.inf):
            return learned
        return given, True

    @property
    def shortest_deadline(self) -> float:
        learned = (each.seconds for each in self.learned_deadlines.values())
        return min([self.parameters.deadline, *learned])

    def place(
        self, estimate: Estimate, deadline: float = math.inf, start_within: float = math.inf
    ) -> Placement:
        size, spread = estimate
        rule, parameters = RULES[self.name], self.parameters
        size_class = classify(size, spread, parameters.x1, parameters.x2, parameters.x3)
        lead = rule.lead(size_class, size, spread, parameters)
        held = parameters.reserve and hold(size_class, size, parameters)
        timed = parameters.demote_by or deadline < math.inf or start_within < math.inf
        due = self._due(estimate, deadline, start_within) if timed else None
        return Placement(size_class, lead, rule, due, held, self._usual)

    def _due(self, estimate: Estimate, deadline: float, start_within: float) -> DeadlineState:
        parameters = self.parameters
        needs = cautious(*estimate, parameters)
        slack = min(deadline - needs, start_within)
        if parameters.demote_after - needs <= slack:
            return DeadlineState(parameters.demote_after - needs, parameters.demote_by, firm=True)
        allowance = min(deadline, start_within)
        back = min(USUAL_DEMOTION * allowance, parameters.patience)
        size = parameters.mean_size if math.isnan(estimate.size) else estimate.size
        room = slack * parameters.all_slots * 1e6
        return DeadlineState(
            slack, back, False, allowance, math.ceil(min(size, allowance) * 1e6), room
        )

    @cached_property
    def _usual(self) -> float:
        return RULES[self.name].lead(SizeClass.MEDIUM, math.nan, 0.0, self.parameters)
