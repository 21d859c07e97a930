"""Counts each tenant's waiting requests, to find in O(1) which one to evict from a full queue."""

from collections import Counter

from nudge_scheduler.dispatch.ticket import Ticket


class TenantBacklog:
    """The waiting tickets by tenant. Jobs are counted, but an accepted job is never evicted."""

    def __init__(self) -> None:
        self.waiting: Counter[str] = Counter()
        self._members: set[Ticket] = set()
        self._evictable: dict[str, dict[Ticket, None]] = {}  # by tenant, oldest first
        # The tenants that have an evictable ticket, by how many tickets they have waiting.
        self._tenants_with: dict[int, dict[str, None]] = {}
        self._most = 0

    def add(self, ticket: Ticket) -> None:
        self._members.add(ticket)
        self._count(ticket, 1)

    def discard(self, ticket: Ticket) -> None:
        if ticket in self._members:
            self._members.remove(ticket)
            self._count(ticket, -1)

    def eviction_candidate(self, tenant: str) -> Ticket | None:
        """Return the newest request of the tenant with the most, if it has more than this one."""
        while self._most and self._most not in self._tenants_with:
            self._most -= 1
        if self._most <= self.waiting[tenant] + 1:
            return None
        return next(reversed(self._evictable[next(iter(self._tenants_with[self._most]))]))

    def _count(self, ticket: Ticket, change: int) -> None:
        tenant = ticket.record.share.tenant
        before, evictable = self.waiting.pop(tenant, 0), self._evictable.pop(tenant, {})
        if evictable:
            del self._tenants_with[before][tenant]
            if not self._tenants_with[before]:
                del self._tenants_with[before]
        if not ticket.job_id:
            if change > 0:
                evictable[ticket] = None
            else:
                del evictable[ticket]
        if after := before + change:
            self.waiting[tenant] = after
        if evictable:
            self._evictable[tenant] = evictable
            self._tenants_with.setdefault(after, {})[tenant] = None
            self._most = max(self._most, after)
