"""Writes one response to a client, with the framing that its HTTP version needs."""

from typing import Protocol

from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.request import Request


class Responder(Protocol):
    """Whatever is producing a response. It is told of a disconnect and of backpressure."""

    def client_left(self) -> None: ...
    def client_congested(self, congested: bool) -> None: ...


class Peer(Responder, Protocol):
    """A responder that receives the client's raw bytes after a WebSocket upgrade."""

    def from_client(self, data: bytes) -> None: ...


class Channel(Protocol):
    """The connection that a reply goes out on."""

    @property
    def draining(self) -> bool: ...
    @property
    def closed(self) -> bool: ...
    def send(self, data: bytes) -> None: ...
    def send_from(self, source: int, most: int) -> int: ...
    def replied(self, request: Request) -> None: ...
    def end_early(self, framed: bool) -> None: ...
    def start_tunnel(self, peer: Peer) -> None: ...
    def set_reading(self, reading: bool) -> None: ...


class Reply:
    """Writes the response to one request: call `start`, `write` any number of times, and `end`.

    All of these are safe to call after the client has disconnected.
    """

    __slots__ = (
        "_bodiless",
        "_chunked",
        "_connection",
        "_head",
        "_status",
        "request",
        "responder",
        "started",
    )

    def __init__(self, connection: Channel, request: Request) -> None:
        self._connection = connection
        self._head = b""  # The head is delayed so that it can share a packet with the body.
        self._bodiless = self._chunked = self.started = False
        self.request = request
        self.responder: Responder | None = None

    @property
    def connection(self) -> Channel:
        return self._connection

    @property
    def abandoned(self) -> bool:
        return self._connection.closed

    def interim(self, status: int, reason: bytes, fields: bytes) -> None:
        if self.request.http11:
            self._connection.send(b"HTTP/1.1 %d %b\r\n%b\r\n" % (status, reason, fields))

    def start(
        self, status: int, reason: bytes, fields: bytes, length: int | None, codings: bytes = b""
    ) -> None:
        """Prepare the status line and headers. A `length` of None means that it is unknown.

        `codings` lists the transfer codings that the body already has, each followed by a comma.
        """
        request = self.request
        self.started, self._status = True, status
        self._bodiless = request.method == b"HEAD" or status in (204, 304)
        if length is not None:
            fields += b"Content-Length: %d\r\n" % length
        elif request.http11 and not self._bodiless:
            fields += b"Transfer-Encoding: %bchunked\r\n" % codings
            self._chunked = True
        elif not self._bodiless:
            request.keep_alive = False
        if not request.keep_alive or self._connection.draining:
            request.keep_alive = False
            fields += b"Connection: close\r\n"
        elif not request.http11:
            fields += b"Connection: keep-alive\r\n"
        self._head = b"HTTP/1.1 %d %b\r\n%b\r\n" % (status, reason, fields)

    def write(self, data: bytes, ending: bytes = b"") -> None:
        if visit := self.request.visit:
            visit.sent(self._status, 0 if self._bodiless else len(data))
        if self._bodiless:
            data = b""
        elif self._chunked and data:
            data = b"%x\r\n%b\r\n" % (len(data), data)
        data, self._head = self._head + data + ending, b""
        if data:
            self._connection.send(data)

    def write_from(self, source: int, most: int) -> int:
        """Like `write`, for up to `most` bytes of a stated length that have arrived at a socket."""
        count = 0 if self._head or self._bodiless else self._connection.send_from(source, most)
        if visit := self.request.visit:
            visit.sent(self._status, count)
        return count

    def end(self, data: bytes = b"", trailers: bytes = b"") -> None:
        self.responder = None
        self.write(data, b"0\r\n%b\r\n" % trailers if self._chunked else b"")
        if visit := self.request.visit:
            visit.end()
        self._connection.replied(self.request)

    def switch(self, reason: bytes, fields: bytes, peer: Peer) -> Channel:
        """Send 101 Switching Protocols, and return the connection for `peer` to use."""
        self.started, self.responder = True, peer
        self.interim(101, reason, fields)
        if visit := self.request.visit:
            visit.sent(101, 0)
            visit.end()
        return self._connection

    def reject(self, problem: Problem) -> None:
        """Send an error response or, if a response has begun, cut it off visibly."""
        visit = self.request.visit
        if self.started:
            self.responder = None
            if visit:
                visit.end(problem.outcome)
            self._connection.end_early(framed=self.request.http11)
            return
        if visit:
            visit.rejected(problem.outcome)
        document = problem.document()
        self.start(problem.status, problem.title.encode(), problem.fields(), len(document))
        self.end(document)
