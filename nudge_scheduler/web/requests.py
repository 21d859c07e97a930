"""Turns a client's bytes into requests, within limits. No sockets here."""

import re
from dataclasses import dataclass

import httptools

from nudge_scheduler.web.problems import Problem
from nudge_scheduler.wire.body import Body, Budget
from nudge_scheduler.wire.head import TOKEN, Head, lines

_METHOD = re.compile(rf"({TOKEN}) ".encode())
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)((?:[/?].*)?)", re.IGNORECASE | re.DOTALL)
_UPGRADE = frozenset({b"upgrade", b"http2-settings"})
_PART_OF_METHOD = re.compile(rb"[A-Za-z_-]{1,32}")
_PIPELINE = 64
_FIELD_OVERHEAD = 32  # counted for each field, as HTTP/2 does, so that many tiny ones add up


@dataclass
class ClientLimits:
    max_header: int
    max_body: int
    max_connections: int
    header_timeout: float
    body_timeout: float
    idle_timeout: float
    send_timeout: float
    response_buffer: int
    budget: Budget


class Request(Head):
    __slots__ = (
        "body",
        "client",
        "complete",
        "has_head",
        "http11",
        "keep_alive",
        "method",
        "problem",
        "screened",
        "target",
    )

    def __init__(self, client: str, budget: Budget) -> None:
        super().__init__()
        self.client = client
        self.method = self.target = b""
        self.body = Body(budget=budget)
        self.problem: Problem | None = None
        self.has_head = self.screened = self.complete = self.keep_alive = False
        self.http11 = True


