"""One line in front of one pool of slots. It knows no HTTP, and it never awaits."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from nudge_scheduler.dispatch.backlog import TenantBacklog
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.queue import RankedQueue
from nudge_scheduler.policy.ranks import Placement, Policy
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share, cost_of

_CANCELLED = Outcome.CANCELLED
_TICK = 0.001  # of the event loop's timers


@dataclass(frozen=True)
class QueueLimits:
    max_queue: int
    queue_timeout: float
    request_timeout: float
    close_abandoned: bool
    stall_timeout: float
    outage_grace: float
    refuse_late: bool = False


@dataclass
class ReplicaState:
    """How things stand among replicas."""

    replicas: int = 1
    leads: bool = False
    connected: bool = True


class Dispatcher:
    """Whatever frees a slot or adds to the line calls `fill`, so only a reserve idles a slot."""

    def __init__(self, pool: Pool, limits: QueueLimits) -> None:
        self.pool = pool
        self.policy = Policy()
        self.limits = limits
        self.sharing: ReplicaState | None = None
        self.stopping = False
        self.reports = Reports()
        self._plain: RankedQueue[Ticket] = RankedQueue()
        self._fair: FairQueue[Ticket] | None = None  # from the first job, tenant or priority
        self.line: RankedQueue[Ticket] | FairQueue[Ticket] = self._plain
        self.backlog = TenantBacklog()  # kept only with a fair line
        self.running: set[Ticket] = set()
        self.reserved = 0  # room held for jobs that are being stored or wait to be retried
        self.count: Callable[[Outcome], None] = lambda outcome: None
        self.held = False
        self._exempt: Ticket | None = None  # from the hold
        self._grace: asyncio.TimerHandle | None = None  # set while every backend is out
        self._turning_away = False
        self._hold_ends: asyncio.TimerHandle | None = None  # of a slot kept idle by the reserve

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
        self.reports.flush()
        return monotonic()

    def propose(self, policy: Policy) -> None:
        self.policy = policy
        self.fill()  # the reserve may have shrunk

    def refusal(self, durable: bool = False, share: Share = EVERYONE) -> Outcome | None:
        """Why a new arrival cannot be taken, if it cannot."""
        if self._turning_away and not durable:
            return Outcome.NO_BACKEND
        return Outcome.QUEUE_FULL if self._full and not self._loser(share) else None

    def admit(self, durable: bool = False, share: Share = EVERYONE) -> Outcome | None:
        """The same, but it acts on it: in a full line, another tenant may lose a place."""
        refusal = self.refusal(durable, share)
        if not refusal and self._fair is not None and self._full and (loser := self._loser(share)):
            self.end(
                loser, Outcome.QUEUE_FULL, "The queue is full, and your requests fill most of it."
            )
        return refusal

    @property
    def _full(self) -> bool:
        excess = self.depth + self.reserved - self.limits.max_queue
        return excess >= 0 and excess >= self.pool.slots - self.busy

    def _loser(self, share: Share) -> Ticket | None:
        if share.tenant:
            self._share_the_line()
        return self.backlog.loser(share.tenant)

    def _share_the_line(self) -> None:
        if self._fair is None:
            self.line = self._fair = FairQueue(self._plain, self.flow_info_of)
            for ticket in self.line:
                self.backlog.add(ticket)

    def flow_info_of(self, ticket: Ticket) -> FlowInfo:
        record, urgent_after = (
            ticket.record,
            None if ticket.job_id else self.limits.queue_timeout / 4,
        )
        return FlowInfo(
            record.share, cost_of(record.estimate, self.policy.parameters), urgent_after
        )

    def submit(self, ticket: Ticket) -> None:
        record = ticket.record
        record.arrived = monotonic()
        if record.live:
            route = record.prediction.route
            record.deadline, record.rejectable = self.policy.deadline_for(route, record.deadline)
        placement = self.policy.place(record.estimate, record.deadline, record.start_within)
        record.size_class = placement.size_class
        if record.share is not EVERYONE or ticket.job_id:
            self._share_the_line()
        others_decide = self.sharing or self.held or self.line or placement.hold
        if placement.due and self._hopeless(record):
            self.reports.arrived(record)
            self.end(ticket, Outcome.LATE)
            return
        if not others_decide and (backend := self.pool.vacancy(self.pool.slots_each)):
            ticket.place = self.line.count_arrival(ticket, placement, record.arrived)
            self._grant(ticket, backend, False, record.arrived)
        else:
            ticket.place = self.line.push(
                ticket, placement, record.arrived, record.prediction.ordering_keys()
            )
            if self._fair is not None:
                self.backlog.add(ticket)
            self._joined(ticket, placement)
            self._start_patience(ticket)
        self.reports.arrived(record)
        if placement.due and not self.sharing:
            self._refuse_if_asked(self.line.displaced)

    def fill(self, since: float | None = None) -> None:
        self._fill_up_to(self.pool.slots_each, since)

    def release(self, ticket: Ticket) -> None:
        """Frees the ticket's slot, if it has one. It forgets the backend, so cannot do so twice."""
        if backend := ticket.backend:
            ticket.backend, ticket.record.served_by = None, backend
            ticket.record.ended = monotonic()
            self._vacate(ticket, backend, ticket.record.ended)

    def end(self, ticket: Ticket, outcome: Outcome, detail: str = "") -> None:
        """Every path ends here. Only the first call counts."""
        record = ticket.record
        if record.outcome:
            return
        record.outcome = outcome
        if outcome is _CANCELLED:
            record.note_disconnect(monotonic())
        ticket.stop()
        self.release(ticket)
        if record.ended is None:
            record.ended = monotonic()
        self._withdraw(ticket)
        record.outcome = ticket.conclude(outcome, detail)
        self._finished(record)
        if hasattr(ticket, "place"):
            del ticket.place  # it refers back, which would keep all that the ticket holds in memory

    def count_now(self, record: RequestRecord, outcome: Outcome) -> None:
        """For a request that has had its answer, and will keep its slot for a while yet."""
        record.counted = True
        self.count(outcome)

    def requeue(self, ticket: Ticket) -> None:
        """The ticket gives up its slot and goes back to its own place."""
        assert ticket.backend
        backend, ticket.backend, ticket.record.started = ticket.backend, None, None
        self._put_back(ticket)
        self._vacate(ticket, backend, None)
        self._start_patience(ticket)
        self.pool_changed()

    def hold(self, held: bool, but: Ticket | None = None) -> None:
        """While the line is held, nothing starts but the one ticket named."""
        self.held, self._exempt = held, but
        self.pool_changed()

    def pause(self, paused: bool) -> None:
        """Nothing starts. Backends are then expected to go, so that is no outage."""
        if paused != self.pool.paused:
            self.pool.paused = paused
            self.pool.recount()
            self.pool_changed()

    def pool_changed(self) -> None:
        pool = self.pool
        if pool.healthy or pool.paused or any(backend.starting for backend in pool.backends):
            if self._grace:
                self._grace.cancel()
            self._grace, self._turning_away = None, False
        elif self._turning_away or not self.limits.outage_grace:
            self._turn_away()
        elif not self._grace:
            loop = asyncio.get_running_loop()
            self._grace = loop.call_later(self.limits.outage_grace, self._turn_away)
        self.fill()

    def explain(self, refusal: Outcome) -> str:
        if refusal is Outcome.NO_BACKEND:
            return f"Every backend is out. The first {self.pool.backends[0].trouble}."
        return ""

    def _fill_up_to(self, limit: int, since: float | None) -> None:
        """A slot counts as taken from the moment that it could be, so our own delay shows."""
        if self.held:
            ticket = self._exempt
            if ticket and ticket in self.line and (backend := self.pool.vacancy(limit)):
                self.line.remove(ticket)
                self._grant(ticket, backend, False, monotonic())
            return
        while self.line and (backend := self.pool.vacancy(limit)):
            reserved = self.policy.parameters.reserve > 0 and self._large_have_their_share(limit)
            if not (chosen := self.line.pick(now := since or monotonic(), reserved)):
                self._fill_at(self.line.deferred_until)
                return
            self._grant(chosen[0], backend, chosen[1], now)
            self.line.remove(chosen[0])  # after the backend has its request

    def _large_have_their_share(self, limit: int) -> bool:
        share = max(limit * len(self.pool.healthy) - self.policy.parameters.reserve, 1)
        running = self.running
        return len(running) >= share <= sum(t.place.deferred_until is not None for t in running)

    def _fill_at(self, moment: float) -> None:
        if self._hold_ends:
            self._hold_ends.cancel()
        if moment < math.inf:
            wait = max(moment - monotonic(), _TICK)
            self._hold_ends = asyncio.get_running_loop().call_later(wait, self.fill)

    def _put_back(self, ticket: Ticket) -> None:
        self.line.requeue(ticket.place)
        if self._fair is not None:
            self.backlog.add(ticket)

    def _vacate(self, ticket: Ticket, backend: Backend, since: float | None) -> None:
        if self._fair is not None:
            self._fair.settle(ticket, ticket.record.service)
        self.pool.vacate(backend)
        self.running.remove(ticket)
        self.fill(since)

    def _withdraw(self, ticket: Ticket) -> None:
        self._stop_waiting(ticket)
        if ticket in self.line:
            self.line.remove(ticket)

    def _finished(self, record: RequestRecord) -> None:
        self.reports.finished(record)

    def _turn_away(self) -> None:
        self._turning_away = True
        for ticket in [ticket for ticket in self.line if not ticket.job_id]:
            self.end(ticket, Outcome.NO_BACKEND, self.explain(Outcome.NO_BACKEND))

    def _joined(self, ticket: Ticket, placement: Placement) -> None:
        self.fill(ticket.record.arrived)

    def _grant(self, ticket: Ticket, backend: Backend, passed: bool, now: float) -> None:
        ticket.backend = backend
        ticket.record.started = now
        ticket.start()
        ticket.record.passed, ticket.record.concurrency_at_start = passed, backend.busy
        self.pool.occupy(backend)
        self.running.add(ticket)
        self._stop_waiting(ticket)

    def _start_patience(self, ticket: Ticket) -> None:
        if ticket.backend is None and not ticket.job_id:
            wait, outcome, due = self.limits.queue_timeout, Outcome.QUEUE_TIMEOUT, ticket.place.due
            if due and self.refuses_when_late(ticket) and due.slack < wait:
                wait, outcome = max(due.slack, 0), Outcome.LATE
            if (left := ticket.record.arrived + wait - monotonic()) < math.inf:
                loop = asyncio.get_running_loop()
                ticket.patience = loop.call_later(left, self._time_out, ticket, outcome)

    def _time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        self.end(ticket, outcome)

    def refuses_when_late(self, ticket: Ticket) -> bool:
        due = ticket.place.due
        rejects = self.limits.refuse_late and ticket.record.rejectable
        return rejects and not ticket.job_id and bool(due and not due.firm)

    def _refuse_if_asked(self, late: Ticket | None) -> None:
        if late and late in self.line and self.refuses_when_late(late):
            self.end(late, Outcome.LATE)

    def _hopeless(self, record: RequestRecord) -> bool:
        """By its client's own word. On ours alone, a route that was once slow would stay shut."""
        stated = min(record.features.hint or 0, record.estimate.size)
        return (
            self.limits.refuse_late
            and record.live
            and record.rejectable
            and stated > record.deadline
        )

    def _stop_waiting(self, ticket: Ticket) -> None:
        if self._fair is not None:
            self.backlog.discard(ticket)
        if ticket.patience:
            ticket.patience.cancel()
            ticket.patience = None
