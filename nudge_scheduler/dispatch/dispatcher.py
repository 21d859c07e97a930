"""The dispatcher, which takes each request from its arrival to its end. It never awaits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from msgspec import structs

from nudge_scheduler.clock import Clock
from nudge_scheduler.dispatch.backlog import TenantBacklog
from nudge_scheduler.dispatch.limits import Outage, QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import NO_ROOM, Outcome, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.ranks import Placement, Policy, cost_of
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share

_CANCELLED = Outcome.CANCELLED
_EVICTED = "The queue is full, and your requests fill most of it."


@dataclass
class ReplicaState:
    """This replica's place among those that share a queue on Redis."""

    replicas: int = 1
    leads: bool = False
    connected: bool = True


class SlotAllocator(Protocol):
    """Decides which waiting ticket gets which slot, and then calls `Dispatcher.start`.

    `LocalAllocator` decides at once, in this process. `RedisAllocator` asks Redis.
    """

    @property
    def replica(self) -> ReplicaState | None:
        """None for a standalone process."""

    @property
    def depth(self) -> int:
        """The number of requests waiting, at all replicas."""

    @property
    def clients(self) -> int:
        """How many of those are not jobs."""

    @property
    def own_slots(self) -> float:
        """This process's part of the slots. The parts of all replicas add up to the whole."""

    @property
    def turned_away(self) -> int:
        """The number of requests for which there has been no room, at all replicas."""

    def busy_at(self, backend: Backend) -> int:
        """Return the slots taken at a backend, by all replicas."""

    def observed_until(self) -> float:
        """Return the time up to which the queue's observers have seen everything."""

    def accepts(self, job: bool) -> bool:
        """Return False if a new request or job cannot be scheduled at all just now."""

    def propose(self, policy: Policy) -> None:
        """Put a policy in force. On Redis, only the leader's proposal counts."""

    def submit(self, ticket: Ticket, placement: Placement) -> None:
        """Start a new ticket, or have it wait by calling `Dispatcher.enqueue`."""

    def fill(self, since: float | None = None) -> None:
        """Give away the free slots. `since` is when one came free, if that is known."""

    def time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        """End a ticket that has waited for as long as it may."""

    def requeued(self, ticket: Ticket) -> None:
        """Note that a ticket is giving up its slot, and will wait again."""

    def answered(self, ticket: Ticket, status: int) -> None:
        """Note that a ticket has left its slot with a whole response, and is about to end."""

    def ended(self, ticket: Ticket) -> None:
        """Note that a ticket has ended, and pass its record to `Reports.finished`."""

    def pool_changed(self) -> None:
        """Note that the backends, the pause or the circuit breaker have changed."""


