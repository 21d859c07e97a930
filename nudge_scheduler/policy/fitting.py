"""Fills in the parameters that the operator left out, from the traffic seen."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.policy.ranks import Parameters, Policy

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
