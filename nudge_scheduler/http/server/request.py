"""A client's request, and the checks that its head must pass."""

import re
from enum import IntEnum, auto

from nudge_scheduler.http.body import Body, Budget
from nudge_scheduler.http.head import Head
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.visit import Visit

_HOST = re.compile(rb"(?:[\w.~%!$&'()*+;=-]*|\[[\w:.%~-]+\])(?::\d*)?")
_ABSOLUTE = re.compile(rb"https?://([^/?#@]+)((?:[/?].*)?)", re.IGNORECASE | re.DOTALL)


class Stage(IntEnum):
    """The part of a request that is being read. It only moves forward."""

    LINE = auto()
    HEAD = auto()
    BODY = auto()
    COMPLETE = auto()


LINE, HEAD, BODY, COMPLETE = Stage


class Request(Head):
    """A request from a client, which `RequestReader` fills in as the bytes arrive."""

    __slots__ = (
        "body",
        "client",
        "http11",
        "keep_alive",
        "method",
        "problem",
        "stage",
        "target",
        "visit",
        "websocket",
    )

    def __init__(self, client: str, budget: Budget) -> None:
        Head.__init__(self)  # This is measurably faster than super().
        self.client = client
        self.method = self.target = b""
        self.body = Body(budget=budget)
        self.problem: Problem | None = None
        self.visit: Visit | None = None  # set if it is being logged
        self.stage = LINE
        self.keep_alive = self.websocket = False
        self.http11 = True


def is_handshake(request: Request) -> bool:
    """Return True for a WebSocket handshake (RFC 6455, 4.2.1), the only upgrade supported."""
    index = request.index
    return (
        request.method == b"GET"
        and request.http11
        and request.tokens(b"upgrade") == [b"websocket"]
        and b"sec-websocket-key" in index
        and b"sec-websocket-version" in index
        and b"transfer-encoding" not in index
        and not int(index.get(b"content-length", 0))
    )


def check_head(request: Request, version: str) -> Problem | None:
    """Return what is wrong with a complete head, if anything.

    A target that is an absolute URL is rewritten in place as a Host header and a path.
    """
    index = request.index
    if version not in ("1.0", "1.1"):
        return Problem(505, "Only HTTP/1.0 and HTTP/1.1 are supported.")
    if request.method == b"CONNECT":
        return Problem(501, "CONNECT tunnels are not supported.")
    if not _HOST.fullmatch(index.get(b"host", b"," if request.http11 else b"")):
        return Problem(400, "The request needs exactly one Host header, of the form NAME:PORT.")
    if not request.target.startswith(b"/") and request.target != b"*":
        absolute = _ABSOLUTE.fullmatch(request.target)
        if not (absolute and _HOST.fullmatch(absolute[1])):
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
    return None
