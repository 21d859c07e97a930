"""Runs the requests that take no slot: WebSockets, and those that match `--bypass`."""

from collections import Counter

from nudge_scheduler.clock import Clock
from nudge_scheduler.dispatch.limits import Outage, QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.shares import EVERYONE, Share


class Bypass:
    """Starts each ticket at once, on the ordinary backend with the fewest bypassed requests.

    Tickets wait, in order of arrival, only while every backend is out. The methods mean the same
    as those of `Dispatcher`, so a relay can use either.
    """

    def __init__(self, pool: Pool, clock: Clock) -> None:
        self.limits = QueueLimits()
        self.bound = 0  # on open requests and WebSockets together
        self.outcomes: Counter[Outcome] = Counter()
        self.websockets = 0
        self.ticketless = 0  # requests that the middleware passes straight to its app
        self.waiting: dict[Ticket, None] = {}
        self.running: set[Ticket] = set()
        self._pool, self._clock = pool, clock
        self._open_at: Counter[Backend] = Counter()
        self._outage = Outage(pool, clock, self.waiting.__len__, self._reject_waiting)

    @property
    def requests(self) -> int:
        return len(self.running) + len(self.waiting) + self.ticketless

    def count(self, outcome: Outcome) -> None:
        self.outcomes[outcome] += 1

    def rejection(self, share: Share = EVERYONE) -> Outcome | None:
        if self._outage.under_way and self._outage.rejects():
            return Outcome.NO_BACKEND
        return Outcome.UNAVAILABLE if self.requests + self.websockets >= self.bound else None

    admit = rejection

    def explain(self, rejection: Outcome) -> str:
        if rejection is Outcome.NO_BACKEND:
            return self._outage.explain()
        return f"{self.bound} WebSockets and requests that bypass the queue are open already."

    def submit(self, ticket: Ticket) -> None:
        ticket.record.arrived = self._clock.now()
        self._start_or_wait(ticket)

    def release(self, ticket: Ticket, status: int = 0) -> None:
        if backend := ticket.backend:
            ticket.backend, ticket.record.ended = None, self._clock.now()
            self._open_at -= Counter([backend])
            self.running.remove(ticket)

    def end(self, ticket: Ticket, outcome: Outcome, detail: str = "") -> None:
        if not ticket.record.outcome:
            ticket.record.outcome = outcome
            ticket.stop()
            self.release(ticket)
            self._stop_waiting(ticket)
            self.count(ticket.conclude(outcome, detail))

    def requeue(self, ticket: Ticket) -> None:
        self.release(ticket)
        ticket.record.started = ticket.record.ended = None
        if visit := ticket.record.visit:
            visit.served_by = None
        self._start_or_wait(ticket)
        self.pool_changed()

    def pool_changed(self) -> None:
        self._outage.update(self.limits.outage_grace)
        for ticket in list(self.waiting) if self._pool.healthy else ():
            self._stop_waiting(ticket)
            self._start_or_wait(ticket)

    def _start_or_wait(self, ticket: Ticket) -> None:
        now = self._clock.now()
        if healthy := self._pool.healthy:
            backend = min(
                healthy, key=lambda each: (each.for_large, self._open_at[each], each.busy)
            )
            self._open_at[backend] += 1
            self.running.add(ticket)
            ticket.backend, ticket.record.started = backend, now
            if visit := ticket.record.visit:
                visit.served_by = backend.name
            ticket.start()
        else:
            self.waiting[ticket] = None
            if self._outage.under_way:
                self._outage.client_waits()
            left = ticket.record.arrived + self.limits.queue_timeout - now
            ticket.timeout = self._clock.call_later(left, self.end, ticket, Outcome.QUEUE_TIMEOUT)

    def _stop_waiting(self, ticket: Ticket) -> None:
        self.waiting.pop(ticket, None)
        if ticket.timeout:
            ticket.timeout.cancel()
            ticket.timeout = None

    def _reject_waiting(self) -> None:
        for ticket in list(self.waiting):
            self.end(ticket, Outcome.NO_BACKEND, self._outage.explain())
