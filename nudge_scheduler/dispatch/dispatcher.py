"""One line in front of one pool of slots. It knows no HTTP, and it never awaits."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.dispatch.visit import Observer, Outcome, Visit
from nudge_scheduler.policy.line import Line
from nudge_scheduler.policy.ranks import Placement, Policy


@dataclass(frozen=True)
class QueueLimits:
    max_queue: int
    queue_timeout: float
    request_timeout: float
    close_abandoned: bool


@dataclass
class Sharing:
    """How things stand among replicas."""

    replicas: int = 1
    leads: bool = False
    connected: bool = True


class Dispatcher:
    """Whatever frees a slot or adds to the line calls `fill`, so no slot idles while work waits."""

    def __init__(self, pool: Pool, limits: QueueLimits) -> None:
        self.pool = pool
        self.policy = Policy()
        self.limits = limits
        self.sharing: Sharing | None = None
        self.stopping = False
        self.listeners: list[Callable[[Visit], None]] = []  # hear of this process's requests
        self.line_observers: list[Observer] = []  # of every replica's, if this one leads
        self.line: Line[Ticket] = Line()
        self.running: set[Ticket] = set()
        self.reserved = 0  # room held for jobs that are being stored or wait to be retried

    @property
    def depth(self) -> int:
        return len(self.line)

    @property
    def own_slots(self) -> float:
        """This process's share, such that the shares of all replicas add up to the whole."""
        return self.pool.slots

    @property
    def busy(self) -> int:
        return sum(map(self.busy_at, self.pool.backends))

    def busy_at(self, backend: Backend) -> int:
        return backend.busy

    def observed_until(self) -> float:
        """The time up to which the line's observers have heard everything."""
        return monotonic()

    def propose(self, policy: Policy) -> None:
        self.policy = policy

    def refusal(self, durable: bool = False) -> Outcome | None:
        """Why a new arrival cannot be taken, if it cannot."""
        if not durable and not self.pool.healthy:
            return Outcome.NO_BACKEND
        excess = self.depth + self.reserved - self.limits.max_queue
        if excess >= 0 and excess >= self.pool.slots - self.busy:
            return Outcome.QUEUE_FULL
        return None

    def submit(self, ticket: Ticket) -> None:
        visit = ticket.visit
        visit.arrived = monotonic()
        placement = self.policy.place(visit.estimate)
        visit.size_class = placement.size_class
        ticket.place = self.line.push(ticket, placement, visit.arrived)
        self._joined(ticket, placement)
        self._start_patience(ticket)
        if not self.sharing:
            for observer in self.line_observers:
                observer.arrived(visit)

    def fill(self, since: float | None = None) -> None:
        """A slot counts as taken from the moment that it could be, so our own delay shows."""
        while self.line and (backend := self.pool.vacancy(self.pool.slots_each)):
            ticket, passed = self.line.pop(now := since or monotonic())
            self._grant(ticket, backend, passed, now)

    def release(self, ticket: Ticket, backend: Backend) -> None:
        self.pool.vacate(backend)
        self.running.remove(ticket)
        self.fill(ticket.visit.ended)

    def withdraw(self, ticket: Ticket) -> None:
        self._stop_patience(ticket)
        if ticket in self.line:
            self.line.remove(ticket)

    def finished(self, visit: Visit) -> None:
        for listener in self.listeners:
            listener(visit)
        if not self.sharing:
            for observer in self.line_observers:
                observer.finished(visit)

    def reroute(self, ticket: Ticket, unreachable: Backend, detail: str) -> None:
        """The ticket goes back to its own place, to be granted a slot elsewhere."""
        self.pool.take_out(unreachable, detail)
        self.line.put_back(ticket, ticket.place)
        self.release(ticket, unreachable)
        self._start_patience(ticket)
        self.pool_changed()

    def strike(self, backend: Backend, detail: str) -> None:
        self.pool.strike(backend, detail)
        if not backend.healthy:
            self.pool_changed()

    def pool_changed(self) -> None:
        if not self.pool.healthy:
            for ticket in [ticket for ticket in self.line if not ticket.job_id]:
                ticket.end(Outcome.NO_BACKEND)
        self.fill()

    def _joined(self, ticket: Ticket, placement: Placement) -> None:
        self.fill(ticket.visit.arrived)

    def _grant(self, ticket: Ticket, backend: Backend, passed: bool, now: float) -> None:
        ticket.backend = backend
        ticket.visit.started = now
        ticket.start()
        ticket.visit.passed = passed
        self.pool.occupy(backend)
        self.running.add(ticket)
        self._stop_patience(ticket)

    def _start_patience(self, ticket: Ticket) -> None:
        if ticket.backend is None and not ticket.job_id:
            left = ticket.visit.arrived + self.limits.queue_timeout - monotonic()
            if left < math.inf:
                loop = asyncio.get_running_loop()
                ticket.patience = loop.call_later(left, ticket.end, Outcome.QUEUE_TIMEOUT)

    def _stop_patience(self, ticket: Ticket) -> None:
        if ticket.patience:
            ticket.patience.cancel()
            ticket.patience = None
