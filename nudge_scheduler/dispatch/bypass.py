"""The way past the line, for work that takes no slot. It waits only while every backend is out."""

import math
from collections import Counter
from dataclasses import replace
from time import monotonic

from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import EVERYONE, Share

_IN_ORDER = Policy()


class Bypass(Dispatcher):
    def __init__(self, pool: Pool, limits: QueueLimits, bound: int) -> None:
        super().__init__(pool, limits)
        self.configure(limits, bound)
        self.outcomes: Counter[Outcome] = Counter()
        self.count = lambda outcome: self.outcomes.update([outcome])
        self.websockets = self.ticketless = 0
        self._open_at: Counter[Backend] = Counter()

    def configure(self, limits: QueueLimits, bound: int) -> None:
        self.limits = replace(limits, close_abandoned=True, stall_timeout=math.inf)
        self.bound = bound

    @property
    def requests(self) -> int:
        return len(self.running) + len(self.line) + self.ticketless

    def refusal(self, durable: bool = False, share: Share = EVERYONE) -> Outcome | None:
        if self._turning_away:
            return Outcome.NO_BACKEND
        return Outcome.UNAVAILABLE if self.requests + self.websockets >= self.bound else None

    def explain(self, refusal: Outcome) -> str:
        full = f"{self.bound} WebSockets and requests that bypass the line are open already."
        return full if refusal is Outcome.UNAVAILABLE else super().explain(refusal)

    def submit(self, ticket: Ticket) -> None:
        ticket.record.arrived = now = monotonic()
        ticket.place = self.line.push(ticket, _IN_ORDER.place(ticket.record.estimate), now)
        self.fill()
        self._start_patience(ticket)

    def fill(self, since: float | None = None) -> None:
        while self.pool.healthy and (chosen := self.line.pop(now := monotonic())):
            ticket = chosen[0]
            backend = min(self.pool.healthy, key=lambda each: (self._open_at[each], each.busy))
            self._open_at[backend] += 1
            self.running.add(ticket)
            self._stop_waiting(ticket)
            ticket.backend, ticket.record.started = backend, now
            ticket.start()

    def _vacate(self, ticket: Ticket, backend: Backend, since: float | None) -> None:
        self._open_at -= Counter([backend])
        self.running.remove(ticket)

    def _finished(self, record: RequestRecord) -> None:
        assert record.outcome
        self.outcomes[record.outcome] += 1
