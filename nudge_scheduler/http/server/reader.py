"""Parses a client's bytes into requests and enforces the size limits. It does no network I/O."""

import re

import httptools

from nudge_scheduler.http.head import TOKEN, lines
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import FIELD_OVERHEAD, PIPELINE, ClientLimits
from nudge_scheduler.http.server.request import (
    BODY,
    COMPLETE,
    HEAD,
    LINE,
    Request,
    check_head,
    is_handshake,
)

_METHOD = rf"(?=[^ ]{{1,64}}(?: |\Z))({TOKEN})".encode()
_TARGET = rb"[^\x00-\x20\x7f]"
_LINE = re.compile(rb"%b {1,8}(%b+) " % (_METHOD, _TARGET))
_PART_OF_LINE = re.compile(rb"%b(?: {1,8}%b*)?" % (_METHOD, _TARGET))
_MORE_OF_LINE = re.compile(rb"%b*" % _TARGET)
_BLANK_LINES = re.compile(rb"[\r\n]*")
_PLACEHOLDER = b"POST / "
_UPGRADE = frozenset({b"upgrade", b"http2-settings"})


def parser_problem(error: httptools.HttpParserError) -> Problem:
    """Return the `Problem` that a callback raised, which httptools wraps, or else a 400."""
    if isinstance(error.__context__, Problem):
        return error.__context__.with_traceback(None)
    return Problem(400, f"The request is not HTTP/1.1: {error}.")


def without_upgrade(offer: Request) -> bytes:
    """Return the request's head from its HTTP version onward, without the upgrade headers.

    llhttp skips the body of a request that offers an upgrade, so the caller parses this instead.
    """
    return b"HTTP/1.%d\r\n%b\r\n" % (offer.http11, lines(offer.fields, _UPGRADE))


def _past_blank_line(data: bytes, at: int) -> int:
    """Return the offset after the next blank line, where a head or a chunked body may end.

    The blank line may have begun in an earlier read. If there is none, return the data's length.
    """
    if data.startswith((b"\n", b"\r\n"), at):
        return data.index(b"\n", at) + 1
    found = data.find(b"\n\r\n", at)
    return len(data) if found < 0 else found + 3


