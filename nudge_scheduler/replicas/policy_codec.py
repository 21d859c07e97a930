"""The policy as JSON, in which the leader publishes it to the other replicas and to the scripts."""

import json
import math
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.machine import MachineLimit, SlotPlan, Speed
from nudge_scheduler.policy.ranks import RULES, LearnedDeadline, Parameters, Policy
from nudge_scheduler.policy.split import SizeSplit


def encode_policy(policy: Policy) -> str:
    values = policy.parameters._asdict() | {
        "by_route": policy.learned_deadlines,
        "slot_plan": policy.slot_plan,
        "affinity": policy.affinity,
        "split": policy.split,
    }
    values["patience"] = values.pop("max_delay")  # This is its stored name.
    return json.dumps([policy.name, values])


def decode_policy(text: str) -> Policy:
    """The leader may be of a later release, so unknown policies and parameters are ignored."""
    name, values = json.loads(text)
    values["max_delay"] = values.get("patience", math.inf)
    known = {field: values[field] for field in Parameters._fields if field in values}
    by_route = {route: LearnedDeadline(*each) for route, each in values.get("by_route", {}).items()}
    plan = None
    if stored := values.get("slot_plan"):
        plan = SlotPlan(*stored[: len(SlotPlan._fields)])
        plan = plan._replace(
            limits={name: _limit(each) for name, each in plan.limits.items()},
            for_others=plan.for_others and _limit(plan.for_others),
        )
    affinity = Affinity(*values.get("affinity", ())[: len(Affinity._fields)])
    split = (stored := values.get("split")) and SizeSplit(*stored[: len(SizeSplit._fields)])
    name = name if name in RULES else "fcfs"
    return Policy(name, Parameters(**known), by_route, plan, affinity, split)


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
    limit = MachineLimit(*values[: len(MachineLimit._fields)])
    return limit._replace(speed=Speed(*limit.speed))
