"""Sends one request to one backend and reads the response, as a state machine."""

import asyncio
import math
import os
import ssl
from collections.abc import Iterator
from enum import IntEnum, StrEnum, auto
from time import monotonic
from typing import NamedTuple, Protocol

from nudge_scheduler.http import splice
from nudge_scheduler.http.body import IN_MEMORY
from nudge_scheduler.http.client import messages
from nudge_scheduler.http.client.connection import Connection, describe_tls_error
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.units import format_duration


class State(IntEnum):
    """How far an exchange has progressed. `_TRANSITIONS` lists the changes that are allowed."""

    CONNECTING = auto()  # Nothing has been sent yet.
    AWAITING = auto()  # The request has been sent, or is being sent.
    OVERDUE = auto()  # The timeout has passed, but the backend may still be working.
    RELAYING = auto()  # The response's head has arrived.
    OVER = auto()


CONNECTING, AWAITING, OVERDUE, RELAYING, OVER = State

# Besides these, any state may become OVER.
_TRANSITIONS = {
    (CONNECTING, AWAITING),
    (AWAITING, CONNECTING),  # A reused connection turned out to be dead.
    (AWAITING, OVERDUE),
    (AWAITING, RELAYING),
    (OVERDUE, RELAYING),
}


class Cause(StrEnum):
    """The kind of failure that ended an exchange."""

    UNREACHABLE = auto()  # Nothing was sent, so it is safe to try another backend.
    BROKEN = auto()
    TIMED_OUT = auto()
    STALLED = auto()


class Fault(NamedTuple):
    """Why an exchange ended without a complete response."""

    cause: Cause
    detail: str  # completes "the backend ..."


RESPONSE_TIMEOUT = Fault(Cause.TIMED_OUT, "did not finish in time")
CONNECT_TIMEOUT = Fault(Cause.UNREACHABLE, "did not accept a connection in time")


class Listener(Protocol):
    """Receives the events of an exchange.

    The last event is one of `on_end`, `on_switch` and `on_fault`, unless the listener closes the
    exchange first.
    """

    def on_backend_done(self, response: messages.Response) -> None:
        """The last byte has arrived. This precedes `on_end`, so the slot is handed off first.

        It may also precede `on_head`. Then only an error response is sure to have its headers.
        """

    def on_overdue(self) -> None:
        """No response began in time. Unless it is closed, the exchange waits one more timeout."""

    def on_switch(self, response: messages.Response, connection: Connection, rest: bytes) -> None:
        """The backend accepted a WebSocket, and the listener now owns the connection."""

    def take_body(self, source: int, most: int) -> int:
        """Much of the body is yet to come. Return how much of it was read from the socket."""

    def on_sent(self) -> None: ...
    def on_interim(self, response: messages.Response) -> None: ...
    def on_head(self, response: messages.Response) -> None: ...
    def on_body(self, data: bytes) -> None: ...
    def on_end(self, data: bytes, response: messages.Response) -> None: ...
    def on_fault(self, fault: Fault) -> None: ...


def describe(error: OSError) -> str:
    """Describe a failure to connect, in words that complete "the backend ..."."""
    if isinstance(error, ssl.SSLError):
        return describe_tls_error(error)
    if isinstance(error, TimeoutError):
        return CONNECT_TIMEOUT.detail
    plain = error.errno and error.errno > 0
    return f"could not be reached ({os.strerror(error.errno or 0) if plain else error})"


