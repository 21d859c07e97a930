"""What is known of a request when it arrives."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from msgspec import Struct

from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.sizes.extraction import LARGEST_BODY, LARGEST_VALUE, FeatureMap
from nudge_scheduler.learning.sizes.json_fields import document_with


class Features(Struct, frozen=True):
    """The properties of a request from which its size is predicted."""

    method: str
    path: str  # without the query
    hint: float | None = None
    values: tuple[float | None, ...] = ()  # the body's length, then each configured feature
    feature_map: FeatureMap = {}  # those found automatically


class Source(NamedTuple):
    """Where a configured feature is read from: a query parameter, a header or a JSON path."""

    place: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "Source":
        place, _, name = text.partition(":")
        if place not in ("query", "header", "json") or not name:
            raise InputError(f"{text!r} is not query:NAME, header:NAME or json:PATH")
        return cls(place, name)

    def __str__(self) -> str:
        return f"{self.place}:{self.name}"


def measure(
    sources: Sequence[Source],
    query: bytes,
    headers: Mapping[bytes, bytes],
    length: int,
    read_body: Callable[[], bytes],
) -> tuple[float | None, ...]:
    """Return the body's length, followed by the value of each source, or None if it is absent.

    The value of a text, an array or an object is its length.
    """
    if not sources:
        return (length,)
    paths = [name.split(".") for place, name in sources if place == "json"]
    # A large upload of another type is not worth reading back from the disk.
    may_be_json = length <= LARGEST_BODY or b"json" in headers.get(b"content-type", b"").lower()
    document = document_with(paths, read_body()) if paths and length and may_be_json else None
    values: list[float | None] = [length]
    for place, name in sources:
        if place == "json":
            value = _in_json(document, name.split("."))
        elif place == "header":
            value = _in_text(headers.get(name.lower().encode()))
        else:
            value = _in_text(query_parameter(query, name))
        values.append(float(value) if value is not None and abs(value) < LARGEST_VALUE else None)
    return tuple(values)


def query_parameter(query: bytes, name: str) -> bytes | None:
    """Return a parameter's first value, still percent-encoded, or None if it is absent."""
    found = re.search(rb"(?:^|&)%b=([^&]*)" % re.escape(name.encode()), query)
    return found[1] if found else None


def _in_text(raw: bytes | None) -> float | None:
    if raw is None:
        return None
    try:
        return float(raw)
    except ValueError:
        return len(unquote_plus(raw.decode("latin-1")))


def _in_json(value: Any, path: list[str]) -> float | None:
    """`*` in a path sums over an array."""
    for n, key in enumerate(path):
        if key == "*" and isinstance(value, list):
            parts = (_in_json(member, path[n + 1 :]) or 0 for member in value)
            return math.fsum(part for part in parts if abs(part) < LARGEST_VALUE)
        value = value.get(key) if isinstance(value, dict) else None
    return len(value) if isinstance(value, str | list | dict) else value
