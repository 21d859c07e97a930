"""A ticket whose work is an HTTP exchange with a backend."""

import re
from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from time import monotonic

from nudge_scheduler.backends.circuit_breaker import Candidate
from nudge_scheduler.backends.failures import FAILING_STATUSES, Failure
from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.client.exchange import AWAITING, LATE, OVERDUE, Cause, Exchange, Fault
from nudge_scheduler.http.client.messages import Outgoing, Response

_CALLER = re.compile(rb"^(?:authorization|(?:x-)?api-key|x-forwarded-for):.*", re.I | re.M)


class Relay(Candidate):
    """A subclass says where the answer goes."""

    backend: HttpBackend | None

    def __init__(
        self, health: HealthTracker, record: RequestRecord, request: Outgoing | None
    ) -> None:
        super().__init__(record)
        self.request = request
        self.exchange: Exchange | None = None
        self._health = health
        self._dispatcher = health.dispatcher
        self._abandoned_as: Outcome | None = None
        self._judged = False

    @abstractmethod
    def deliver_head(self, response: Response) -> None: ...

    @abstractmethod
    def deliver_body(self, data: bytes) -> None: ...

    @abstractmethod
    def deliver_end(self, data: bytes, response: Response) -> None: ...

    @abstractmethod
    def deliver_outcome(self, outcome: Outcome, detail: str) -> Outcome:
        """Called once, as a rule after the slot is free. Returns the outcome to record."""

    @cached_property
    def kind(self) -> Hashable:
        """The route, and the caller, since a backend may refuse one caller alone."""
        key, features = self.record.prediction.key, self.record.features
        caller = _CALLER.findall(self.request.fields) if self.request else ()
        return hash((key[0] if key else features.path, *caller))

    def start(self) -> None:
        assert self.backend and self.request
        limits = self._dispatcher.limits
        waited = self.record.started != self.record.arrived  # then idle time is lost work
        self.exchange = Exchange(
            self.backend.origin,
            self.request,
            self,
            limits.request_timeout,
            limits.stall_timeout,
            waited,
        )

    def stop(self) -> None:
        if self.exchange:
            self.exchange.close()
            self.exchange = None

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        return outcome if self.record.counted else self.deliver_outcome(outcome, detail)

    def end(self, outcome: Outcome, detail: str = "") -> None:
        self._dispatcher.end(self, self._abandoned_as or outcome, detail)

    def abandon(self, outcome: Outcome = Outcome.CANCELLED) -> None:
        """Nobody wants the answer. Most backends work on regardless, so the slot stays taken."""
        exchange = self.exchange
        patient = not self._dispatcher.limits.close_abandoned
        if patient and exchange and exchange.state in (AWAITING, OVERDUE):
            self._abandoned_as = outcome
            exchange.repeatable = False
            return
        if self.backend and self.record.status and self.record.status not in FAILING_STATUSES:
            self._judge(None)  # the only good word for a backend whose streams never end
        self.end(outcome)

    # What the exchange tells us.

    def on_sent(self) -> None:
        self.record.sent = monotonic()

    def on_switch(self, response: Response, connection: Connection, rest: bytes) -> None:
        connection.close()  # only a live client offers an upgrade

    def on_interim(self, response: Response) -> None:
        """Of use only to a live client."""

    def on_head(self, response: Response) -> None:
        self.record.status = response.status
        self.record.streams = b"content-length" not in response.index
        if self._abandoned_as:
            self.end(self._abandoned_as)
        else:
            self.deliver_head(response)

    def on_body(self, data: bytes) -> None:
        self.deliver_body(data)

    def on_backend_done(self, response: Response) -> None:
        if response.status in FAILING_STATUSES:
            self._judge(Failure.of(response))
        elif self._health.wary:
            self._judge(None)
        self._dispatcher.release(self)

    def on_end(self, data: bytes, response: Response) -> None:
        self.deliver_end(data, response)
        self.end(OK if response.status < 500 else Outcome.BACKEND_ERROR)

    def on_overdue(self) -> None:
        if self._dispatcher.limits.close_abandoned:
            self.on_fault(LATE)
            return
        self._judge(Failure(*LATE))
        if not self._abandoned_as:
            outcome = self.deliver_outcome(Outcome.REQUEST_TIMEOUT, f"The backend {LATE.detail}.")
            self._abandoned_as = outcome
            self._dispatcher.count_now(self.record, outcome)

    def on_fault(self, fault: Fault) -> None:
        assert self.backend and self.exchange
        if fault.cause is Cause.UNREACHABLE:
            self._health.unreachable(self.backend, fault.detail)
            if not self._abandoned_as:
                self.exchange = None
                self._dispatcher.requeue(self)
                return
        elif not self.exchange.paused:  # else it was waiting for our client
            self._judge(Failure(*fault))
        late = fault.cause in (Cause.TIMED_OUT, Cause.STALLED)
        if late and self._dispatcher is self._health.dispatcher and not self.exchange.paused:
            self._health.gave_up_on(self.backend)
        outcome = Outcome.REQUEST_TIMEOUT if late else Outcome.BAD_GATEWAY
        self.end(outcome, f"The backend {fault.detail}.")

    def _judge(self, failure: Failure | None) -> None:
        """Before the slot is given back, so that the verdict bears on who gets it."""
        assert self.backend
        if not self._judged:
            self._judged = True
            if failure:
                self._health.failed(self.backend, self, failure)
            else:
                self._health.served(self.backend, self)
