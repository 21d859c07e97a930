"""The document of /v1/requests: what is running, what is waiting, and why it waits."""

import heapq
import re
import time
from itertools import chain, islice
from typing import Any

from pydantic import BaseModel, Field

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.reasons import Reason, Reasons
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.ingress.visits import REQUEST_ID, Visits, printable
from nudge_scheduler.learning.sizes.routes import without_secrets
from nudge_scheduler.visit import Sender

LISTED = 100  # in each list
_DETAILS = {
    Reason.PAUSED: "The queue is paused.",
    Reason.NO_BACKEND: "No backend is in service.",
    Reason.CIRCUIT_OPEN: "Every backend is failing, so only one request at a time is tried.",
    Reason.REDIS_UNREACHABLE: "Redis cannot be reached.",
    Reason.LATE: "It cannot meet its deadline, so those that can go first.",
    Reason.JOB_LIMIT: "Jobs are at their limit, which keeps room for clients.",
    Reason.FAIR_SHARE: "The backends are full, and another tenant or priority has its turn first.",
    Reason.SLOTS_BUSY: "Every slot is busy.",
    Reason.LEARNED_LIMIT: "The backends are at their learned limits.",
    Reason.RESERVED: "It is large, and slots are reserved for small requests.",
    Reason.TURN: "It has not been given a slot yet.",
}


class ListedRequest(BaseModel):
    """What running and waiting requests have in common. Times are in seconds."""

    request_id: str | None = Field(description="Its X-Request-Id.")
    method: str
    path: str = Field(description="With no query, and with `{id}` for what looks like a secret.")
    client: str | None = Field(description="The client's address.")
    job_id: str | None
    arrival: float = Field(description="When it joined the queue, in Unix seconds.")
    wait_s: float = Field(description="Its time in the queue.")


class RunningRequest(ListedRequest):
    """A request that has a slot."""

    service_s: float = Field(description="Its time in the slot so far.")
    backend: str
    abandoned: bool = Field(description="Its client has left, or has been told that it timed out.")


class WaitingRequest(ListedRequest):
    """A request in the queue."""

    reason: Reason
    detail: str = Field(description="The reason, as a sentence.")


class Requests(BaseModel):
    """The requests of this process. On Redis, each replica lists its own."""

    running: list[RunningRequest] = Field(description=f"The oldest first, and at most {LISTED}.")
    waiting: list[WaitingRequest] = Field(description=f"The next first, and at most {LISTED}.")
    running_total: int
    waiting_total: int
    replicas: int | None = Field(description="How many share the queue, or null without Redis.")


class RequestList:
    """Builds the document on demand, so it costs the requests nothing while nobody asks."""

    def __init__(self, dispatcher: Dispatcher, visits: Visits) -> None:
        self._dispatcher, self._visits = dispatcher, visits

    def document(self, request_id: str | None = None) -> Requests:
        """With `request_id`, list only the requests that have it, however far back they are."""
        dispatcher, queue = self._dispatcher, self._dispatcher.queue
        now, replica = dispatcher.clock.now(), dispatcher.allocator.replica
        epoch, reasons = time.time() - now, Reasons(dispatcher, now)
        running, first = list(dispatcher.running), queue.upcoming(now, LISTED)
        ahead = {ticket: first[:place] for place, ticket in enumerate(first)}
        waiting = first
        if request_id is not None:
            running = [ticket for ticket in running if _id_of(ticket) == request_id]
            in_order = chain(first, (ticket for ticket in queue if ticket not in ahead))
            waiting = list(islice((t for t in in_order if _id_of(t) == request_id), LISTED))
        oldest = heapq.nsmallest(LISTED, running, lambda ticket: ticket.record.started or 0)
        return Requests(
            running=[self._running(ticket, now, epoch) for ticket in oldest],
            waiting=[
                self._waiting(ticket, now, epoch, reasons.of(ticket, ahead.get(ticket, first)))
                for ticket in waiting
            ],
            running_total=len(dispatcher.running),
            waiting_total=len(queue),
            replicas=replica.replicas if replica else None,
        )

    def _running(self, ticket: Ticket, now: float, epoch: float) -> RunningRequest:
        record = ticket.record
        assert ticket.backend
        return RunningRequest(
            **self._identity(ticket, epoch),
            wait_s=_rounded(record.wait),
            service_s=_rounded(record.service_until(now)),
            backend=ticket.backend.name,
            abandoned=record.disconnected_after is not None or record.counted,
        )

    def _waiting(self, ticket: Ticket, now: float, epoch: float, reason: Reason) -> WaitingRequest:
        return WaitingRequest(
            **self._identity(ticket, epoch),
            wait_s=_rounded(now - ticket.record.arrived),
            reason=reason,
            detail=_DETAILS[reason],
        )

    def _identity(self, ticket: Ticket, epoch: float) -> dict[str, Any]:
        record, sender = ticket.record, Sender()
        if record.visit:
            sender = record.visit.sender
        elif caller := ticket.caller():
            sender = self._visits.sender(*caller)
        return {
            "request_id": sender.request_id,
            "method": printable(record.features.method.encode()),
            "path": _shown(record.features.path),
            "client": sender.client,
            "job_id": ticket.job_id,
            "arrival": round(epoch + record.arrived, 6),
        }


def _id_of(ticket: Ticket) -> str | None:
    if visit := ticket.record.visit:
        return visit.sender.request_id
    caller = ticket.caller()
    return printable(caller[0].get(REQUEST_ID, b"")) or None if caller else None


def _shown(path: str) -> str:
    """A target's bytes are kept as Latin-1, but the name of a gate's slot may be any text."""
    path = without_secrets(path)
    raw = path.encode("latin-1") if re.fullmatch("[\0-\xff]*", path) else None
    return printable(raw or path.encode(errors="replace"))


def _rounded(seconds: float) -> float:
    return round(max(seconds, 0.0), 6)
