"""Sends one request to a backend, and passes the response to a sink."""

import asyncio
import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from time import monotonic
from typing import NamedTuple

from nudge_scheduler.backends.failures import FAILING_STATUSES, Failure, note_status
from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord, ResponseKind
from nudge_scheduler.dispatch.ticket import Ticket, Traits
from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.client.exchange import (
    AWAITING,
    OVERDUE,
    RESPONSE_TIMEOUT,
    Cause,
    Exchange,
    Fault,
)
from nudge_scheduler.http.client.messages import Outgoing, Response

BACKOFF_AFTER_REJECTION = 0.1  # seconds
_CALLER = re.compile(rb"^(?:authorization|(?:x-)?api-key|x-forwarded-for):.*", re.I | re.M)


class ResponseSink:
    """Where a relay delivers its response: to a client, or into a job's result.

    The methods are in the order in which they are called. By default they do nothing.
    """

    def ready_to_send(self) -> bool:
        """The relay has a slot. Return False to call `Relay.send` later instead of at once."""
        return True

    def sent(self) -> None:
        """The request has been written."""

    def unsent(self) -> None:
        """The backend could not be reached, so the request will wait for another."""

    def interim(self, response: Response) -> None:
        """A 1xx response has arrived."""

    def switched(self, response: Response, connection: Connection, rest: bytes) -> None:
        """The backend has accepted a WebSocket. The sink now owns the connection."""
        connection.close()

    def head(self, response: Response) -> None:
        """The status and headers have arrived."""

    def body(self, data: bytes) -> None:
        """Part of the body has arrived."""

    def body_from(self, source: int, most: int) -> int:
        """Take up to `most` bytes of the body straight from a socket, and return their number."""
        return 0

    def end(self, data: bytes, response: Response) -> None:
        """The last of the body has arrived."""

    def outcome(self, outcome: Outcome, detail: str) -> Outcome:
        """The request is over for whoever waits for it. Return the outcome to record.

        The slot is already free, unless the request timed out and the backend is still working.
        """
        return outcome

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        return None


_NO_SINK = ResponseSink()


class RelayContext(NamedTuple):
    """What all the queued relays share, or all the bypassed ones."""

    scheduler: Dispatcher | Bypass
    on_unreachable: Callable[[HttpBackend, str], None]
    # Bypassed requests do not report, because a model server can serve /health while it loads.
    health: HealthTracker | None


