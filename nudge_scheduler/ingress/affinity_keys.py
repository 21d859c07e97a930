"""Reads a request's affinity key. It may be a credential, so only its digest is kept."""

from codecs import BOM_UTF8
from collections.abc import Mapping
from urllib.parse import unquote_to_bytes

from pydantic_core import from_json, to_json

from nudge_scheduler.http.body import Body
from nudge_scheduler.ingress.tenancy import digest
from nudge_scheduler.learning.sizes.extraction import LARGEST_BODY
from nudge_scheduler.learning.sizes.features import Source, query_parameter
from nudge_scheduler.learning.sizes.json_fields import document_with


def affinity_key(source: Source, query: bytes, headers: Mapping[bytes, bytes], body: Body) -> str:
    """Return the digest of the field that `--affinity` names, or "" if the request lacks it."""
    place, name = source
    if place == "header":
        return digest(headers.get(name.lower().encode(), b"").strip())
    if place == "query":
        encoded = query_parameter(query, name) or b""
        return digest(unquote_to_bytes(encoded.replace(b"+", b" ")))
    return digest(_in_json(body, name.split("."))) if body.size else ""


def _in_json(body: Body, path: list[str]) -> bytes:
    """Return the value at `path` in a JSON body, or b"" if there is none.

    The rest of a large body is read only if its start is JSON and lacks the field.
    """
    is_large = body.size > LARGEST_BODY
    try:
        start = from_json(
            body.piece(0, LARGEST_BODY).removeprefix(BOM_UTF8), allow_partial=is_large
        )
    except ValueError:
        return b""
    value = _value_at(path, start)
    if value is None and is_large:
        value = _value_at(path, document_with([path], body.read()))
    if value is None:
        return b""
    return value.encode() if isinstance(value, str) else to_json(value)


def _value_at(path: list[str], value: object) -> object:
    for key in path:
        if key == "*" and isinstance(value, list):
            value = value[0] if value else None
        else:
            value = value.get(key) if isinstance(value, dict) else None
    return value
