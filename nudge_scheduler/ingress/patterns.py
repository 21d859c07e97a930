"""Which requests wait in the line. A path that a backend might read in two ways always does."""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.routes import compile_path

_PATTERN = re.compile(r"(?:([A-Za-z][A-Za-z-]*) +)?(/[^\s?#]*)")
_LONGEST = 1024
_ENCODED_SLASH = re.compile(rb"%2f", re.IGNORECASE)
# In a decoded path: a segment of dots, or an empty one; a space at a segment's edge; another layer
# of escapes; bad UTF-8; a wide dot or slash; and what some server takes for a separator or an end.
_AMBIGUOUS = re.compile(
    r"/\.+(?:/|$)|//|\s(?:/|$)|/\s|%(?:[0-9a-fA-F]{2}|u)|[\ufffd\u2024\u2025\uff0e\uff0f\uff3c]"
    r"|[\\;?#\x00-\x1f\x7f]"
)
# Some frameworks let these replace the method or the path.
_OVERRIDES = frozenset(
    b"x-http-method x-http-method-override x-method-override x-original-url x-rewrite-url".split()
)


def check_pattern(text: str) -> str:
    if not (match := _PATTERN.fullmatch(text.strip())):
        raise InputError("must be a path with no query, such as /health or 'GET /static/*'")
    return f"{(match[1] or '').upper()} {match[2]}".strip()


class Patterns:
    def __init__(self, patterns: Sequence[str], flags: re.RegexFlag = re.NOFLAG) -> None:
        parts = (pattern.rpartition(" ") for pattern in patterns)
        self._patterns = [
            (method, re.compile(compile_path(unquote(path)).pattern, flags))
            for method, _, path in parts
        ]

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def match(self, method: str, *paths: str) -> bool:
        methods = "", method, "GET" if method == "HEAD" else method
        return any(
            wanted in methods and any(map(expression.fullmatch, paths))
            for wanted, expression in self._patterns
        )


def plain_path(target: bytes, index: Mapping[bytes, bytes]) -> str | None:
    """The decoded path, unless there is doubt of what it means."""
    raw = target.partition(b"?")[0]
    if len(raw) > _LONGEST or _ENCODED_SLASH.search(raw) or not _OVERRIDES.isdisjoint(index):
        return None
    path = unquote(raw.decode(errors="replace"))
    return None if _AMBIGUOUS.search(path) else path


class Selection:
    def __init__(self, bypass: Sequence[str], queue_only: Sequence[str]) -> None:
        self._bypass = Patterns(bypass)
        self._queue_only = Patterns(queue_only, re.IGNORECASE)

    def bypasses(self, method: str, target: bytes, index: Mapping[bytes, bytes]) -> bool:
        if (path := plain_path(target, index)) is None:
            return False
        if self._bypass.match(method, path):
            return True
        bare = path.rstrip("/.")  # many routers ignore case, and a slash at the end
        queued = self._queue_only.match(method.upper(), path, bare, f"{bare}/")
        return bool(self._queue_only) and not queued