class Exchange:
    """One request and its response.

    1. Take an idle connection from the origin, or open one.
    2. Write the request. If a reused connection proves dead, resend an idempotent request.
    3. Pass the response to the listener as it arrives.
    4. Return the connection to the pool, or close it.

    An exchange never ends before its constructor returns. Unless it is `urgent`, it starts in the
    next event-loop iteration, because sends cost less in a batch.
    """

    def __init__(
        self,
        origin: Origin,
        request: messages.Outgoing,
        listener: Listener,
        timeout: float,
        stall_timeout: float = math.inf,
        urgent: bool = True,
    ) -> None:
        self.state, self.paused = CONNECTING, False
        self._connection: Connection | None = None
        self._connecting: asyncio.Task[None] | asyncio.Handle | None = None
        self._unsent: Iterator[bytes] | None = None
        self._stalls_at = math.inf
        self.repeatable = request.method in messages.IDEMPOTENT
        self.origin, self._request, self._listener = origin, request, listener
        self._timeout, self._stall_timeout = timeout, stall_timeout
        self._deadline = monotonic() + timeout
        if urgent:
            self._begin()
        else:
            self._connecting = asyncio.get_running_loop().call_soon(self._begin)

    @property
    def response(self) -> messages.Response | None:
        """The response's head, if it has arrived. It can still be read after a fault."""
        if not hasattr(self, "_reader"):
            return None
        self._reader.fill_head()
        return self._reader.response

    def pause(self, paused: bool) -> None:
        """Stop or resume reading, for a listener that cannot keep up. The timeout stops too."""
        if self._connection and paused != self.paused:
            self.paused = paused
            if paused:
                self._time_left, self._deadline = self._deadline - monotonic(), math.inf
                self._connection.set_reading(False)
            else:
                self._deadline = monotonic() + self._time_left
                self._connection.set_reading(True)
            self._set_alarm()

    def lift_timeout(self) -> None:
        self._deadline = self._time_left = math.inf
        if self._connection:
            self._set_alarm()

    def close(self) -> None:
        """Disconnect from the backend, if still connected. The listener gets no further events."""
        if self.state is not OVER:
            self.state = OVER
            del self._listener  # This breaks a reference cycle.
            if self._connecting:
                self._connecting.cancel()
                self._connecting = None
            self._disconnect()

    def _transition(self, state: State) -> None:
        assert (self.state, state) in _TRANSITIONS, f"{self.state.name} cannot become {state.name}"
        self.state = state

    def _begin(self) -> None:
        if connection := self.origin.take(self.repeatable, self._listener):
            self._connecting = None
            self._send(connection)
        else:
            self._connecting = asyncio.create_task(self._connect())

    async def _connect(self) -> None:
        try:
            connection = await self.origin.connect(self._listener)
        except OSError as error:
            self._connecting = None
            self._fail(Fault(Cause.UNREACHABLE, describe(error)))
            return
        self._connecting = None
        if self.state is OVER:
            connection.close()
        elif connection.transport.is_closing():
            detail = connection.tls_failure or "closed the connection as soon as it was made"
            self._fail(Fault(Cause.UNREACHABLE, detail))
        else:
            self._send(connection)

    def _send(self, connection: Connection) -> None:
        request, origin = self._request, self.origin
        head = request.head(origin.base_path, origin.authority, origin.own_fields(self._listener))
        if request.body.size <= IN_MEMORY and not request.trailers:
            connection.write(head + request.body.read())
        else:
            connection.keep_spare()
            connection.write(head)
            self._unsent = request.content()
        # The bookkeeping comes after the write, so that the backend can start sooner.
        self._transition(AWAITING)
        self._reader = messages.ResponseReader(request)
        self._connection = connection
        connection.start_exchange(self)
        connection.alarm.set(self._deadline - monotonic())
        if self._unsent:
            self.writable()
        self._listener.on_sent()

    # The connection calls the next four methods.

    def writable(self) -> None:
        connection = self._connection
        while self._unsent and connection and not connection.congested:
            if connection.transport.is_closing():
                return
            if (piece := next(self._unsent, None)) is None:
                self._unsent = None
            else:
                connection.write(piece)

    def received(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
        except messages.BadResponse as error:
            self._fail(Fault(Cause.BROKEN, str(error)))
            return
        if self._reader.complete:
            self._finish()
        elif self._reader.after_switch is not None:
            self._switch(self._reader.after_switch)
        else:
            self._set_alarm()
            self._relay()
            if self._reader.left > splice.LEAST and type(self._connection) is Connection:
                # The last byte comes the usual way, which ends the exchange.
                source = self._connection.transport.get_extra_info("socket").fileno()
                self._reader.skip(self._listener.take_body(source, self._reader.left - 1))
            elif self._connection and not self.paused:
                self._connection.gather(len(data))

    def timed_out(self) -> None:
        if self._stalls_at < self._deadline:
            silence = format_duration(self._stall_timeout)
            self._fail(Fault(Cause.STALLED, f"went silent for {silence} in mid-response"))
        elif self.state is AWAITING and not self._unsent:
            self._transition(OVERDUE)
            self._deadline += self._timeout
            self._set_alarm()
            self._listener.on_overdue()
        else:
            self._fail(RESPONSE_TIMEOUT)

    def lost(self, unclean: str | None) -> None:
        assert self._connection
        reader, detail = self._reader, "closed the connection in mid-response"
        if reader.ends_at_close():
            if unclean is None:
                reader.complete, reader.keep_alive = True, False
                self._finish()
                return
            detail = (
                f"gave no length, and its connection {unclean}, so the response may be cut short"
            )
        elif not reader.begun:
            detail = self._connection.tls_failure or "closed the connection without answering"
            if self._connection.reused and self.state is AWAITING:
                self.origin.note_stale_connection()
                if self.repeatable:
                    self._disconnect()
                    self._transition(CONNECTING)
                    self._connecting = asyncio.create_task(self._connect())
                    return
        self._fail(Fault(Cause.BROKEN, detail))

    def _set_alarm(self) -> None:
        """Set the next timeout. The stall timeout runs only in mid-response, while not paused."""
        assert self._connection
        now, listening = monotonic(), self._reader.in_response and not self.paused
        self._stalls_at = now + self._stall_timeout if listening else math.inf
        self._connection.alarm.set(min(self._stalls_at, self._deadline) - now)

    def _switch(self, rest: bytes) -> None:
        connection, response, listener = self._connection, self._reader.response, self._listener
        assert connection and response
        self.pause(False)
        connection.alarm.clear()
        self._reader.close()
        self._connection = None
        self.close()
        listener.on_switch(response, connection, rest)

    def _finish(self) -> None:
        connection, reader = self._connection, self._reader
        assert connection and reader.response
        if self.paused and not connection.transport.is_closing():
            self.pause(False)
        connection.drop_spare()
        # If the backend responded before reading the whole request, it would parse the rest as a
        # new request, so the connection cannot be reused.
        if reader.keep_alive and not self._unsent and not connection.congested:
            self.origin.give_back(connection)
        else:
            connection.close()
        self._connection = self._unsent = None
        self._listener.on_backend_done(reader.response)
        reader.close()
        self._relay()

    def _relay(self) -> None:
        """Deliver what has been parsed. The listener may close the exchange in any callback."""
        reader = self._reader
        reader.fill_head()
        while reader.interim and self.state is not OVER:
            self._listener.on_interim(reader.interim.pop(0))
        if reader.response and self.state in (AWAITING, OVERDUE):
            self._transition(RELAYING)
            self._listener.on_head(reader.response)
        if reader.response and self.state is RELAYING:
            data, listener = b"".join(reader.chunks), self._listener
            reader.chunks.clear()
            if reader.complete:
                self.close()
                listener.on_end(data, reader.response)
            else:
                listener.on_body(data)

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._reader.close()
            self._connection = self._unsent = None

    def _fail(self, fault: Fault) -> None:
        if self.state is not OVER:
            listener = self._listener
            self.close()
            listener.on_fault(fault)
