"""Whom a request belongs to, for fair queuing: its priority and its tenant."""

from typing import Literal, NamedTuple, get_args

Priority = Literal["high", "normal", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)
# Each priority has two accounts: the first three are for clients that wait, and the rest for jobs.
WEIGHTS = 100.0, 10.0, 1.0, 10.0, 1.0, 0.1
NORMAL = PRIORITIES.index("normal")


class Share(NamedTuple):
    """Names a request's flow, and gives that flow's weight among the tenants."""

    priority: int = NORMAL  # an index into PRIORITIES
    tenant: str = ""  # a digest of the tenant's name
    weight: float = 1.0

    def for_jobs(self) -> "Share":
        """Return the flow of this tenant's jobs, whose `priority` is an index into WEIGHTS."""
        return self._replace(priority=self.priority + len(PRIORITIES))


EVERYONE = Share()


class FlowInfo(NamedTuple):
    """What fair queuing needs to know about an arrival, beyond its placement."""

    share: Share
    cost: float  # charged when it starts, and corrected when it ends

    @property
    def is_job(self) -> bool:
        return self.share.priority >= len(PRIORITIES)