class RequestReader:
    """Parses one connection's bytes into `requests`. The `on_` methods are llhttp's callbacks.

    An error is attached to the request that caused it, so that earlier pipelined requests still get
    their responses.

    llhttp accepts only a fixed list of methods, and only ASCII targets. The reader therefore parses
    those two itself and gives llhttp a placeholder. To get control back before each request line,
    it never feeds llhttp past a point where a request could end.
    """

    def __init__(self, client: str, limits: ClientLimits) -> None:
        self._client = client
        self._limits = limits
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._current: Request | None = None
        self._head_size = self._unparsed = self._body_left = 0
        self._partial_line = b""  # the start of a request line
        self.requests: list[Request] = []
        # These bytes followed a WebSocket handshake, and are forwarded if it is accepted.
        self.after_handshake: bytes | None = None

    @property
    def more_may_come(self) -> bool:
        """Whether the client may still be sending bytes that will never be parsed."""
        return self._parser is None or bool(self.requests)

    def feed(self, data: bytes) -> None:
        if self._partial_line:
            if b" " in self._partial_line and _MORE_OF_LINE.fullmatch(data):
                # This avoids parsing a long target again for each byte that arrives.
                self._keep_partial_line(self._partial_line + data)
                return
            data, self._partial_line = self._partial_line + data, b""
        at = 0
        while self._parser and at < len(data):
            if self._current and self._current.stage is not LINE:
                end = at + self._body_left if self._body_left else _past_blank_line(data, at)
                self._parse(data[at:end])
            else:
                end = self._read_head(data, at)
            at = end
        if self.after_handshake is not None:
            self.after_handshake += data[at:]

    def fail(self, problem: Problem) -> None:
        """Attach `problem` to the current request and stop, since later bytes cannot be trusted."""
        (self._current or self._begin()).problem = problem
        self._parser, self._partial_line = None, b""

    def close(self) -> None:
        self._parser = self._current = self.after_handshake = None
        self._partial_line = b""
        while self.requests:
            self.requests.pop().body.close()

    def on_header(self, name: bytes, value: bytes) -> None:
        request = self._count(len(name) + len(value) + FIELD_OVERHEAD)
        if request.stage is BODY:
            request.add_trailer(name, value)
        else:
            request.add(name, value)

    def on_headers_complete(self) -> None:
        request, parser = self._current, self._parser
        assert request and parser
        version = parser.get_http_version()
        request.http11 = version == "1.1"
        request.keep_alive = parser.should_keep_alive()
        if problem := self._check_head(request, version):
            raise problem
        request.stage = BODY
        self._unparsed = 0

    def on_body(self, data: bytes) -> None:
        assert self._current
        self._unparsed = 0
        if self._body_left:
            self._body_left -= len(data)
        self._limits.store(self._current.body, data)

    def on_message_complete(self) -> None:
        assert self._current and self._parser
        if not self._parser.should_upgrade():
            self._current.stage = COMPLETE
            self._current = None

    def _read_head(self, data: bytes, at: int) -> int:
        """Parse a request line and the headers that came with it. Return the offset reached."""
        if data[at] in b"\r\n":
            return _BLANK_LINES.match(data, at).end()  # type: ignore[union-attr]
        if not self._current and len(self.requests) >= PIPELINE:
            # The client will send the rest again, as it must when a connection closes.
            self.requests[-1].keep_alive = False
            self._parser = None
            return at
        request = self._current or self._begin()
        if line := _LINE.match(data, at):
            request.method, request.target = line.groups()
            request.stage = HEAD
            self._head_size = len(request.target)
            end = _past_blank_line(data, at := line.end())
            self._parse(_PLACEHOLDER + data[at:end])
            return end
        if _PART_OF_LINE.fullmatch(data, at):
            self._keep_partial_line(data[at:])
        else:
            self.fail(Problem(400, "The request is not HTTP/1.1: its first line is malformed."))
        return len(data)

    def _keep_partial_line(self, part_of_line: bytes) -> None:
        self._partial_line = part_of_line
        if len(part_of_line) > self._limits.max_header:
            self.fail(self._limits.head_too_large())

    def _parse(self, data: bytes) -> None:
        assert self._parser
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            self._handle_upgrade()
        except httptools.HttpParserError as error:
            self.fail(parser_problem(error))
        else:
            # httptools buffers an unfinished header internally, so its size is limited by counting
            # the bytes that have been fed without a result.
            if self._unparsed > self._limits.max_header:
                self.fail(self._limits.head_too_large())

    def _begin(self) -> Request:
        self._current = Request(self._client, self._limits.budget)
        self._head_size = self._unparsed = self._body_left = 0
        self.requests.append(self._current)
        return self._current

    def _count(self, size: int) -> Request:
        assert self._current
        self._head_size += size
        if self._head_size > self._limits.max_header:
            raise self._limits.head_too_large()
        return self._current

    def _check_head(self, request: Request, version: str) -> Problem | None:
        if self._head_size > self._limits.max_header:
            return self._limits.head_too_large()
        if problem := check_head(request, version):
            return problem
        length = self._body_left = int(request.index.get(b"content-length", 0))
        return self._limits.check_body_size(length, length) if length else None

    def _handle_upgrade(self) -> None:
        """Complete a WebSocket handshake, or parse the request again without its upgrade offer."""
        if is_handshake(offer := self.requests[-1]):
            offer.stage, offer.websocket, offer.keep_alive = COMPLETE, True, False
            self._parser, self._current, self.after_handshake = None, None, b""
            return
        self.requests.pop()
        request = self._begin()
        request.method, request.target = offer.method, offer.target
        request.stage = HEAD
        self._parser = httptools.HttpRequestParser(self)
        self._parse(_PLACEHOLDER + without_upgrade(offer))
        if b"host" in offer.index:  # The host may have come from an absolute URL in the target.
            request.index[b"host"] = offer.index[b"host"]
