"""A message's header fields, and which of them a proxy may forward."""

import re
from collections.abc import Iterable, Iterator
from email.utils import formatdate
from functools import lru_cache
from itertools import product
from time import time
from urllib.parse import unquote_to_bytes

Fields = list[tuple[bytes, bytes]]

TOKEN = r"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_SPACE = b" \t"  # llhttp strips this whitespace before a value, but not after it.

# Fields about one connection (RFC 9110, 7.6.1). Each side works out Content-Length for itself.
HOP_BY_HOP = frozenset(
    b"connection content-length keep-alive proxy-authenticate proxy-authorization "
    b"proxy-connection te transfer-encoding upgrade".split()
)


def _spellings(name: bytes) -> Iterator[bytes]:
    """Yield each name that CGI, WSGI or PHP would give to an app as the same variable."""
    first, *rest = re.split(rb"[-_]", name)
    for words in product(*([mark + word for mark in (b"-", b"_", b".")] for word in rest)):
        yield first + b"".join(words)


# A backend believes these because they come from its proxy: the client's address, the scheme and
# the path at which the app is mounted. Only a trusted proxy may supply them.
FORWARDING = frozenset(
    b"forwarded x-forwarded-for x-forwarded-host x-forwarded-port x-forwarded-prefix "
    b"x-forwarded-proto x-forwarded-protocol x-forwarded-scheme x-forwarded-server "
    b"x-forwarded-ssl x-original-forwarded-for x-real-ip x-client-ip client-ip front-end-https "
    b"x-scheme x-url-scheme x-script-name script_name path_info".split()
)
_OF_A_JOB = b"x-nudge-job-id", b"x-nudge-attempt"
# No sender may supply these: the marks of a job, and names that could pass for those above.
FORGED = frozenset(
    spelling for name in (*FORWARDING, *_OF_A_JOB) for spelling in _spellings(name)
).difference(FORWARDING)


class Head:
    """A message's headers and trailers. `fields` keeps their original order, case and bytes."""

    __slots__ = ("fields", "index", "trailers")

    def __init__(self) -> None:
        self.fields: Fields = []
        self.index: dict[bytes, bytes] = {}  # by lower-case name, repeats joined by commas
        self.trailers: Fields | None = None

    def add(self, name: bytes, value: bytes) -> None:
        value = value.rstrip(_SPACE)
        self.fields.append((name, value))
        key = name.lower()
        self.index[key] = self.index[key] + b", " + value if key in self.index else value

    def add_trailer(self, name: bytes, value: bytes) -> None:
        if self.trailers is None:
            self.trailers = []
        self.trailers.append((name, value.rstrip(_SPACE)))

    def tokens(self, name: bytes) -> list[bytes]:
        """The members of a comma-separated field, in lower case."""
        value = self.index.get(name)
        return [token.strip() for token in value.lower().split(b",")] if value else []

    def without(self, dropped: frozenset[bytes]) -> bytes:
        """Serialize the headers, except those in `dropped` and those that Connection names."""
        if self.index.get(b"connection", b"keep-alive") != b"keep-alive":
            dropped = dropped.union(self.tokens(b"connection"))
        return lines(self.fields, dropped)


def index_of(fields: Iterable[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
    """Build the equivalent of `Head.index` from lower-case names, such as ASGI has."""
    index: dict[bytes, bytes] = {}
    for name, value in fields:
        index[name] = index[name] + b", " + value if name in index else value
    return index


def lines(fields: Iterable[tuple[bytes, bytes]], dropped: frozenset[bytes] = frozenset()) -> bytes:
    kept = []
    for field in fields:  # A loop is faster than a comprehension here, before Python 3.12.
        if field[0].lower() not in dropped:
            kept.append(b"%b: %b\r\n" % field)
    return b"".join(kept)


def parse_lines(header_lines: bytes) -> Fields:
    """Split serialized headers into names and values. This is the inverse of `lines`."""
    parts = (line.partition(b":") for line in header_lines.split(b"\r\n") if line)
    return [(name, value.strip(_SPACE)) for name, _, value in parts]


def date_line() -> bytes:
    return _date_line(int(time()))


@lru_cache(maxsize=1)
def _date_line(second: int) -> bytes:
    return b"Date: %b\r\n" % formatdate(second, usegmt=True).encode()


def has_parent_segment(target: bytes) -> bool:
    """Return True if any backend might find a `..` segment in the path, however it is encoded."""
    path = target.partition(b"?")[0]
    if b"%" not in path and b".." not in path:
        return False
    for _ in range(4):
        if (decoded := unquote_to_bytes(path)) == path:
            segments = re.split(rb"[/\\]", path)
            return any(re.match(rb"\.\.($|[;?#\x00-\x20])", segment) for segment in segments)
        path = decoded
    return True  # No legitimate path is percent-encoded this many times.
