"""Finds what may predict a request's size: numbers, lengths and categories, each under a name.

The work is bounded: only so many fields are looked at, and only so deep.
"""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping
from email.message import Message
from itertools import islice
from typing import Any
from urllib.parse import unquote_plus

from pydantic_core import from_json

from nudge_scheduler.learning.sizes.screening import CATEGORY, LONGEST, Names, digest, names_of

FeatureMap = dict[str, float]

LARGEST_BODY = 256 * 1024  # parsing holds up the event loop
LARGEST_VALUE = 1e12
SEGMENT = "path segment "
_FIELDS, _DEPTH, _MEMBERS = 24, 3, 32
_EDGE = 16 * 1024
_LONGEST_TYPE = 512  # The time to parse parameters grows with the square of their length.
_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)(?:x(\d+))?", re.ASCII)
_PART = re.compile(rb'[ ;]name="([^"]{1,48})"(; *filename)?')


def in_request(
    query: bytes, headers: Mapping[bytes, bytes], length: int, read: Callable[[int, int], bytes]
) -> FeatureMap:
    """Return the features in a request's query and body. `read` takes an offset and a count."""
    feature_map = in_query(query.decode("latin-1")) if query else {}
    if not length or b"content-encoding" in headers:
        return feature_map
    kind = headers.get(b"content-type", b"")
    if kind.startswith(b"multipart/"):
        if boundary := multipart_boundary(kind):
            _add_parts(feature_map, b"--" + boundary, length, read)
    elif length <= LARGEST_BODY:
        # JSON is recognised by its first byte, because `curl -d` labels it as a form.
        if read(0, 16).removeprefix(BOM_UTF8).lstrip().startswith((b"{", b"[")):
            _add_json(feature_map, read(0, length))
        elif kind.startswith(b"application/x-www-form-urlencoded"):
            feature_map |= in_query(read(0, length).decode("latin-1"))
    return feature_map


def multipart_boundary(content_type: bytes) -> bytes:
    """Return the boundary of a multipart type, or b"" if it is another type or has none."""
    message = Message()
    message["Content-Type"] = content_type[:_LONGEST_TYPE].decode("latin-1")
    if message.get_content_maintype() != "multipart":
        return b""
    try:
        return message.get_boundary("").encode("latin-1")
    except (TypeError, ValueError):  # Malformed RFC 2231 parameters raise these.
        return b""


def in_query(query: str) -> FeatureMap:
    feature_map: FeatureMap = {}
    for pair in query.split("&", _FIELDS)[:_FIELDS]:
        field, _, text = pair.partition("=")
        if "%" in field or ("%" in text and len(text) <= 3 * LONGEST):
            field, text = unquote_plus(field[: 3 * LONGEST + 3]), unquote_plus(text)
        if names := names_of(field):
            _add_text(feature_map, names, text)
    return feature_map


def as_query(feature_map: FeatureMap) -> str:
    """Encode features for the request log, so that `in_query` reads back equivalent ones."""
    return "&".join(
        name + f"{int(value):04x}".translate(_AS_LETTERS)
        if name.endswith(CATEGORY)
        else f"{name.replace(' ', '_')}={value:.6f}".rstrip("0").rstrip(".")
        for name, value in feature_map.items()
    )


def in_path(path: str, route: str) -> FeatureMap:
    """Return features from the path segments that the route replaces with a placeholder."""
    feature_map: FeatureMap = {}
    pairs = zip(route.split("/", _FIELDS)[1:], path.split("/", _FIELDS)[1:], strict=False)
    for n, (folded, segment) in enumerate(pairs, 1):
        if folded.startswith("{") and len(segment) <= LONGEST:
            name = f"{SEGMENT}{n}"
            names = Names(name, None, name + CATEGORY, "", "")
            _add_text(feature_map, names, segment.partition(".")[0])
    return feature_map


def _add_text(feature_map: FeatureMap, names: Names, text: str) -> None:
    if len(text) <= LONGEST:
        if text < ":" and (number := _NUMBER.fullmatch(text)):
            value = float(number[1]) * float(number[2] or 1)  # 640x480 is an area
            if names.number and abs(value) < LARGEST_VALUE:
                feature_map[names.number] = value
            return
        if names.category and (level := digest(text)) is not None:
            feature_map[names.category] = level
    if names.length:
        feature_map[names.length] = len(text)


def _add_json(feature_map: FeatureMap, body: bytes) -> None:
    try:
        document = from_json(body.removeprefix(BOM_UTF8), cache_strings="keys")
    except ValueError:
        return
    objects = [("", document if type(document) is dict else {"items": document}, 1)]
    left = _FIELDS
    for prefix, members, depth in objects:  # The list grows, so this is breadth-first.
        for key, value in islice(members.items(), left):
            left -= 1
            if not (names := names_of(prefix + key)):
                continue
            kind = type(value)
            if kind is str:
                _add_text(feature_map, names, value)
            elif kind is list:
                _add_list(feature_map, names, value)
            elif kind is dict:
                if depth < _DEPTH:
                    objects.append((f"{prefix}{key}.", value, depth + 1))
            elif kind is bool:
                if names.category:
                    feature_map[names.category] = float(value)
            elif names.number and value is not None and abs(value) < LARGEST_VALUE:
                feature_map[names.number] = float(value)


def _add_list(feature_map: FeatureMap, names: Names, members: list[Any]) -> None:
    feature_map[names.members] = len(members)
    if names.length and members and type(members[0]) in (str, list, dict):
        lengths = list(map(_length, members[:_MEMBERS]))
        feature_map[names.length] = sum(lengths) * len(members) / len(lengths)
        feature_map[names.longest] = max(lengths)


def _length(value: Any) -> int:
    if type(value) is dict:
        total = 0
        for each in value.values() if len(value) <= _FIELDS else ():
            if type(each) is str:
                total += len(each)
        return total
    return len(value) if type(value) in (str, list) else 0


def _add_parts(
    feature_map: FeatureMap, boundary: bytes, length: int, read: Callable[[int, int], bytes]
) -> None:
    """Add a multipart form's fields.

    Only the two ends of a large form are read. The bytes between them are counted toward the part
    in which the gap begins.
    """
    head = read(0, _EDGE)
    skipped = max(length - 2 * _EDGE, 0)
    body, end = head + read(len(head) + skipped, _EDGE), 0
    for part in body.split(boundary, _FIELDS + 1)[: _FIELDS + 1]:
        start, end = end, end + len(part) + len(boundary)
        fields, _, content = part.removesuffix(b"\r\n").partition(b"\r\n\r\n")
        named = _PART.search(fields, 0, 512)
        if not named or not (names := names_of(named[1].decode("latin-1"))):
            continue
        unread = skipped if start < _EDGE <= end else 0
        if not (named[2] or unread):
            _add_text(feature_map, names, content.decode("latin-1"))
        elif names.length:
            feature_map[names.length] = feature_map.get(names.length, 0) + len(content) + unread
