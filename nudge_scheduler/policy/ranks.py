"""A policy is a rank, fixed on arrival. The lowest rank is served first, ties in arrival order.

    rank = position - lead

`position` grows with each arrival. `lead` is how far ahead of its own place an arrival may
stand, and it is all that a policy has to decide.

The functions here use only numbers, so that the simulator can compile them as they are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from nudge_scheduler.policy.classes import Estimate, SizeClass, classify


class Parameters(NamedTuple):
    """The defaults make every job medium, which is FCFS under any policy."""

    x1: float = 0.0
    x2: float = math.inf
    x3: float = math.inf


def no_lead(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    return 0.0


def one_place(size_class: int, size: float, spread: float, parameters: Parameters) -> float:
    # The half puts a job between two places, not level with one.
    return 1.5 if size_class == SizeClass.SMALL else 0.0


class Rule(NamedTuple):
    lead: Callable[[int, float, float, Parameters], float]
    uses: tuple[str, ...] = ()  # the parameters that matter to it
    within_run: bool = False  # pass only the unbroken run of large arrivals directly ahead
    by_clock: bool = False  # position and lead are in seconds, not in arrivals


RULES = {
    "fcfs": Rule(no_lead),
    "nudge": Rule(one_place, ("x1", "x2", "x3"), within_run=True),
}


def rank(position: float, run: int, lead: float, within_run: bool) -> float:
    """`run` counts the large arrivals directly before this one."""
    return position - (min(lead, run + 0.5) if within_run else lead)


class Placement(NamedTuple):
    """All that a line needs to know of an arrival."""

    size_class: SizeClass
    lead: float
    rule: Rule


@dataclass(frozen=True)
class Policy:
    name: str = "fcfs"
    parameters: Parameters = field(default_factory=Parameters)

    def place(self, estimate: Estimate) -> Placement:
        size, spread = estimate
        rule, parameters = RULES[self.name], self.parameters
        size_class = classify(size, spread, parameters.x1, parameters.x2, parameters.x3)
        return Placement(size_class, rule.lead(size_class, size, spread, parameters), rule)
