"""A ticket as Redis knows it."""

import itertools
import secrets
from dataclasses import dataclass, field
from typing import Any

from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.ranks import Placement

_PROCESS = secrets.token_hex(4)
_YEAR = 365 * 86400
_numbers = itertools.count()


@dataclass(eq=False, slots=True)
class Claim:
    """Its id is the token of one attempt: a grant names it, and no other attempt can use that."""

    ticket: Ticket
    placement: Placement
    rank: str | None = None  # as Redis gave it, to come back to after a fault
    leased: bool = False  # its slot came from Redis, not from a local share
    id: str = field(default_factory=lambda: f"{_PROCESS}{next(_numbers):x}")

    def arrival(self, now: float) -> dict[str, Any]:
        size_class, lead, rule, slack, demote_by, hold, usual_lead = self.placement
        ticket = self.ticket
        arrival = {
            "id": self.id,
            "lead": repr(float(lead - usual_lead)),
            "within_run": rule.within_run,
            "by_clock": rule.by_clock,
            "demotion": demote_by
            and {"slack": slack - (now - ticket.visit.arrived), "by": demote_by},
            "hold": hold and {"left": min(hold - (now - ticket.visit.arrived), _YEAR)},
            "kin": [f"{key:x}" for key in ticket.place.kin],
            "large": size_class is SizeClass.LARGE,
            "estimate": "{:.6g} {:.3g}".format(*ticket.visit.estimate),
            "job": ticket.job_id,
            "rank": self.rank,
            "backend": ticket.backend and ticket.backend.name,
        }
        return {name: value for name, value in arrival.items() if value}

    def departure(self, stopping: bool) -> dict[str, Any]:
        visit = self.ticket.visit
        return {
            "id": self.id,
            "outcome": f"{visit.outcome or 'retried'} {visit.status or 0}",
            "hand_over": stopping and visit.started is None,
        }