class Dispatcher:
    """Admits requests, maintains the queue and the count of busy slots, and ends each ticket once.

    It leaves the choice of who gets a slot to its allocator. Whatever frees a slot or adds to the
    queue calls the allocator, so a slot stays idle only if it is reserved.
    """

    def __init__(
        self,
        pool: Pool,
        reports: Reports,
        clock: Clock,
        allocator: Callable[["Dispatcher"], SlotAllocator],
    ) -> None:
        self.pool, self.reports, self.clock = pool, reports, clock
        self.turned_away = 0  # requests for which there was no room
        self.limits = QueueLimits()
        self.policy = Policy()
        self.queue: FairQueue[Ticket] = FairQueue(self.flow_info_of)  # this process's tickets
        self.backlog = TenantBacklog()  # kept only once the queue has several flows
        self.running: set[Ticket] = set()
        self.room_for_jobs = 0  # queue room kept for jobs that are being stored or await a retry
        self.stopping = False
        self.circuit_open = False  # while it is, only `probe` may start
        self.probe: Ticket | None = None
        self._model_changed_at = -math.inf
        self._outage = Outage(pool, clock, lambda: len(self.queue.clients), self._reject_waiting)
        self.allocator = allocator(self)

    @property
    def busy(self) -> int:
        """The slots taken at all backends, by all replicas."""
        return sum(map(self.allocator.busy_at, self.pool.backends))

    def count(self, outcome: Outcome) -> None:
        """Count a request that was rejected before it had a ticket."""
        self.turned_away += outcome in NO_ROOM and not self.stopping
        self.reports.count(outcome)

    def rejection(self, job: bool = False, share: Share = EVERYONE) -> Outcome | None:
        """Return the reason that a new arrival would be rejected, or None if there is room."""
        if not self.allocator.accepts(job):
            return Outcome.UNAVAILABLE
        if self._outage.under_way and not job and self._outage.rejects():
            return Outcome.NO_BACKEND
        has_room = not self._full(job) or (self._full(job=False) and self._eviction_for(share))
        return None if has_room else Outcome.QUEUE_FULL

    def admit(self, job: bool = False, share: Share = EVERYONE) -> Outcome | None:
        """Like `rejection`, but evict another tenant's request if that is what makes the room."""
        rejection = self.rejection(job, share)
        if not rejection and self.queue.shared and self._full(job=False):  # noqa: SIM102
            if evicted := self._eviction_for(share):
                self.end(evicted, Outcome.QUEUE_FULL, _EVICTED)
        return rejection

    def explain(self, rejection: Outcome) -> str:
        """Return what the client should be told, beyond the usual words for the outcome."""
        return self._outage.explain() if rejection is Outcome.NO_BACKEND else ""

    def submit(self, ticket: Ticket) -> None:
        """Schedule a ticket that `admit` has allowed.

        1. Settle its deadline, from what its client stated and what the policy sets or has learned.
        2. Ask the policy for its placement, which fixes its order.
        3. Reject it now if it cannot meet its deadline even with a free slot.
        4. Pass it to the allocator, which starts it or has it wait.
        """
        record, policy = ticket.record, self.policy
        record.arrived = self.clock.now()
        route = record.prediction.route
        if record.live:
            record.deadline, record.rejectable = policy.deadline_for(route, record.deadline)
        placement = policy.place(
            record.estimate, record.deadline, record.start_within, record.affinity_key, route
        )
        if plan := policy.slot_plan:
            record.observed = plan.observing
            record.rejectable &= not plan.observing
            if ticket.job_id:  # It must not get around the limit on jobs.
                placement = structs.replace(placement, pass_size=None)
        if policy.split:
            delay = math.inf if ticket.job_id else policy.split_delay(record.estimate, route)
            placement = structs.replace(placement, reserve_delay=delay)
        record.size_class = placement.size_class
        self.reports.arrived(record)
        if record.share is not EVERYONE or ticket.job_id:
            self._enable_fair_queuing()
        if placement.deadline and self._cannot_meet_deadline(record):
            self.end(ticket, Outcome.LATE)
        else:
            self.allocator.submit(ticket, placement)

    def enqueue(self, ticket: Ticket, placement: Placement) -> None:
        """Add a new ticket to the queue, and start its timeout. Only the allocator calls this."""
        record = ticket.record
        keys = record.prediction.ordering_keys()
        ticket.entry = self.queue.push(ticket, placement, record.arrived, keys)
        self._begin_waiting(ticket)

    def start(self, ticket: Ticket, backend: Backend, passed: bool, now: float) -> None:
        """Give a ticket a slot. Only the allocator calls this.

        The work starts before any bookkeeping, because the backend is idle until it does. `passed`
        says whether the ticket is overtaking an earlier arrival.
        """
        record = ticket.record
        ticket.backend, record.started = backend, now
        ticket.start()
        record.passed, record.concurrency_at_start = passed, backend.busy
        record.set_apart = backend.for_large and self.pool.divided
        self.pool.occupy(backend)
        self.running.add(ticket)
        if record.affinity_key:
            record.recency = self.pool.warm.use(backend, record.affinity_key)
        if machine := backend.machine:
            record.machine = machine.name
            machine.add(ticket, record.prediction.route, ticket.entry.size, now)
        self.dequeue(ticket)

    def dequeue(self, ticket: Ticket) -> None:
        """Remove a ticket from the queue, if it is there, and cancel its timeout."""
        if ticket in self.queue.entries:
            self.queue.remove(ticket)
            if self.queue.shared:
                self.backlog.discard(ticket)
            if ticket.timeout:
                ticket.timeout.cancel()
                ticket.timeout = None

    def release(self, ticket: Ticket, status: int = 0) -> None:
        """Free the ticket's slot, if it has one, and start the next request: the handoff.

        `status` is that of a whole response, which has yet to be passed on.
        """
        if backend := ticket.backend:
            record = ticket.record
            record.served_by, record.ended = backend, self.clock.now()
            self._vacate(ticket, backend)
            self.allocator.fill(record.ended)
            if status:
                self.allocator.answered(ticket, status)

    def end(self, ticket: Ticket, outcome: Outcome, detail: str = "") -> None:
        """End a ticket, wherever it is. All tickets come here, and only the first call counts.

        1. Stop its work, and free its slot or its place in the queue.
        2. Let the ticket tell its client or its job.
        3. Tell the allocator, which reports its record to telemetry and learning.
        """
        record = ticket.record
        if record.outcome:
            return
        record.outcome = outcome
        if outcome is _CANCELLED:
            record.note_disconnect(self.clock.now())
        ticket.stop()
        if ticket.backend:
            self.release(ticket)
        elif record.ended is None:
            record.ended = self.clock.now()
        self.dequeue(ticket)
        record.outcome = ticket.conclude(outcome, detail)
        self.allocator.ended(ticket)
        if hasattr(ticket, "entry"):
            del ticket.entry  # It refers back to the ticket, and a cycle would delay freeing both.

    def requeue(self, ticket: Ticket) -> None:
        """Take back a ticket's slot, if it has one, and have it wait again with the same rank."""
        if backend := ticket.backend:
            ticket.record.started = None
            self._vacate(ticket, backend)
            self.allocator.requeued(ticket)
        self.queue.requeue(ticket.entry)
        self._begin_waiting(ticket)
        if backend:
            self.pool_changed()

    def set_policy(self, policy: Policy) -> None:
        before, after = self.policy.slot_plan, policy.slot_plan
        if before and after and before.changes != after.changes:
            self._model_changed_at = self.clock.now()
        self.policy = policy
        self.pool.set_plan(policy.slot_plan, self.clock.now())
        if policy.affinity.warm_keys != self.pool.warm.warm_keys:
            self.pool.warm.rebuild(self.pool.backends, policy.affinity.warm_keys)

    def set_circuit(self, is_open: bool, probe: Ticket | None = None) -> None:
        """Open or close the circuit breaker. While it is open, only the probe may start."""
        self.circuit_open, self.probe = is_open, probe
        self.pool_changed()

    def pause(self, paused: bool) -> None:
        """Stop or resume starting requests, at the operator's request."""
        if paused != self.pool.paused:
            self.pool.paused = paused
            self.pool.recount()
            self.pool_changed()

    def pool_changed(self) -> None:
        self._outage.update(self.limits.outage_grace)
        self.allocator.pool_changed()

    def flow_info_of(self, ticket: Ticket) -> FlowInfo:
        record = ticket.record
        share = record.share.for_jobs() if ticket.job_id else record.share
        return FlowInfo(
            share, cost_of(record.estimate, self.policy.parameters), bool(ticket.job_id)
        )

    def rejects_when_late(self, ticket: Ticket) -> bool:
        """Return True if the ticket is to be rejected, not demoted, once it cannot be on time."""
        deadline, rejects = ticket.entry.deadline, self.limits.reject_late and not ticket.job_id
        return rejects and ticket.record.rejectable and bool(deadline and not deadline.firm)

    def _cannot_meet_deadline(self, record: RequestRecord) -> bool:
        """Return True if the client's hint and the estimate both exceed a deadline that rejects.

        The hint is required because rejected requests are never measured, so a stale estimate
        would otherwise reject its route forever.
        """
        size = min(record.features.hint or 0, record.estimate.size)
        rejects = self.limits.reject_late and record.live and record.rejectable
        return rejects and size > record.deadline

    def _full(self, job: bool) -> bool:
        """Each free slot has room for one request beyond `max_queue`. Jobs keep no client out."""
        allocator = self.allocator
        waiting = allocator.depth + self.room_for_jobs if job else allocator.clients
        excess = waiting - self.limits.max_queue
        return excess >= 0 and excess >= self.pool.slots - self.busy

    def _eviction_for(self, share: Share) -> Ticket | None:
        if share.tenant:
            self._enable_fair_queuing()
        return self.backlog.eviction_candidate(share.tenant)

    def _enable_fair_queuing(self) -> None:
        if not self.queue.shared:
            self.queue.start_sharing()
            for ticket in self.queue:
                self.backlog.add(ticket)

    def _begin_waiting(self, ticket: Ticket) -> None:
        if self.queue.shared:
            self.backlog.add(ticket)
        if ticket.job_id:
            return
        if self._outage.under_way:
            self._outage.client_waits()
        wait, outcome = self.limits.queue_timeout, Outcome.QUEUE_TIMEOUT
        deadline = ticket.entry.deadline
        if deadline and self.rejects_when_late(ticket) and deadline.slack < wait:
            wait, outcome = max(deadline.slack, 0), Outcome.LATE
        if (left := ticket.record.arrived + wait - self.clock.now()) < math.inf:
            ticket.timeout = self.clock.call_later(left, self.allocator.time_out, ticket, outcome)

    def _vacate(self, ticket: Ticket, backend: Backend) -> None:
        ticket.backend, record = None, ticket.record
        if (machine := backend.machine) and ticket in machine.running:
            work = machine.remove(ticket, record.ended or self.clock.now())
            record.work = None if record.started is None else work
        if self.queue.shared:
            # A time from before the limit was learned may be a hundred times the request's work.
            trusted = (record.started or 0) >= self._model_changed_at
            self.queue.settle(ticket, record.size if trusted else 0.0)
        self.pool.vacate(backend)
        self.running.remove(ticket)

    def _reject_waiting(self) -> None:
        for ticket in [ticket for ticket in self.queue if not ticket.job_id]:
            self.end(ticket, Outcome.NO_BACKEND, self._outage.explain())
