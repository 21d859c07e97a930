"""Matches paths against patterns, to decide which requests bypass the queue.

A path that a backend might interpret in more than one way never bypasses it.
"""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.routes import compile_path

_PATTERN = re.compile(r"(?:([A-Za-z][A-Za-z-]*) +)?(/[^\s?#]*)")
_LONGEST = 1024
_ENCODED_SLASH = re.compile(rb"%2f", re.IGNORECASE)
# A decoded path is ambiguous if it has a segment that is empty or all dots, a space at the edge of
# a segment, a further layer of escapes, invalid UTF-8, a Unicode variant of a dot or slash, or a
# character that some servers treat as a separator or terminator.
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
    """A set of `[METHOD] /path` patterns. A pattern for GET also matches HEAD."""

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
    """Return the decoded path, or None if a backend might interpret it differently."""
    raw = target.partition(b"?")[0]
    if len(raw) > _LONGEST or _ENCODED_SLASH.search(raw) or not _OVERRIDES.isdisjoint(index):
        return None
    path = unquote(raw.decode(errors="replace"))
    return None if _AMBIGUOUS.search(path) else path


class Selection:
    """Applies the `--bypass` and `--queue-only` patterns to requests."""

    def __init__(self, bypass: Sequence[str], queue_only: Sequence[str]) -> None:
        self._bypass = Patterns(bypass)
        self._queue_only = Patterns(queue_only, re.IGNORECASE)

    def bypasses(self, method: str, target: bytes, index: Mapping[bytes, bytes]) -> bool:
        if (path := plain_path(target, index)) is None:
            return False
        if self._bypass.match(method, path):
            return True
        bare = path.rstrip("/.")  # Many routers ignore case and a trailing slash.
        queued = self._queue_only.match(method.upper(), path, bare, f"{bare}/")
        return bool(self._queue_only) and not queued
