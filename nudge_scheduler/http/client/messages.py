"""The request that is sent to a backend, and the parser for its response."""

from collections.abc import Iterator

import httptools
from msgspec import Struct

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import Fields, Head

IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"})
_MAX_HEAD = 256 * 1024


class Outgoing(Struct):
    """A request that is serialized before it gets a slot, except for the backend's own parts."""

    method: bytes
    target: bytes
    host: bytes | None  # None selects the backend's own host name.
    fields: bytes  # whole lines, framing included
    body: Body
    trailers: bytes = b""  # If there are trailers, the body is sent as one chunk.
    websocket: bool = False  # True for a WebSocket handshake.

    def head(self, base_path: bytes, authority: bytes, own_fields: bytes = b"") -> bytes:
        target = self.target if self.target == b"*" else base_path + self.target
        host, fields = self.host or authority, own_fields + self.fields
        return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (self.method, target, host, fields)

    def content(self) -> Iterator[bytes]:
        chunk = self.trailers and self.body.size
        if chunk:
            yield b"%x\r\n" % self.body.size
        yield from self.body.pieces()
        if self.trailers:
            yield b"%b0\r\n%b\r\n" % (b"\r\n" if chunk else b"", self.trailers)


class Response(Head):
    """The status, headers and trailers of a backend's response."""

    __slots__ = ("reason", "status")

    def __init__(self) -> None:
        Head.__init__(self)  # This is measurably faster than super().
        self.status = 0
        self.reason = b""

    @property
    def length(self) -> int | None:
        stated = self.index.get(b"content-length")
        return None if stated is None else int(stated)


class BadResponse(Exception):
    """The backend violated HTTP. The message completes the sentence "The backend ..."."""


class ResponseReader:
    """Collects what llhttp finds in one response. The `on_` methods are its callbacks."""

    def __init__(self, request: Outgoing) -> None:
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._bodiless = request.method == b"HEAD"
        self._may_switch = request.websocket
        self._current = Response()
        self._deferred_fields: Fields = []
        self._unparsed = self._body_size = 0
        self.interim: list[Response] = []
        self.response: Response | None = None
        self.chunks: list[bytes] = []
        self.begun = False
        self.in_response = False  # This is False again after an interim (1xx) response.
        self.complete = False
        self.keep_alive = False
        self.after_switch: bytes | None = None  # These bytes followed a 101 response.

    @property
    def left(self) -> int:
        """The bytes that have yet to come of a body of stated length, or else 0."""
        length = self.response and self.response.length
        return length - self._body_size if length else 0

    def skip(self, count: int) -> None:
        """Note that part of such a body has been read by other means."""
        self._body_size += count

    def feed(self, data: bytes) -> None:
        assert self._parser
        if self.begun and (left := self.left):
            self._take_body(data, left)
            return
        self.begun = True
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if isinstance(error, httptools.HttpParserUpgrade) and self._current.status == 101:
                self._switch(data[error.args[0] :])
                return
            if not self.complete:
                raise BadResponse(f"sent a response that is not HTTP/1.1 ({error})") from None
            self.keep_alive = False  # The response is complete, but stray bytes followed it.
        self._unparsed = 0 if self.chunks else self._unparsed + len(data)
        if self._unparsed > _MAX_HEAD:
            raise BadResponse(f"sent more than {_MAX_HEAD} bytes of headers")

    def fill_head(self) -> None:
        """Add the parsed headers to the response.

        For a 2xx or 3xx response this work is deferred, so that the slot can be handed off first.
        """
        for name, value in self._deferred_fields:
            self._current.add(name, value)
        self._deferred_fields.clear()

    def ends_at_close(self) -> bool:
        """Whether the response has no framing but the end of the connection."""
        if (head := self.response) is None:
            return False
        return head.length is None and head.tokens(b"transfer-encoding")[-1:] != [b"chunked"]

    def close(self) -> None:
        self._parser = None  # This breaks a reference cycle.

    def _take_body(self, data: bytes, left: int) -> None:
        """The rest of a body of stated length needs no parser, which would copy it."""
        self.on_body(data[:left])
        self.complete = len(data) >= left
        if len(data) > left:
            self.keep_alive = False

    def _switch(self, rest: bytes) -> None:
        if not (self._may_switch and self._current.tokens(b"upgrade") == [b"websocket"]):
            raise BadResponse("switched to a protocol that was not offered")
        self.response, self.after_switch = self._current, rest

    def on_message_begin(self) -> None:
        if self.complete:
            raise BadResponse
        self.in_response = True

    def on_status(self, reason: bytes) -> None:
        self._current.reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.response is None:
            self._deferred_fields.append((name, value))
        else:
            self.response.add_trailer(name, value)

    def on_headers_complete(self) -> None:
        assert self._parser
        head = self._current
        head.status = self._parser.get_status_code()
        if not 200 <= head.status < 400:
            self.fill_head()
        if head.status == 101 and self._parser.should_upgrade():
            return
        if head.status < 100 or head.status == 101:
            raise BadResponse
        if head.status < 200:
            self.interim.append(head)
            self._current, self.in_response = Response(), False
            return
        self.response = head
        self.keep_alive = self._parser.should_keep_alive()
        # llhttp is not told the method, and would wait for the body that the head describes.
        self.complete = self._bodiless or head.status in (204, 304)

    def on_body(self, data: bytes) -> None:
        if self.complete:
            raise BadResponse
        self.chunks.append(data)
        self._body_size += len(data)

    def on_message_complete(self) -> None:
        self.complete = self.response is not None
