"""Whom a request belongs to, for fair queuing: its priority and its tenant."""

from typing import Literal, NamedTuple, get_args

Priority = Literal["high", "normal", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)
WEIGHTS = 100.0, 10.0, 1.0
NORMAL = PRIORITIES.index("normal")


class Share(NamedTuple):
    """Names a request's flow, and gives that flow's weight among the tenants."""

    priority: int = NORMAL  # an index into PRIORITIES
    tenant: str = ""  # a digest of the tenant's name
    weight: float = 1.0

    def for_jobs(self) -> "Share":
        """Return the flow of this tenant's jobs, which count as one priority lower."""
        lower = min(self.priority + 1, len(PRIORITIES) - 1)
        weight = self.weight * (WEIGHTS[-1] / WEIGHTS[-2] if lower == self.priority else 1)
        return Share(lower, f"jobs{self.priority}{self.tenant}", weight)


EVERYONE = Share()


class FlowInfo(NamedTuple):
    """What fair queuing needs to know about an arrival, beyond its placement."""

    share: Share
    cost: float  # charged when it starts, and corrected when it ends
    is_job: bool = False
