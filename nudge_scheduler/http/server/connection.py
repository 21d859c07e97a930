"""Serves one client connection: its requests in order, its timeouts and its backpressure."""

import asyncio
import contextlib
import socket
from enum import Enum, auto
from time import monotonic
from typing import Protocol, cast

from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import (
    LINGER,
    ClientLimits,
    Pace,
    too_many_connections,
    too_slow,
)
from nudge_scheduler.http.server.outbox import Outbox
from nudge_scheduler.http.server.reader import RequestReader
from nudge_scheduler.http.server.reply import Peer, Reply
from nudge_scheduler.http.server.request import BODY, COMPLETE, Request
from nudge_scheduler.loop import Alarm
from nudge_scheduler.units import UNIX_PEER

_EARLY_TUNNEL_BYTES = 64 * 1024


class Handler(Protocol):
    """The application that the server passes requests to."""

    def screen(self, request: Request) -> Problem | None:
        """Return a problem to reject a request on its headers, before its body is read."""

    def handle(self, request: Request, reply: Reply) -> None:
        """Respond to a complete request.

        If the client disconnects, the reply's responder must close the request's body. The
        connection closes it if there is no responder.
        """

    def on_rejected(self, request: Request, problem: Problem) -> Problem:
        """Note that a request is rejected before `handle`, and return the problem to send."""


class Port(Protocol):
    """What the connections of one listening port share."""

    handler: Handler
    limits: ClientLimits
    connections: set["ClientConnection"]
    draining: bool  # While True, every response closes its connection.

    def is_crowded(self) -> bool:
        """Return True if the newest connection is one too many."""


class Phase(Enum):
    """What a connection is doing, which decides the timeout that applies to it."""

    IDLE = auto()
    HEAD = auto()
    BODY = auto()
    RESPONDING = auto()
    CLOSING = auto()


_IDLE, _IN_HEAD, _IN_BODY, _RESPONDING, _CLOSING = Phase


