"""A dispatcher whose order and slots are decided in Redis.

It still keeps its own tickets in a local line, which takes over while Redis is away.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from itertools import islice
from time import monotonic
from typing import Any, TypeVar

from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits, ReplicaState
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.ranks import Placement, Policy
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.replicas.lease_request import LeaseRequest

T = TypeVar("T")

# Redis serves nobody else while a script runs, so one call carries only so many changes. Arrivals
# get whatever room the other two kinds leave.
_CHANGES_PER_CALL = 300
_DEPARTURES_PER_CALL = 150
_TIMEOUTS_PER_CALL = 100


class SharedDispatcher(Dispatcher):
    sharing: ReplicaState

    def __init__(self, pool: Pool, limits: QueueLimits, serve_in_outage: bool) -> None:
        super().__init__(pool, limits)
        self.sharing = ReplicaState()
        self.reports.whole_line = False
        self.proposal = Policy()  # in force only if this replica leads
        self.tell: Callable[[], None] = lambda: None  # has the session take the news
        self.must_restate = True
        self.causes_to_restate = 0  # counted, since one may come while Redis is being told
        self.events_read_until = -math.inf
        self._serve_in_outage = serve_in_outage
        self._claims: dict[Ticket, LeaseRequest] = {}
        self._by_id: dict[str, LeaseRequest] = {}
        self._joining: dict[LeaseRequest, None] = {}
        self._leaving: deque[dict[str, Any]] = deque()
        self._timed_out: dict[Ticket, Outcome] = {}  # until Redis says whether they had a slot
        self._timeouts_to_send: deque[Ticket] = deque()
        self._scan_cursor: str | None = None  # set while Redis's tickets are compared with ours
        self._jobs_set_aside: dict[Ticket, None] = {}
        self._depth = 0  # of the shared line, at Redis's latest answer
        self._uncounted: set[LeaseRequest] = set()  # ours that wait, and are not in that figure
        self._busy: dict[str, int] = {}

    @property
    def depth(self) -> int:
        if not self.sharing.connected:
            return len(self.line) + len(self._jobs_set_aside)
        return self._depth + len(self._uncounted)

    @property
    def own_slots(self) -> float:
        return self.pool.slots / self._sharers

    @property
    def _sharers(self) -> int:
        return 1 if self.pool.private else self.sharing.replicas

    def busy_at(self, backend: Backend) -> int:
        return self._busy.get(backend.name, 0) if self.sharing.connected else backend.busy

    def observed_until(self) -> float:
        self.reports.flush()
        return self.events_read_until

    def propose(self, policy: Policy) -> None:
        self.proposal = policy

    def refusal(self, durable: bool = False, share: Share = EVERYONE) -> Outcome | None:
        if not self.sharing.connected and (durable or not self._serve_in_outage):
            return Outcome.UNAVAILABLE
        return super().refusal(durable, share)

    def fill(self, since: float | None = None) -> None:
        if not self.sharing.connected and self._serve_in_outage:
            self._fill_up_to(math.ceil(self.pool.slots_each / self._sharers), since)

    def requeue(self, ticket: Ticket) -> None:
        claim = self._claims[ticket]
        claim.placement = claim.placement._replace(due=None)  # it has had its turn
        self._claim_again(claim)
        super().requeue(ticket)

    def pool_changed(self) -> None:
        super().pool_changed()
        self.restate()

    # What the session asks, and tells.

    @property
    def has_news(self) -> bool:
        return bool(self._leaving or self._joining or self._timeouts_to_send or self._scan_cursor)

    @property
    def has_departures(self) -> bool:
        return bool(self._leaving)

    def restate(self) -> None:
        self.must_restate = True
        self.causes_to_restate += 1
        self._tell_soon()

    def begin_restating(self) -> None:
        """Queues every claim to be sent again, and starts a search for those that have ended.

        Claims that hold a slot go first, so that Redis counts them before it grants any more.
        """
        running = [self._claims[ticket] for ticket in self.running if ticket in self._claims]
        self._joining = dict.fromkeys([*running, *self._joining, *self._claims.values()])
        self._scan_cursor = "0"

    def take_news(self) -> dict[str, Any]:
        """Returns the next batch of changes for Redis. The rest waits for later calls."""
        leave = _take(self._leaving, _DEPARTURES_PER_CALL)
        timed_out = _take(self._timeouts_to_send, _TIMEOUTS_PER_CALL)
        join, now = [], monotonic()
        for claim in list(islice(self._joining, _CHANGES_PER_CALL - len(leave) - len(timed_out))):
            del self._joining[claim]
            if self._may_run(ticket := claim.ticket):
                claim.sent = True
                flow_info, refuses = self.flow_info_of(ticket), self.refuses_when_late(ticket)
                join.append(claim.arrival(now, flow_info, refuses))
            elif claim.sent:  # it would only stand in other replicas' way
                leave.append(_removal(claim.id))
                if claim not in self._uncounted:
                    self._depth = max(self._depth - 1, 0)
                    self._uncounted.add(claim)
        news: dict[str, Any] = {"leave": leave, "join": join}
        for ticket in timed_out:
            if outcome := self._timed_out.get(ticket):
                claim = self._claims[ticket]
                self._joining.pop(claim, None)
                news.setdefault("expire", []).append({"id": claim.id, "outcome": f"{outcome} 0"})
        if self._joining and next(iter(self._joining)).ticket.backend:
            news["slots_unreported"] = True
        if self._scan_cursor:
            news["scan"], self._scan_cursor = self._scan_cursor, None
        return news

    def take_answer(self, answer: dict[str, Any]) -> None:
        for grant in answer["grants"]:
            self.granted(grant)
        for claim_id, rank in answer.get("ranks", {}).items():
            if claim := self._by_id.get(claim_id):
                claim.rank = rank
                self._uncounted.discard(claim)
        self._depth, self._busy = answer["depth"], answer["busy"]
        for claim_id in answer.get("expired", ()):
            if (claim := self._by_id.get(claim_id)) and claim.ticket in self._timed_out:
                claim.sent = False
                self.end(claim.ticket, self._timed_out[claim.ticket])
        if cursor := answer.get("cursor"):
            self._scan_cursor = None if cursor == "0" else cursor
            self._leaving.extend(_removal(id_) for id_ in answer["found"] if id_ not in self._by_id)

    def end_timed_out(self) -> None:
        """Ends the requests that have timed out, when Redis's answer about them will not come."""
        self._timeouts_to_send.clear()
        for ticket, outcome in list(self._timed_out.items()):
            if ticket in self._timed_out:  # ending an earlier one may have started it
                self.end(ticket, outcome)

    def granted(self, grant: str) -> None:
        """A grant may come twice, or after its ticket has gone."""
        claim_id, passed, url = grant.split(" ", 2)
        claim = self._by_id.get(claim_id)
        if claim is None or claim.ticket not in self.line or not self.sharing.connected:
            return  # and if it still stands, it comes again when we are back in touch
        backend = next((each for each in self.pool.healthy if each.name == url), None)
        if not url:
            self.end(claim.ticket, Outcome.CANCELLED if claim.ticket.job_id else Outcome.LATE)
        elif backend is None or not self._may_run(claim.ticket):
            self._claim_again(claim)
            if backend is None:
                self.restate()
        else:
            self._grant(claim.ticket, backend, passed == "1", monotonic())
            self.line.remove(claim.ticket)
            claim.leased = True

    def set_connected(self, connected: bool) -> None:
        self.sharing.connected = connected
        if connected:
            while self._jobs_set_aside:
                ticket, _ = self._jobs_set_aside.popitem()
                self._put_back(ticket)
        else:
            self.end_timed_out()
        self.fill()

    def lease_lost(self) -> None:
        """Our slots are now someone else's, and our places in the line are void."""
        for claim in list(self._claims.values()):
            if claim.leased:
                self.end(
                    claim.ticket, Outcome.UNAVAILABLE, "This replica lost its lease on the slot."
                )
            elif claim.ticket.backend is None:
                self._claim_again(claim)

    def _may_run(self, ticket: Ticket) -> bool:
        its_turn = not self.held or ticket is self._exempt
        return bool(ticket.backend or (self.pool.healthy and its_turn))

    def _grant(self, ticket: Ticket, backend: Backend, passed: bool, now: float) -> None:
        if ticket.job_id and not self.sharing.connected:  # another replica may have it by now
            self._jobs_set_aside[ticket] = None
            self._stop_waiting(ticket)
            if self._fair is not None:
                self._fair.settle(ticket, 0)
        else:
            super()._grant(ticket, backend, passed, now)

    def _time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        """Asks Redis to remove the ticket, unless it has been granted a slot.

        Under overload, the next request in the queue is always about to time out. If it ended
        here, nearly every grant would arrive too late, and the slots would stay idle.
        """
        if not self.sharing.connected:
            self.end(ticket, outcome)
            return
        ticket.patience = None
        self._timed_out[ticket] = outcome
        self._timeouts_to_send.append(ticket)
        self._tell_soon()

    def _stop_waiting(self, ticket: Ticket) -> None:
        super()._stop_waiting(ticket)
        self._timed_out.pop(ticket, None)

    def _withdraw(self, ticket: Ticket) -> None:
        super()._withdraw(ticket)
        self._jobs_set_aside.pop(ticket, None)
        if claim := self._claims.pop(ticket, None):
            self._leave(claim)

    def _finished(self, record: RequestRecord) -> None:
        self.tell()  # not at the loop's next turn: a slot may be standing idle
        super()._finished(record)

    def _joined(self, ticket: Ticket, placement: Placement) -> None:
        self._join(LeaseRequest(ticket, placement))
        self.fill(ticket.record.arrived)

    def _claim_again(self, claim: LeaseRequest) -> None:
        self._leave(claim)
        self._join(LeaseRequest(claim.ticket, claim.placement, claim.rank))
        if claim.ticket in self._timed_out:
            self._timeouts_to_send.append(claim.ticket)

    def _join(self, claim: LeaseRequest) -> None:
        self._claims[claim.ticket] = self._by_id[claim.id] = claim
        self._joining[claim] = None
        self._uncounted.add(claim)
        self._tell_soon()

    def _leave(self, claim: LeaseRequest) -> None:
        del self._by_id[claim.id]
        self._uncounted.discard(claim)
        self._joining.pop(claim, None)
        if claim.sent:
            self._leaving.append(claim.departure(self.stopping))

    def _tell_soon(self) -> None:
        """Once the change under way is complete, and with whatever else this turn brings."""
        asyncio.get_running_loop().call_soon(self.tell)


def _take(queue: deque[T], most: int) -> list[T]:
    return [queue.popleft() for _ in range(min(len(queue), most))]


def _removal(claim_id: str) -> dict[str, Any]:
    return {"id": claim_id, "outcome": "unavailable 0"}