class RequestReader:
    """The `on_` methods are llhttp's callbacks. A fault is attached to the request it is in, so
    that the pipelined requests before it are still answered."""

    def __init__(self, client: str, limits: ClientLimits) -> None:
        self._client = client
        self._limits = limits
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._current: Request | None = None
        self._head_size = self._unparsed = 0
        self._held = b""
        self._method = b""  # the real one, while llhttp is shown a stand-in
        self._problem: Problem | None = None
        self.requests: list[Request] = []

    @property
    def more_may_come(self) -> bool:
        """Whether the client may still be sending what we shall not read."""
        return self._parser is None or bool(self.requests)

    def feed(self, data: bytes) -> None:
        parser, at_boundary = self._parser, self._current is None
        if parser is None:
            return
        if at_boundary:
            data, self._held = self._held + data, b""
            if _PART_OF_METHOD.fullmatch(data):
                self._held = data
                return
        self._unparsed += len(data)
        try:
            parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._ignore_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            if self._parser and not (at_boundary and self._retry_with_known_method(data)):
                self.fail(self._problem or Problem(400, f"The request is not HTTP/1.1: {error}."))
        else:
            # httptools gathers an unfinished field out of our sight, so count the reads that
            # yield nothing.
            if self._unparsed > self._limits.max_header:
                self.fail(self._head_too_large())

    def fail(self, problem: Problem) -> None:
        """Nothing after a fault can be trusted, so reading ends here."""
        (self._current or self._begin()).problem = problem
        self._parser = None

    def close(self) -> None:
        self._parser = self._current = None
        while self.requests:
            self.requests.pop().body.close()

    def on_message_begin(self) -> None:
        if len(self.requests) >= _PIPELINE:
            # The client will send the rest again, as it must when a connection closes.
            self.requests[-1].keep_alive = False
            self._parser = None
            raise ValueError
        self._begin()

    def on_url(self, part: bytes) -> None:
        self._count(len(part)).target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        request = self._count(len(name) + len(value) + _FIELD_OVERHEAD)
        if request.has_head:
            request.add_trailer(name, value)
        else:
            request.add(name, value)

    def on_headers_complete(self) -> None:
        request, parser = self._current, self._parser
        assert request and parser
        version = parser.get_http_version()
        request.method, self._method = self._method or parser.get_method(), b""
        request.http11 = version == "1.1"
        request.keep_alive = parser.should_keep_alive()
        if problem := self._fault_in(request, version):
            raise self._stop(problem)
        request.has_head = True
        self._unparsed = 0

    def on_body(self, data: bytes) -> None:
        assert self._current
        body = self._current.body
        self._unparsed = 0
        if problem := self._no_room(body.size + len(data), len(data)):
            raise self._stop(problem)
        try:
            body.append(data)
        except OSError as error:
            problem = Problem(503, f"The body could not be buffered: {error.strerror}.")
            raise self._stop(problem) from None

    def on_message_complete(self) -> None:
        assert self._current and self._parser
        if not self._parser.should_upgrade():
            self._current.complete = True
            self._current = None

    def _begin(self) -> Request:
        self._current = Request(self._client, self._limits.budget)
        self._head_size = self._unparsed = 0
        self.requests.append(self._current)
        return self._current

    def _count(self, size: int) -> Request:
        assert self._current
        self._head_size += size
        if self._head_size > self._limits.max_header:
            raise self._stop(self._head_too_large())
        return self._current

    def _stop(self, problem: Problem) -> Exception:
        """What a callback raises. httptools hides it behind an error of its own."""
        self._problem = problem
        return ValueError()

    def _head_too_large(self) -> Problem:
        return Problem(431, f"The request's head is over {self._limits.max_header} bytes.")

    def _no_room(self, total: int, more: int) -> Problem | None:
        if total > self._limits.max_body:
            return Problem(413, f"The request's body is over {self._limits.max_body} bytes.")
        if not self._limits.budget.fits(more):
            return Problem(503, "The scheduler's buffers are full.")
        return None

    def _fault_in(self, request: Request, version: str) -> Problem | None:
        index = request.index
        if version not in ("1.0", "1.1"):
            return Problem(505, "Only HTTP/1.0 and HTTP/1.1 are spoken here.")
        if request.method == b"CONNECT":
            return Problem(501, "CONNECT tunnels are not supported.")
        if b"upgrade" in index and b"websocket" in request.tokens(b"upgrade"):
            return Problem(501, "WebSockets cannot wait in a queue; send them to the backend.")
        if b"," in index.get(b"host", b"," if request.http11 else b""):
            return Problem(400, "The request needs exactly one Host header.")
        if not request.target.startswith(b"/") and request.target != b"*":
            if not (absolute := _ABSOLUTE.fullmatch(request.target)):
                return Problem(400, "The request's target must be a path or an http URL.")
            index[b"host"], request.target = absolute[1], b"/" + absolute[2].removeprefix(b"/")
        if b"transfer-encoding" in index:
            codings = request.tokens(b"transfer-encoding")
            if not request.http11 or codings[-1:] != [b"chunked"]:
                return Problem(400, "Transfer-Encoding needs HTTP/1.1 and must end in chunked.")
            if len(codings) > 1:
                return Problem(501, "The only transfer coding supported is chunked.")
        if b"expect" in index and request.tokens(b"expect") != [b"100-continue"]:
            return Problem(417, "The only expectation supported is 100-continue.")
        length = int(index.get(b"content-length", 0))
        return self._no_room(length, length) if length else None

    def _ignore_upgrade(self, rest: bytes) -> None:
        """llhttp skips the body of an offer to upgrade, so read the head again without it."""
        offer = self.requests.pop()
        line = b"%b HTTP/1.%d\r\n" % (offer.target, offer.http11)
        self._restart(offer.method, line + lines(offer.fields, _UPGRADE) + b"\r\n" + rest)

    def _retry_with_known_method(self, data: bytes) -> bool:
        """llhttp knows a fixed list of methods. Any other is read as a POST and then restored."""
        request, method = self._current, _METHOD.match(data)
        if not (request and method) or request.has_head or method[1] == b"POST" or self._problem:
            return False
        if len(self.requests) > 1:  # the bytes at fault may be a later request's
            return False
        self.requests.clear()
        self._restart(method[1], data[method.end() :])
        return True

    def _restart(self, method: bytes, after_method: bytes) -> None:
        self._parser, self._current = httptools.HttpRequestParser(self), None
        self._method = method
        self.feed(b"POST " + after_method)
