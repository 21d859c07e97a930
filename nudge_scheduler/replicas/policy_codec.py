"""The policy as JSON, in which the leader publishes it to the other replicas and to the scripts."""

import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any
from urllib.parse import quote

from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.machine import MachineLimit, SlotPlan, Speed
from nudge_scheduler.policy.ranks import LearnedDeadline, Parameters, Policy
from nudge_scheduler.policy.split import SizeSplit


def encode_policy(policy: Policy) -> str:
    return json.dumps([getattr(policy, each.name) for each in fields(policy)])


def decode_policy(text: str) -> Policy:
    name, parameters, deadlines, plan, affinity, split = json.loads(text)
    if plan := plan and SlotPlan(*plan):
        limits = {machine: _limit(each) for machine, each in plan.limits.items()}
        plan = plan._replace(limits=limits, for_others=plan.for_others and _limit(plan.for_others))
    by_route = {route: LearnedDeadline(*each) for route, each in deadlines.items()}
    split = split and SizeSplit(*split)
    return Policy(name, Parameters(*parameters), by_route, plan, Affinity(*affinity), split)


def encode_limits(plan: SlotPlan) -> dict[str, str]:
    limits = [*plan.limits.items(), *([("", plan.for_others)] if plan.for_others else [])]
    return {name: encode_limit(limit) for name, limit in limits}


def encode_limit(limit: MachineLimit) -> str:
    """Return a limit as `machines.lua` reads it. Its JSON has no infinity."""
    finite = limit._replace(
        weight=min(limit.weight, 1e9),
        jobs=min(limit.jobs, 1e9),
        speed=limit.speed._replace(cores=min(limit.speed.cores, 1e9)),
        shares={quote(route): share for route, share in limit.shares.items()},
    )
    return json.dumps(finite._asdict())


def _limit(values: Sequence[Any]) -> MachineLimit:
    limit = MachineLimit(*values)
    return limit._replace(speed=Speed(*limit.speed))
