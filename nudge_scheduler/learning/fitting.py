"""Fills in the parameters that the operator left out, from the traffic seen."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.asymptotics import best_k
from nudge_scheduler.learning.automatic import automatic
from nudge_scheduler.learning.traffic import Traffic, rule_of_thumb
from nudge_scheduler.policy.ranks import LONGEST_BOOST, RULES, USUAL_DEMOTION, Parameters, Policy

POLICIES = (*RULES, "auto")


@dataclass(frozen=True)
class Choice:
    """A policy configuration, as the operator gives it. A parameter that is None is learned."""

    policy: str = "nudge"
    x1: float | None = None
    x2: float | None = None
    x3: float = math.inf
    k: int | None = None
    gamma: float | None = None
    max_boost: float | None = None
    demote_after: float = math.inf
    demote_by: float | None = None
    reserve: int | None = None
    deadline: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        if self.policy not in POLICIES:
            raise InputError(f"--policy must be one of {', '.join(POLICIES)}, not {self.policy!r}")
        if (self.reserve or 0) < 0:
            raise InputError("--reserve must be 0 or more")
        if self.deadline not in (None, "auto") and not float(self.deadline or 0) > 0:
            raise InputError("--deadline must be above 0")
        if self.x1 == math.inf:
            raise InputError("--x1 must be finite")
        for name, value in (
            ("--k", self.k),
            ("--gamma", self.gamma),
            ("--max-boost", self.max_boost),
            ("--demote-by", self.demote_by),
        ):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be above 0, and finite")
        if not self.demote_after > 0:
            raise InputError("--demote-after must be above 0")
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
        """Return a configuration that fixes every parameter at the value it has in `policy`."""
        uses = RULES[policy.name].uses
        stated: dict[str, Any] = {name: getattr(policy.parameters, name) or None for name in uses}
        return cls(policy.name, **stated, reserve=int(policy.parameters.reserve) or None)

    def settings(self) -> dict[str, str | float]:
        """Return the settings that are given, under their keys in the TOML file."""
        return {
            name: value for name, value in asdict(self).items() if value not in (None, math.inf)
        }

    def warning(self, large_backends: bool = False) -> str | None:
        """Return a warning if a given parameter has no effect.

        Thresholds always have one, because they define the size classes.
        """
        rule = RULES.get(self.policy)
        used = {"policy", "reserve", "deadline", *(("x1", "x2", "x3", *rule.uses) if rule else ())}
        used |= {"x2"} if large_backends else set()
        idle = [f"--{name.replace('_', '-')}" for name in self.settings() if name not in used]
        if idle:
            return f"--policy {self.policy} does not use {', '.join(idle)}"
        if self.demote_by and self.demote_after == math.inf:
            return "--demote-by does nothing without --demote-after"
        return None

    @property
    def learns_its_deadline(self) -> bool:
        return self.deadline == "auto" or (self.deadline is None and self.policy == "auto")

    @property
    def learns_its_reach(self) -> bool:
        """Whether k or gamma, which set how far a request may move forward, is to be learned."""
        rule = RULES.get(self.policy)
        return not rule or any(n in rule.uses and not getattr(self, n) for n in ("k", "gamma"))

    def fit(self, traffic: Traffic | None = None, boldness: float = 1.0) -> Policy:
        """Return the policy, with the missing parameters learned from `traffic`.

        A parameter that cannot be learned yet keeps its default, which serves in arrival order.
        `boldness` is a gain that multiplies a learned k or 1 / gamma.
        """
        if self.policy == "auto":
            return automatic(traffic, boldness, self.reserve) if traffic else Policy("nudge")
        slots, max_delay = (traffic.slots, traffic.max_delay) if traffic else (1, math.inf)
        basis = traffic.basis() if traffic else Parameters()
        if traffic and not traffic.enough:
            traffic = None
        uses, reserve = RULES[self.policy].uses, min(self.reserve or 0, slots - 1)
        parameters = basis._replace(x3=self.x3, slots=slots, reserve=reserve)
        x1 = self.x1
        if x1 is None and traffic:
            x1 = min(rule_of_thumb(traffic), self.x2 or self.x3)
        if x1 is not None:
            parameters = parameters._replace(x1=x1, x2=self.x2 or x1)
        if "k" in uses:
            k = self.k or math.ceil(boldness * _learned_k(traffic, parameters.x1))
            parameters = parameters._replace(k=k)
        if "gamma" in uses and (
            gamma := self.gamma or (traffic.theta / boldness if traffic else 0)
        ):
            cap = min(LONGEST_BOOST / gamma, max_delay)
            typical = traffic.mean if traffic else math.nan
            parameters = parameters._replace(
                gamma=gamma, max_boost=self.max_boost or cap, typical_size=typical
            )
        if "demote_after" in uses and self.demote_after < math.inf:
            by = self.demote_by or min(USUAL_DEMOTION * self.demote_after, max_delay)
            parameters = parameters._replace(demote_after=self.demote_after, demote_by=by)
        return Policy(self.policy, parameters)


def _learned_k(traffic: Traffic | None, x1: float) -> int:
    if traffic is None or (small := traffic.sizes < x1).all() or not small.any():
        return 1
    growth = np.exp(traffic.theta * traffic.sizes)
    return best_k(float(growth.mean()), float(growth[small].mean()), float(growth[~small].mean()))
