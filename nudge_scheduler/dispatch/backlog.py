"""How many each tenant has waiting, to find at once who should lose a place in a full line."""

from collections import Counter

from nudge_scheduler.dispatch.ticket import Ticket


class TenantBacklog:
    def __init__(self) -> None:
        self.waiting: Counter[str] = Counter()
        self._members: set[Ticket] = set()
        self._live: dict[str, dict[Ticket, None]] = {}  # a job that was accepted is never dropped
        self._with: dict[int, dict[str, None]] = {}  # so many waiting, some of them live
        self._most = 0

    def add(self, ticket: Ticket) -> None:
        self._members.add(ticket)
        self._count(ticket, 1)

    def discard(self, ticket: Ticket) -> None:
        if ticket in self._members:
            self._members.remove(ticket)
            self._count(ticket, -1)

    def loser(self, tenant: str) -> Ticket | None:
        """The newest request of whoever has the most, if that is clearly not this tenant."""
        while self._most and self._most not in self._with:
            self._most -= 1
        if self._most <= self.waiting[tenant] + 1:
            return None
        return next(reversed(self._live[next(iter(self._with[self._most]))]))

    def _count(self, ticket: Ticket, change: int) -> None:
        tenant = ticket.record.share.tenant
        before, live = self.waiting.pop(tenant, 0), self._live.pop(tenant, {})
        if live:
            del self._with[before][tenant]
            if not self._with[before]:
                del self._with[before]
        if not ticket.job_id:
            if change > 0:
                live[ticket] = None
            else:
                del live[ticket]
        if after := before + change:
            self.waiting[tenant] = after
        if live:
            self._live[tenant] = live
            self._with.setdefault(after, {})[tenant] = None
            self._most = max(self._most, after)