class ClientConnection(asyncio.Protocol):
    """One client's connection. Pipelined requests are served one at a time, in order."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._limits = port.limits
        self._alarm = Alarm(self._timed_out)
        self._phase = _IDLE
        self._reply: Reply | None = None
        self._peer: Peer | None = None

    @property
    def busy(self) -> bool:
        return self._phase not in (_IDLE, _CLOSING) or self.sending

    @property
    def draining(self) -> bool:
        return self._port.draining

    @property
    def closed(self) -> bool:
        return self._phase is _CLOSING

    @property
    def sending(self) -> bool:
        return self._outbox.backlog > 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._outbox = Outbox(self._transport, self._limits, self._outbox_changed)
        peer = transport.get_extra_info("peername")
        client = UNIX_PEER if isinstance(peer, str | bytes) else peer[0] if peer else "unknown"
        self._reader = RequestReader(client, self._limits)
        self._alarm.set(self._limits.header_timeout)
        self._port.connections.add(self)
        if self._port.is_crowded():
            self._reader.fail(too_many_connections())
            self._advance()

    def data_received(self, data: bytes) -> None:
        if self._peer:
            self._peer.from_client(data)
            return
        self._reader.feed(data)
        if (early := self._reader.after_handshake) and len(early) > _EARLY_TUNNEL_BYTES:
            self.set_reading(False)
        self._advance()

    def connection_lost(self, error: Exception | None) -> None:
        self._phase, self._peer = _CLOSING, None
        self._port.connections.discard(self)
        self._alarm.close()
        self._reader.close()
        self._outbox.close()
        if reply := self._reply:
            self._reply = None
            if visit := reply.request.visit:
                visit.end("cancelled")
            responder, reply.responder = reply.responder, None
            if responder:
                responder.client_left()
            else:
                reply.request.body.close()

    def eof_received(self) -> bool:
        # A half-close looks the same as a disconnect, so it is treated as one.
        if self._reply and not self._peer:
            self.abort()
        else:
            self._close()
        return True  # The outbox closes the transport, once it has sent its backlog.

    def pause_writing(self) -> None:
        self._outbox.pause_writing()

    def resume_writing(self) -> None:
        self._outbox.resume_writing()

    def send(self, data: bytes) -> None:
        if self._phase is not _CLOSING and not self._transport.is_closing():
            self._outbox.write(data)

    def send_from(self, source: int, most: int) -> int:
        return 0 if self._phase is _CLOSING else self._outbox.send_from(source, most)

    def replied(self, request: Request) -> None:
        """Finish with a request whose response is complete, and start the next one or close."""
        request.body.close()
        if not self._reply or request is not self._reply.request:
            return
        self._reply = None
        if request.keep_alive:
            self._enter(_IDLE, self._limits.idle_timeout)
            if self._reader.requests:
                asyncio.get_running_loop().call_soon(self._advance)
        elif self._reader.more_may_come:
            self._linger()
        else:
            self._close()

    def end_early(self, framed: bool) -> None:
        """Close in mid-response. Unless the body is `framed`, only a reset shows it is cut off."""
        if self._phase is _CLOSING:
            return
        if framed:
            self._close()
        else:
            self._outbox.reset()

    def start_tunnel(self, peer: Peer) -> None:
        """Stop parsing HTTP, and pass all further bytes from the client to `peer`."""
        early, self._peer = self._reader.after_handshake, peer
        self._reader.close()
        self._outbox.start_tunnel()
        # Without TCP keep-alive, a client that vanishes would never be noticed.
        with contextlib.suppress(OSError):
            sock = self._transport.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.set_reading(True)
        if early:
            peer.from_client(early)

    def set_reading(self, reading: bool) -> None:
        if self._transport.is_closing():
            return
        if reading:
            self._transport.resume_reading()
        else:
            self._transport.pause_reading()

    def abort(self) -> None:
        if self._reply or self.sending:
            self._outbox.reset()
        else:
            self._transport.abort()

    def _advance(self) -> None:
        """Make progress on the oldest request, unless a response is under way.

        1. Stop if the client is behind in reading earlier responses.
        2. Once the headers are in, let the handler screen them, and send 100 Continue if asked.
        3. Reject the request, hand it to the handler, or set the timeout for the rest of it.
        """
        if self._reply:
            return
        self._outbox.flush()  # Congestion must be detected before the next request starts.
        requests = self._reader.requests
        if self._outbox.behind or not requests or self._transport.is_closing():
            return
        request, handler = requests[0], self._port.handler
        complete = request.stage is COMPLETE
        if request.stage >= BODY and self._phase is not _IN_BODY and not request.problem:
            request.problem = handler.screen(request)
            if b"expect" in request.index and not (request.problem or complete):
                Reply(self, request).interim(100, b"Continue", b"")
        if problem := request.problem:
            request.keep_alive &= complete
            self._begin_reply(request).reject(handler.on_rejected(request, problem))
        elif complete:
            handler.handle(request, self._begin_reply(request))
        elif request.stage is BODY:
            if self._phase is not _IN_BODY:
                self._phase, self._pace = _IN_BODY, Pace()
            timeout = self._limits.body_timeout
            self._alarm.set(self._pace.time_left(request.body.size, timeout, monotonic()))
        else:
            self._enter(_IN_HEAD, self._limits.header_timeout)

    def _begin_reply(self, request: Request) -> Reply:
        del self._reader.requests[0]
        self._phase = _RESPONDING
        self._alarm.clear()
        self._reply = Reply(self, request)
        return self._reply

    def _enter(self, phase: Phase, timeout: float) -> None:
        """Start a phase's timeout once only, so that a trickle of bytes cannot extend it."""
        if phase is not self._phase:
            self._phase = phase
            self._alarm.set(timeout)

    def _linger(self) -> None:
        self._enter(_CLOSING, LINGER)
        self._reader.close()
        self._outbox.linger()

    def _close(self) -> None:
        self._phase = _CLOSING
        self._alarm.clear()
        self._reader.close()
        self._outbox.finish()

    def _timed_out(self) -> None:
        if self._phase in (_IDLE, _CLOSING):
            self._close()
        else:
            self._reader.fail(too_slow(self._phase.name.lower()))
            self._advance()

    def _outbox_changed(self) -> None:
        if self._reply and self._reply.responder:
            self._reply.responder.client_congested(self._outbox.congested)
        elif not self._outbox.behind and self._phase is not _CLOSING:
            self._advance()
