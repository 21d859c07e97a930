"""Reads named fields from a JSON body of any size.

Building the objects of a large document would hold up the event loop. Skipping over its other
members allocates nothing, and takes from 0.4 ms (images) to 2 ms (numbers) for each megabyte.
"""

from codecs import BOM_UTF8
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import msgspec
from pydantic_core import from_json

from nudge_scheduler.learning.sizes.extraction import LARGEST_BODY


def document_with(paths: Sequence[Sequence[str]], body: bytes) -> Any:
    """Return a document that has the values at these paths, or None if the body is not JSON.

    A text or an array that is itself larger than `LARGEST_BODY` is left out.
    """
    return _pruned(paths, memoryview(body)[len(BOM_UTF8) * body.startswith(BOM_UTF8) :])


def _pruned(paths: Sequence[Sequence[str]], text: memoryview) -> Any:
    try:
        if len(text) <= LARGEST_BODY:
            return from_json(bytes(text))
        if not (names := tuple(dict.fromkeys(path[0] for path in paths if path))):
            return None
        members = msgspec.structs.astuple(_decoder_of(names).decode(text))
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None
    return {
        name: _pruned([path[1:] for path in paths if path and path[0] == name], memoryview(member))
        for name, member in zip(names, members, strict=True)
    }


@lru_cache(maxsize=64)
def _decoder_of(names: tuple[str, ...]) -> "msgspec.json.Decoder[Any]":
    renamed = {f"member{n}": name for n, name in enumerate(names)}  # A name may be any text.
    fields = [(field, msgspec.Raw, msgspec.Raw(b"null")) for field in renamed]
    return msgspec.json.Decoder(msgspec.defstruct("Members", fields, rename=renamed))
