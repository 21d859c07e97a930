"""A ticket as Redis knows it."""

import itertools
import math
import os
import secrets
from dataclasses import dataclass, field
from time import monotonic
from typing import Any
from urllib.parse import quote

from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.ranks import DeadlineState, Placement
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo

_process = secrets.token_hex(4)
_FOR_EVER = 1e14
_numbers = itertools.count()


def _renew_process_prefix() -> None:
    """Forked workers must not issue the same ids, or Redis takes their requests for one."""
    global _process
    _process = secrets.token_hex(4)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_process_prefix)


@dataclass(eq=False, slots=True)
class LeaseRequest:
    """Its id is the token of one attempt: a grant names it, and no other attempt can use that."""

    ticket: Ticket
    placement: Placement
    rank: str | None = None  # as Redis gave it, to come back to after a fault
    leased: bool = False  # its slot came from Redis, not from a local share
    sent: bool = False  # Redis may have it, and so must be told when it leaves
    id: str = field(default_factory=lambda: f"{_process}{next(_numbers):x}")

    def arrival(self, now: float, flow_info: FlowInfo, refuse_late: bool = False) -> dict[str, Any]:
        size_class, lead, rule, due, hold, usual_lead = self.placement
        ticket, record = self.ticket, self.ticket.record
        waited = now - record.arrived
        (priority, tenant, weight), cost, urgent_after = flow_info
        size, spread = record.estimate
        shared = flow_info.share != EVERYONE
        arrival = {
            "id": self.id,
            "lead": repr(float(lead - usual_lead)),
            "within_run": rule.within_run,
            "by_clock": rule.by_clock,
            "due": due
            and _finite(due._replace(slack=due.slack - waited)) | {"refuse": refuse_late},
            "hold": hold and {"left": min(hold - waited, _FOR_EVER)},
            "flow": shared and f"{priority}{tenant}",
            "weight": shared and weight,
            "cost": repr(float(cost)),
            "unsized": math.isnan(size),
            "live": urgent_after and {"left": min(urgent_after - waited, _FOR_EVER)},
            "kin": [f"{priority}{tenant}{key:x}" for key in ticket.place.ordering_keys],
            "large": size_class is SizeClass.LARGE,
            # For the leader alone.
            "estimate": f"{size:.6g} {spread:.3g} {record.deadline:.6g} {record.live:d} {shared:d} "
            f"{quote(record.prediction.route)}",
            "job": ticket.job_id,
            "rank": self.rank,
            "backend": ticket.backend and ticket.backend.name,
        }
        return {name: value for name, value in arrival.items() if value}

    def departure(self, stopping: bool) -> dict[str, Any]:
        record = self.ticket.record
        hang_up = (
            ""
            if record.disconnected_after is None
            else f" {record.disconnected_after:.6g} {record.streams:d}"
        )
        return {
            "id": self.id,
            "outcome": f"{record.outcome or 'retried'} {record.status or 0}{hang_up}",
            "hand_over": stopping and record.started is None,
            "service": 0 if record.started is None else monotonic() - record.started,
        }


def _finite(due: DeadlineState) -> dict[str, Any]:
    """JSON has no infinity."""
    return {name: min(value, _FOR_EVER) for name, value in due._asdict().items()}
