"""Fills in the parameters that the operator left out, from the traffic seen."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.errors import InputError
from nudge_scheduler.policy.ranks import RULES, Parameters, Policy

ENOUGH_SAMPLES = 100

# The paper says only "low". With x1 at the mean, its low-variability distributions (squared
# variation up to 0.5) lose to FCFS at load 0.4 and win at 0.8; the exponential (1) wins at both.
_LOW_LOAD = 0.7
_LOW_VARIABILITY = 0.75


@dataclass(frozen=True)
class Traffic:
    sizes: NDArray[np.float64]
    load: float  # for each slot
    slots: int = 1


@dataclass(frozen=True)
class Choice:
    """A policy as the operator states it. None means "learn it"."""

    policy: str = "nudge"
    x1: float | None = None
    x2: float | None = None
    x3: float = math.inf

    def __post_init__(self) -> None:
        if self.policy not in RULES:
            raise InputError(f"--policy must be one of {', '.join(RULES)}, not {self.policy!r}")
        if self.x1 == math.inf:
            raise InputError("--x1 must be finite")
        below, floor = "", 0.0
        for name, value in (("--x1", self.x1), ("--x2", self.x2), ("--x3", self.x3)):
            if value is None:
                continue
            if not value > 0:
                raise InputError(f"{name} must be above 0")
            if value < floor:
                raise InputError(f"{name} must be at least {below} ({floor:g}s), not {value:g}s")
            below, floor = name, value

    @classmethod
    def of(cls, policy: Policy) -> "Choice":
        """The choice that states all that this policy has learned."""
        values = policy.parameters._asdict()
        return cls(policy.name, **{name: values[name] for name in RULES[policy.name].uses})

    def settings(self) -> dict[str, str | float]:
        """Keyed as in the TOML file, less what is left to its default."""
        return {
            name: value for name, value in asdict(self).items() if value not in (None, math.inf)
        }

    def fit(self, traffic: Traffic | None = None) -> Policy:
        """What cannot be learned yet keeps its default, which serves in arrival order."""
        if traffic and (len(traffic.sizes) < ENOUGH_SAMPLES or not traffic.sizes.any()):
            traffic = None
        x1 = self.x1
        if x1 is None and traffic:
            x1 = min(rule_of_thumb(traffic), self.x3 if self.x2 is None else self.x2)
        if x1 is None:
            return Policy(self.policy)
        return Policy(self.policy, Parameters(x1, x1 if self.x2 is None else self.x2, self.x3))


def rule_of_thumb(traffic: Traffic) -> float:
    """The paper's x1: the mean size, or a fifth of it when load and variability are both low."""
    mean = float(traffic.sizes.mean())
    variability = float(traffic.sizes.var()) / mean**2
    return mean / 5 if traffic.load < _LOW_LOAD and variability < _LOW_VARIABILITY else mean
