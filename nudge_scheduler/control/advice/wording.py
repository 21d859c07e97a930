"""Formats patterns and flags as a user would type them. Text from clients is sanitised first."""

import json
import re
import shlex
from collections.abc import Callable, Collection
from functools import lru_cache

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.sizes.estimator import SizeEstimator

_SAFE = re.compile(r"[A-Za-z0-9_.~={}@:+*-]{0,60}")
_TOKEN = re.compile(r"(?=[A-Za-z_-]*\d)[A-Za-z0-9_-]{8,}")
_BEFORE_A_TOKEN = frozenset({"heartbeat", "session", "sessions"})
_ASSET = re.compile(r".*\.(?:css|m?js|map|png|jpe?g|gif|svg|webp|ico|woff2?|ttf)")


def pattern_for(route: str) -> str:
    """Return a pattern that covers a route and similar ones. A gate's slot name is unchanged."""
    method, _, path = route.partition(" ")
    if not path.startswith("/"):
        return route if route.isprintable() else ascii(route)
    kept: list[str] = []
    segments = path[1:].split("/")
    for n, segment in enumerate(segments):
        last = n and n == len(segments) - 1
        varies = last and (_TOKEN.fullmatch(segment) or segments[n - 1] in _BEFORE_A_TOKEN)
        if varies or (last and _ASSET.fullmatch(segment)) or not _SAFE.fullmatch(segment):
            kept.append("*")
            break
        kept.append(segment)
    return f"{method if method.isalpha() else ''} /{'/'.join(kept)}".strip()


class Spelling:
    """Formats a setting as a flag of `nudge serve` or, given `keywords`, as a keyword argument."""

    def __init__(self, keywords: Collection[str] | None) -> None:
        self._keywords = keywords

    def has(self, name: str) -> bool:
        return self._keywords is None or name in self._keywords

    def name(self, name: str) -> str:
        return name if self._keywords is not None else f"--{name.replace('_', '-')}"

    def __call__(self, name: str, value: str | list[str]) -> str:
        if self._keywords is not None:
            return f"{name}={json.dumps(value)}"
        values = value if isinstance(value, list) else [value]
        return " ".join(f"{self.name(name)} {shlex.quote(each)}" for each in values)


def route_patterns(estimator: SizeEstimator) -> Callable[[RequestRecord], str]:
    """Return a function that gives the pattern covering a request's route."""
    cached = lru_cache(maxsize=1024)(pattern_for)
    return lambda record: cached(estimator.route_of(record.features.method, record.features.path))
