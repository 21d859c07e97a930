"""Gets slots from Redis, which keeps one queue and one count of slots for all replicas."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, TypeVar

from msgspec import structs

from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher, ReplicaState
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.ranks import Placement, Policy
from nudge_scheduler.replicas.lease_request import LeaseRequest, removal

T = TypeVar("T")
Document = dict[str, Any]

# Redis serves nobody else while a script runs, so one call carries only so many changes. Arrivals
# get whatever room the other two kinds leave.
_CHANGES_PER_CALL = 300
_DEPARTURES_PER_CALL = 150
_TIMEOUTS_PER_CALL = 100


class RedisAllocator:
    """The `SlotAllocator` of a replica.

    It collects a delta of arrivals, departures and timeouts, which the `Session` sends to Redis,
    and it starts tickets as grants come back. The tickets also stay in the dispatcher's own queue,
    so that a `LocalAllocator` can take over while Redis is away.

    `send` asks the session to send the delta now. `resync` asks it to send everything again.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        serve_in_outage: bool,
        send: Callable[[], None],
        resync: Callable[[], None],
    ) -> None:
        self.replica = ReplicaState()
        self.proposal = Policy()  # in force only if this replica leads
        self.events_read_until = -math.inf
        self._dispatcher, self._pool, self._clock = dispatcher, dispatcher.pool, dispatcher.clock
        self._serve_in_outage, self._send, self._resync = serve_in_outage, send, resync
        self._local = LocalAllocator(dispatcher, self._start_in_outage)
        self._requests: dict[Ticket, LeaseRequest] = {}
        self._by_id: dict[str, LeaseRequest] = {}
        self._timed_out: dict[Ticket, Outcome] = {}  # until Redis says whether they had a slot
        self._jobs_set_aside: dict[Ticket, None] = {}  # until Redis is back
        # These have ended, and wait for Redis to report their work. Only it knows how many other
        # requests ran beside them.
        self._awaiting_work: dict[str, RequestRecord] = {}

        # The delta that has yet to be sent.
        self._arrivals: dict[LeaseRequest, None] = {}
        self._departures: deque[Document] = deque()
        self._timeouts: deque[Ticket] = deque()
        self._scan_cursor: str | None = (
            None  # set while Redis's tickets are compared with local ones
        )

        # What Redis said in its latest reply.
        self._busy: dict[str, int] = {}
        self._depth = self._clients_elsewhere = self.turned_away = 0
        self._uncounted: set[LeaseRequest] = set()  # local waiting requests not in that depth

    # The dispatcher's side. `SlotAllocator` describes these methods.

    @property
    def depth(self) -> int:
        if not self.replica.connected:
            return len(self._dispatcher.queue) + len(self._jobs_set_aside)
        return self._depth + len(self._uncounted)

    @property
    def clients(self) -> int:
        own = len(self._dispatcher.queue.clients)
        return own + self._clients_elsewhere * self.replica.connected

    @property
    def own_slots(self) -> float:
        return self._pool.slots / self._sharers

    def busy_at(self, backend: Backend) -> int:
        return self._busy.get(backend.name, 0) if self.replica.connected else backend.busy

    def observed_until(self) -> float:
        return self.events_read_until

    def accepts(self, job: bool) -> bool:
        return self.replica.connected or (self._serve_in_outage and not job)

    def propose(self, policy: Policy) -> None:
        self.proposal = policy

    def submit(self, ticket: Ticket, placement: Placement) -> None:
        self._dispatcher.enqueue(ticket, placement)
        self._add(LeaseRequest(ticket, placement))
        self.fill(ticket.record.arrived)

    def fill(self, since: float | None = None) -> None:
        if not self.replica.connected and self._serve_in_outage:
            self._local.sharers = self._sharers
            self._local.fill(since)

    def time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        """Ask Redis to remove the ticket, unless it has been granted a slot.

        Under overload, the next request in the queue is always about to time out. If it ended
        here, nearly every grant would arrive too late, and the slots would stay idle.
        """
        if self.replica.connected:
            self._timed_out[ticket] = outcome
            self._timeouts.append(ticket)
            self._clock.call_soon(self._send)
        else:
            self._dispatcher.end(ticket, outcome)

    def requeued(self, ticket: Ticket) -> None:
        request = self._requests[ticket]
        # It has already started once, so it can no longer be demoted.
        request.placement = structs.replace(request.placement, deadline=None)
        self._request_again(request)

    def answered(self, ticket: Ticket, status: int) -> None:
        """Tell Redis before the client, because the slot is idle until Redis hears.

        How a job or a failure ends is settled only later.
        """
        request = self._requests.get(ticket)
        if request and request.sent and status < 500 and not ticket.job_id:
            request.sent = False
            self._departures.append(
                request.departure(self._clock.now(), stopping=False, status=status)
            )
            self._send()

    def ended(self, ticket: Ticket) -> None:
        self._timed_out.pop(ticket, None)
        self._jobs_set_aside.pop(ticket, None)
        if request := self._requests.pop(ticket, None):
            self._remove(request)
        self._send()  # This does not wait for the event loop, because a slot may be idle.
        if request and request.leased and ticket.record.machine and self.replica.connected:
            self._awaiting_work[request.id] = ticket.record
        else:
            self._dispatcher.reports.finished(ticket.record)

    def pool_changed(self) -> None:
        self.fill()
        self._resync()

    # The session's side.

    @property
    def has_delta(self) -> bool:
        return bool(self._departures or self._arrivals or self._timeouts or self._scan_cursor)

    @property
    def has_departures(self) -> bool:
        return bool(self._departures)

    def begin_resync(self) -> None:
        """Put every request in the delta again, and start a search for those that have ended.

        Requests that have a slot go first, so that Redis counts them before it grants any more.
        """
        running = [self._requests[t] for t in self._dispatcher.running if t in self._requests]
        self._arrivals = dict.fromkeys([*running, *self._arrivals, *self._requests.values()])
        self._scan_cursor = "0"

    def take_delta(self) -> Document:
        """Return the next batch of changes for `advance.lua`. The rest waits for later calls."""
        dispatcher, now = self._dispatcher, self._clock.now()
        planned = bool(dispatcher.policy.slot_plan or self.proposal.slot_plan)
        leave = _take(self._departures, _DEPARTURES_PER_CALL)
        timed_out = _take(self._timeouts, _TIMEOUTS_PER_CALL)
        join, room = [], _CHANGES_PER_CALL - len(leave) - len(timed_out)
        for request in list(islice(self._arrivals, room)):
            del self._arrivals[request]
            if self._may_run(ticket := request.ticket):
                request.sent = True
                flow, rejects = (
                    dispatcher.flow_info_of(ticket),
                    dispatcher.rejects_when_late(ticket),
                )
                join.append(request.arrival(now, flow, rejects, planned))
            elif request.sent:  # It would only be in the way of other replicas' requests.
                leave.append(removal(request.id))
                if request not in self._uncounted:
                    self._depth = max(self._depth - 1, 0)
                    self._uncounted.add(request)
        delta: Document = {"leave": leave, "join": join}
        for ticket in timed_out:
            if outcome := self._timed_out.get(ticket):
                self._arrivals.pop(request := self._requests[ticket], None)
                delta.setdefault("expire", []).append(removal(request.id, outcome))
        if self._arrivals and next(iter(self._arrivals)).ticket.backend:
            delta["slots_unreported"] = True
        if self._scan_cursor:
            delta["scan"], self._scan_cursor = self._scan_cursor, None
        return delta

    def take_reply(self, reply: Document, departures: Iterable[Document] = ()) -> None:
        """Act on the reply of `advance.lua` or `heartbeat.lua`."""
        for grant in reply["grants"]:
            self.granted(grant)
        for request_id in (each["id"] for each in departures) if self._awaiting_work else ():
            if record := self._awaiting_work.pop(request_id, None):
                record.work = reply.get("works", {}).get(request_id, record.work)
                self._dispatcher.reports.finished(record)
        for request_id, rank in reply.get("ranks", {}).items():
            if request := self._by_id.get(request_id):
                request.rank = rank
                self._uncounted.discard(request)
        self._depth, self._busy = reply["depth"], reply["busy"]
        if others := reply["clients"]:
            unsent = sum(not each.ticket.job_id for each in self._uncounted)
            others -= len(self._dispatcher.queue.clients) - unsent
        self._clients_elsewhere = max(others, 0)
        for request_id in reply.get("expired", ()):
            if (request := self._by_id.get(request_id)) and request.ticket in self._timed_out:
                request.sent = False
                self._dispatcher.end(request.ticket, self._timed_out[request.ticket])
        if cursor := reply.get("cursor"):
            self._scan_cursor = None if cursor == "0" else cursor
            self._departures.extend(
                removal(id_) for id_ in reply["found"] if id_ not in self._by_id
            )

    def granted(self, grant: str) -> None:
        """Start the ticket that a grant names. A grant may come twice, or too late."""
        request_id, details, name = grant.split(" ", 2)
        passed, _, recency = details.partition(":")
        request, dispatcher = self._by_id.get(request_id), self._dispatcher
        if request is None or request.ticket not in dispatcher.queue or not self.replica.connected:
            return  # If the grant still stands, it is repeated after the next resync.
        ticket = request.ticket
        backend = next((each for each in self._pool.healthy if each.name == name), None)
        if not name:  # Redis has ended the ticket.
            dispatcher.end(ticket, Outcome.CANCELLED if ticket.job_id else Outcome.LATE)
        elif backend is None or not self._may_run(ticket):
            self._request_again(request)
            if backend is None:
                self._resync()
        else:
            dispatcher.start(ticket, backend, passed == "1", self._clock.now())
            ticket.record.recency = int(recency or 0)  # Only Redis knows what others sent there.
            self._timed_out.pop(ticket, None)
            request.leased = True

    def give_up_on_replies(self) -> None:
        """Settle the requests that await a reply from Redis, because it will not come."""
        while self._awaiting_work:
            self._dispatcher.reports.finished(self._awaiting_work.popitem()[1])
        self._timeouts.clear()
        for ticket, outcome in list(self._timed_out.items()):
            if ticket in self._timed_out:  # Ending an earlier one may have started this one.
                self._dispatcher.end(ticket, outcome)

    def set_connected(self, connected: bool) -> None:
        self.replica.connected = connected
        if connected:
            while self._jobs_set_aside:
                self._dispatcher.requeue(self._jobs_set_aside.popitem()[0])
        else:
            self.give_up_on_replies()
        self.fill()

    def lease_lost(self) -> None:
        """End what Redis granted, since others now have those slots, and ask again for the rest."""
        for request in list(self._requests.values()):
            if request.leased:
                detail = "This replica lost its lease on the slot."
                self._dispatcher.end(request.ticket, Outcome.UNAVAILABLE, detail)
            elif request.ticket.backend is None:
                self._request_again(request)

    @property
    def _sharers(self) -> int:
        return 1 if self._pool.private else self.replica.replicas

    def _may_run(self, ticket: Ticket) -> bool:
        allowed = not self._dispatcher.circuit_open or ticket is self._dispatcher.probe
        return bool(ticket.backend or (self._pool.healthy and allowed))

    def _start_in_outage(self, ticket: Ticket, backend: Backend, passed: bool, now: float) -> None:
        self._timed_out.pop(ticket, None)
        if ticket.job_id:  # Another replica may have adopted the job by now, so it must not start.
            self._jobs_set_aside[ticket] = None
            self._dispatcher.dequeue(ticket)
            self._dispatcher.queue.settle(ticket, 0)
        else:
            self._dispatcher.start(ticket, backend, passed, now)

    def _request_again(self, request: LeaseRequest) -> None:
        """Replace a request with a new one of the same rank, so that no earlier grant applies."""
        self._remove(request)
        self._add(LeaseRequest(request.ticket, request.placement, request.rank))
        if request.ticket in self._timed_out:
            self._timeouts.append(request.ticket)

    def _add(self, request: LeaseRequest) -> None:
        self._requests[request.ticket] = self._by_id[request.id] = request
        self._arrivals[request] = None
        self._uncounted.add(request)
        # Other requests may arrive in this iteration of the event loop, and share the call.
        self._clock.call_soon(self._send)

    def _remove(self, request: LeaseRequest) -> None:
        del self._by_id[request.id]
        self._uncounted.discard(request)
        self._arrivals.pop(request, None)
        if request.sent:
            self._departures.append(request.departure(self._clock.now(), self._dispatcher.stopping))


def _take(queue: deque[T], most: int) -> list[T]:
    return [queue.popleft() for _ in range(min(len(queue), most))]
