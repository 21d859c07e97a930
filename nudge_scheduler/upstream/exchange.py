"""One request and its response, on one backend."""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import Iterator
from enum import Enum, auto
from time import monotonic
from typing import NamedTuple, Protocol

from nudge_scheduler.upstream.messages import (
    IDEMPOTENT,
    BadResponse,
    Outgoing,
    Response,
    ResponseReader,
)
from nudge_scheduler.upstream.origin import Connection, Origin
from nudge_scheduler.wire.body import IN_MEMORY


class Cause(Enum):
    UNREACHABLE = auto()  # nothing was sent, so another backend may have the request
    BROKEN = auto()
    TIMED_OUT = auto()


class Fault(NamedTuple):
    cause: Cause
    detail: str  # completes "the backend ..."


class Listener(Protocol):
    """Hears the response, then exactly one of `on_end` and `on_fault`, unless it closes first."""

    def on_backend_done(self) -> None:
        """The last byte is in. Called before that byte is handed over, so the slot moves first."""

    def on_sent(self) -> None: ...
    def on_interim(self, response: Response) -> None: ...
    def on_head(self, response: Response) -> None: ...
    def on_body(self, data: bytes) -> None: ...
    def on_end(self, data: bytes, response: Response) -> None: ...
    def on_fault(self, fault: Fault) -> None: ...


def describe(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"has a certificate that failed verification ({error.verify_message})"
    if isinstance(error, TimeoutError):
        return "did not accept a connection in time"
    plain = error.errno and error.errno > 0 and not isinstance(error, ssl.SSLError)
    return f"could not be reached ({os.strerror(error.errno or 0) if plain else error})"


class Exchange:
    """Never ends before the constructor returns.

    Unless `urgent`, it starts at the end of the loop's turn, since sends cost less in a run.
    """

    def __init__(
        self,
        origin: Origin,
        request: Outgoing,
        listener: Listener,
        timeout: float,
        urgent: bool = True,
    ) -> None:
        self._origin = origin
        self._request = request
        self._listener: Listener | None = listener
        self._connection: Connection | None = None
        self._connecting: asyncio.Task[None] | asyncio.Handle | None = None
        self._unsent: Iterator[bytes] | None = None
        self._deadline = monotonic() + timeout
        self._paused = False
        self._spare: socket.socket | None = None
        self.repeatable = request.method in IDEMPOTENT
        self.sent = False
        self.answering = False
        if urgent:
            self._begin()
        else:
            self._connecting = asyncio.get_running_loop().call_soon(self._begin)

    def pause(self, paused: bool) -> None:
        """Stop or resume reading, for a listener that cannot keep up."""
        if self._connection and paused != self._paused:
            self._paused = paused
            if paused:
                self._connection.transport.pause_reading()
            else:
                self._connection.transport.resume_reading()

    def close(self) -> None:
        """Hang up on the backend. The listener hears nothing more."""
        self._listener = self._unsent = None
        self._last_words()
        if self._connecting:
            self._connecting.cancel()
        if self._connection:
            self._connection.close()
            self._reader.close()
        self._connection = self._connecting = None

    def _begin(self) -> None:
        if connection := self._origin.take(self.repeatable):
            self._connecting = None
            self._send(connection)
        else:
            self._connecting = asyncio.create_task(self._connect())

    async def _connect(self) -> None:
        try:
            connection = await self._origin.connect()
        except OSError as error:
            self._connecting = None
            self._fail(Cause.UNREACHABLE, describe(error))
            return
        self._connecting = None
        if self._listener is None:
            connection.close()
        elif connection.transport.is_closing():
            self._fail(Cause.UNREACHABLE, "closed the connection as soon as it was made")
        else:
            self._send(connection)

    def _send(self, connection: Connection) -> None:
        request = self._request
        head = request.head(self._origin.base_path, self._origin.authority)
        if request.body.size <= IN_MEMORY and not request.trailers:
            connection.transport.write(head + request.body.read())
        else:
            connection.transport.write(head)
            self._unsent = request.content()
            self._spare = connection.duplicate()
        # The backend is at work from here; the bookkeeping can follow.
        self.sent = True
        self._reader = ResponseReader(request.method)
        self._connection = connection
        connection.user = self
        connection.alarm.set(self._deadline - monotonic())
        self.writable()
        assert self._listener
        self._listener.on_sent()

    def writable(self) -> None:
        connection = self._connection
        while self._unsent and connection and not connection.congested:
            if connection.transport.is_closing():
                return
            if (piece := next(self._unsent, None)) is None:
                self._unsent = None
            else:
                connection.transport.write(piece)

    def received(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
        except BadResponse as error:
            self._fail(Cause.BROKEN, str(error))
            return
        if self._reader.complete:
            self._finish()
        else:
            self._relay()

    def timed_out(self) -> None:
        self._fail(Cause.TIMED_OUT, "did not finish in time")

    def lost(self, error: Exception | None) -> None:
        assert self._connection
        reader = self._reader
        if data := self._last_words():
            self.received(data)
            if not self._connection:
                return
        if error is None and reader.ends_at_close():
            reader.complete, reader.keep_alive = True, False
            self._finish()
            return
        if self._connection.reused and not reader.begun:
            self._origin.went_stale()
            if self.repeatable:
                reader.close()
                self._connection = self._unsent = None
                self.sent = False
                self._connecting = asyncio.create_task(self._connect())
                return
        when = "in mid-response" if reader.begun else "without answering"
        self._fail(Cause.BROKEN, f"closed the connection {when}")

    def _last_words(self) -> bytes:
        """A backend may refuse a large body and hang up. Our write then fails, and the event loop
        drops the connection with the refusal unread; a second handle on the socket still has it.
        """
        spare, self._spare = self._spare, None
        if spare is None:
            return b""
        with spare, contextlib.suppress(OSError):
            return spare.recv(IN_MEMORY, socket.MSG_PEEK)
        return b""

    def _finish(self) -> None:
        connection, listener = self._connection, self._listener
        assert connection and listener
        self.pause(False)
        self._last_words()
        # A backend that answered before reading the whole request would take the rest for another.
        if self._reader.keep_alive and not self._unsent and not connection.congested:
            self._origin.give_back(connection)
        else:
            connection.close()
        self._connection = self._unsent = None
        listener.on_backend_done()
        self._reader.close()
        self._relay()

    def _relay(self) -> None:
        # The listener may close the exchange from any of its callbacks.
        reader = self._reader
        while reader.interim and self._listener:
            self._listener.on_interim(reader.interim.pop(0))
        if reader.response is None:
            return
        if not self.answering and self._listener:
            self.answering = True
            self._listener.on_head(reader.response)
        data = b"".join(reader.chunks)
        reader.chunks.clear()
        if listener := self._listener:
            if reader.complete:
                self._listener = None
                listener.on_end(data, reader.response)
            else:
                listener.on_body(data)

    def _fail(self, cause: Cause, detail: str) -> None:
        listener = self._listener
        self.close()
        if listener:
            listener.on_fault(Fault(cause, detail))