class Relay(Ticket):
    """A ticket whose work is one HTTP exchange. The `on_*` methods are the exchange's callbacks."""

    backend: HttpBackend | None

    def __init__(
        self,
        context: RelayContext,
        record: RequestRecord,
        request: Outgoing | None,
        sink: ResponseSink,
    ) -> None:
        Ticket.__init__(self, record)  # This avoids the cost of super() for each request.
        self.request = request  # A job's request may stay in the store until it has a slot.
        self.request_timeout: float | None = None  # a job's own, in place of --request-timeout
        self.sink = sink
        self.exchange: Exchange | None = None
        self.abandoned_as: Outcome | None = None  # set if nobody wants the response any more
        self.scheduler, self._on_unreachable, self._health = context
        self._reported = False
        self._backoff = 0.0  # for how long it keeps its slot after a failing status

    @cached_property
    def traits(self) -> Traits:
        """The target and the body's length stand for the content. Keys are kept only as a hash."""
        key, request = self.record.prediction.key, self.request
        route = key[0] if key else self.record.features.path
        caller = _CALLER.findall(request.fields) if request else ()
        content = request and hash((request.target, request.body.size))
        return Traits(hash(route), hash(tuple(caller)), content)

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        return self.sink.caller()

    def start(self) -> None:
        if self.sink.ready_to_send():
            self.send()

    def send(self) -> None:
        assert self.backend and self.request
        limits = self.scheduler.limits
        timeouts = self.request_timeout or limits.request_timeout, limits.stall_timeout
        # The write is batched only if the request did not queue and the backend has other work.
        urgent = self.record.started != self.record.arrived or not self.backend.busy
        self.exchange = Exchange(self.backend.origin, self.request, self, *timeouts, urgent)

    def stop(self) -> None:
        if self.exchange:
            self.exchange.close()
            self.exchange = None

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        sink, self.sink = self.sink, _NO_SINK  # This breaks a reference cycle with the sink.
        return outcome if self.record.counted else sink.outcome(outcome, detail)

    def end(self, outcome: Outcome, detail: str = "") -> None:
        self.scheduler.end(self, self.abandoned_as or outcome, detail)

    def abandon(self, outcome: Outcome = Outcome.CANCELLED) -> None:
        """Give up on the response. Most backends work on regardless, so the slot stays taken."""
        exchange, status = self.exchange, self.record.status
        keeps_slot = not self.scheduler.limits.close_abandoned
        if keeps_slot and exchange and exchange.state in (AWAITING, OVERDUE):
            self.abandoned_as = outcome
            exchange.repeatable = False
            return
        if self.backend and status and status not in FAILING_STATUSES:
            self._report(None)  # Otherwise a backend of endless streams would never succeed.
        self.end(outcome)

    def on_sent(self) -> None:
        self.record.sent = monotonic()
        self.sink.sent()

    def on_interim(self, response: Response) -> None:
        self.sink.interim(response)

    def on_switch(self, response: Response, connection: Connection, rest: bytes) -> None:
        note_status(self.record, response.status)
        self.sink.switched(response, connection, rest)
        self.end(OK)

    def on_head(self, response: Response) -> None:
        note_status(self.record, response.status)
        self.record.streams = b"content-length" not in response.index
        if self.abandoned_as:
            self.end(self.abandoned_as)
        else:
            self.sink.head(response)

    def on_body(self, data: bytes) -> None:
        if data and self.record.first_byte is None:
            self.record.first_byte = monotonic()
        self.sink.body(data)

    def take_body(self, source: int, most: int) -> int:
        return self.sink.body_from(source, most)

    def on_backend_done(self, response: Response) -> None:
        """Hand the slot on, before the last of the response goes to the sink."""
        if response.status in FAILING_STATUSES:
            note_status(self.record, response.status)  # `on_head` may not have been called yet.
            self._report(Failure.of(response))
            # Otherwise a learned limit that is too high would feed the whole queue to the backend,
            # one rejection after another, before the limit could be lowered.
            if self.record.machine and self.record.response_kind is ResponseKind.OVERLOADED:
                self._backoff = max(self._backoff, BACKOFF_AFTER_REJECTION)
            if self._backoff:
                return
        elif self._health and self._health.wants_successes:
            self._report(None)
        elif self.backend:
            self.backend.has_served = True
        self.scheduler.release(self, 0 if self.abandoned_as else response.status)

    def on_end(self, data: bytes, response: Response) -> None:
        self.sink.end(data, response)
        outcome = OK if response.status < 500 else Outcome.BACKEND_ERROR
        if self.backend and self._backoff:
            asyncio.get_running_loop().call_later(self._backoff, self.end, outcome)
        else:
            self.end(outcome)

    def on_overdue(self) -> None:
        """At `--request-timeout`, tell the sink, but keep the slot while the backend works on."""
        if self.scheduler.limits.close_abandoned:
            self.on_fault(RESPONSE_TIMEOUT)
            return
        if not self._is_impatient:
            self._report(Failure(*RESPONSE_TIMEOUT))
        if not self.abandoned_as:
            detail = f"The backend {RESPONSE_TIMEOUT.detail}."
            outcome = self.sink.outcome(Outcome.REQUEST_TIMEOUT, detail)
            self.abandoned_as, self.record.counted = outcome, True
            self.scheduler.count(outcome)

    def on_fault(self, fault: Fault) -> None:
        assert self.backend and self.exchange
        counts = not (fault.cause is Cause.TIMED_OUT and self._is_impatient)
        if fault.cause is Cause.UNREACHABLE:
            self.sink.unsent()
            self._on_unreachable(self.backend, fault.detail)
            if not self.abandoned_as:
                self.exchange = None
                self.scheduler.requeue(self)
                return
        elif counts:
            self._report(Failure(*fault))
        timed_out = fault.cause in (Cause.TIMED_OUT, Cause.STALLED)
        # A worker may have a new process by now, which is not the one that is stuck.
        same_process = self.exchange.origin is self.backend.origin
        if timed_out and counts and same_process and self._health:
            self.backend.timed_out()
        outcome = Outcome.REQUEST_TIMEOUT if timed_out else Outcome.BAD_GATEWAY
        self.end(outcome, f"The backend {fault.detail}.")

    @property
    def _is_impatient(self) -> bool:
        """True if it has a timeout so short that missing it says nothing against the backend."""
        return (self.request_timeout or math.inf) < self.scheduler.limits.request_timeout

    def _report(self, failure: Failure | None) -> None:
        """Report to health tracking, once. The slot is still taken, so this affects who gets it."""
        if self._health and not self._reported:
            self._reported = True
            if failure:
                self._backoff = self._health.failed(self, failure)
            else:
                self._health.served(self)
