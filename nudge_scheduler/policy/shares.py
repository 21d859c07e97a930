"""Whom a request belongs to, for fair queuing: its priority and its tenant."""

from typing import Literal, NamedTuple, get_args

Priority = Literal["high", "normal", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)
WEIGHTS = 100.0, 10.0, 1.0
NORMAL, LOW = PRIORITIES.index("normal"), PRIORITIES.index("low")
# When jobs begin to wait, they count as having had this many seconds, so that clients go first.
JOB_HANDICAP = 0.1


class Share(NamedTuple):
    """Names a request's flow, and gives that flow's weight among the tenants."""

    priority: int = NORMAL  # an index into PRIORITIES
    tenant: str = ""  # a digest of the tenant's name
    weight: float = 1.0

    def for_jobs(self) -> "Share":
        """Return the flow of this tenant's jobs. Unless high, they count as one priority lower."""
        priority = self.priority and LOW
        weight = self.weight * (WEIGHTS[LOW] / WEIGHTS[NORMAL] if self.priority == LOW else 1)
        return Share(priority, f"jobs{self.priority}{self.tenant}", weight)


EVERYONE = Share()


class FlowInfo(NamedTuple):
    """What fair queuing needs to know about an arrival, beyond its placement."""

    share: Share
    cost: float  # charged when it starts, and corrected when it ends
    is_job: bool = False
