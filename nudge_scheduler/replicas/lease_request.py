"""A ticket's request to Redis for a slot, and the JSON in which the scripts receive it."""

import itertools
import math
import os
import secrets
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.ranks import Placement
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo
from nudge_scheduler.replicas.events import Arrival, End, encode_arrival, encode_end

_FOREVER = 1e14  # JSON has no infinity.
_process = secrets.token_hex(4)
_numbers = itertools.count()


def _renew_process_prefix() -> None:
    """Forked workers must not issue the same ids, or Redis takes their requests for one."""
    global _process
    _process = secrets.token_hex(4)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_process_prefix)


@dataclass(eq=False, slots=True)
class LeaseRequest:
    """One try at getting a slot for a ticket. A grant names its id, so no later try can use it."""

    ticket: Ticket
    placement: Placement
    rank: str | None = None  # as Redis gave it, so that it keeps its place after a fault
    leased: bool = False  # Its slot came from Redis, not from the local limit during an outage.
    sent: bool = False  # Redis may have it, and so must be told when it leaves
    id: str = field(default_factory=lambda: f"{_process}{next(_numbers):x}")

    def arrival(
        self, now: float, flow: FlowInfo, reject_late: bool = False, planned: bool = False
    ) -> dict[str, Any]:
        """Return an item of `join` for `advance.lua`. Times in it count from now."""
        ticket, record, placement = self.ticket, self.ticket.record, self.placement
        rule, reserve_delay = placement.rule, placement.reserve_delay
        waited = now - record.arrived
        (priority, tenant, weight), cost, _ = flow
        shared, route = flow.share != EVERYONE, record.prediction.route
        event = Arrival(
            *record.estimate,
            record.deadline,
            record.live,
            record.share != EVERYONE,
            route,
            record.prediction.steady_size,
        )
        arrival = {
            "id": self.id,
            "offset": repr(float(placement.offset)),
            "within_run": rule.within_run,
            "by_clock": rule.by_clock,
            "large": placement.size_class is SizeClass.LARGE,
            "ordering_keys": [f"{priority}{tenant}{key:x}" for key in ticket.entry.ordering_keys],
            "reserve_delay": reserve_delay and {"left": min(reserve_delay - waited, _FOREVER)},
            "waited": waited,
            "flow": shared and f"{priority}{tenant}",
            "weight": shared and weight,
            "cost": repr(float(cost)),
            "unsized": math.isnan(record.estimate.size),
            "event": encode_arrival(event),
            "pass_size": None if (size := ticket.entry.pass_size) is None else repr(float(size)),
            "machine": ticket.backend and ticket.backend.machine_name,
            "set_apart": ticket.backend and record.set_apart,
            "job": ticket.job_id,
            "rank": self.rank,
            "backend": ticket.backend and ticket.backend.name,
        }
        if planned:
            arrival |= {"route": quote(route), "computing": repr(float(placement.size))}
        if key := placement.affinity_key:
            affinity = placement.affinity
            extra_load = affinity.extra_load(placement.size, planned)
            arrival["affinity"] = affinity._asdict() | {"key": key, "extra_load": extra_load}
        if deadline := placement.deadline:
            fields = deadline._replace(slack=deadline.slack - waited)._asdict().items()
            finite = {name: min(value, _FOREVER) for name, value in fields}
            arrival["deadline"] = finite | {"reject": reject_late}
        return {name: value for name, value in arrival.items() if value}

    def departure(self, now: float, stopping: bool, status: int = 0) -> dict[str, Any]:
        """Return an item of `leave` for `advance.lua`.

        Give the `status` of a successful response if the record has no outcome yet.
        """
        record = self.ticket.record
        if status:
            event = End(Outcome.OK, status)
        else:
            left = math.nan if record.disconnected_after is None else record.disconnected_after
            event = End(record.outcome or Outcome.RETRIED, record.status or 0, left, record.streams)
        item = {"id": self.id, "outcome": encode_end(event), "service": record.service_until(now)}
        return item | {"hand_over": True} if stopping and record.started is None else item


def removal(request_id: str, outcome: Outcome = Outcome.UNAVAILABLE) -> dict[str, Any]:
    """Return an item of `leave` or `expire`, for a request that has no record to go by."""
    return {"id": request_id, "outcome": encode_end(End(outcome))}
