"""Decides which field names and values may be learned from.

Anything that looks like a secret, an identifier or personal data is excluded.
"""

import re
import zlib
from functools import lru_cache
from typing import NamedTuple

LONGEST = 48
LENGTH, CATEGORY = "length of ", "="  # before and after a field's name
HINT, BODY = "the hint", "length of the body"

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.\[\]-]*")
_WORD = re.compile(r"[A-Za-z][A-Za-z0-9_.:/+-]*")
# A long number, a run of hex, or letters and digits in a jumble.
_RANDOM = re.compile(r"\d{5}|(?=[a-f]*\d)[0-9a-f]{8}|(?:[a-z]+\d+){3}|[a-z0-9]{20}", re.IGNORECASE)
_PRIVATE = re.compile(
    r"(?:^|_)(?:[gu]?u?id|sid|pin|otp|code|pass|pwd?|jwt|sig|ssn|card|cvv|cvc|zip|ip|seed)(?:_|$)"
    r"|(?:key|token|id)(?:_|$)|secret|passw|passph|passc|auth|cred|sess|cookie|signat|bearer|csrf"
    r"|nonce|hmac|user|login|mail|phone|account|customer|tenant|owner|client|address|birth"
)
_PROSE = re.compile(
    r"(?:^|_)(?:q|query|search|terms?|prompt|text|content|inputs?|message|title|body|comment"
    r"|question|description|(?:file|first_?|last_?)?name(?<!model_name)|url|note|subject)$"
)


class Names(NamedTuple):
    """The names of the features that a field can give. None marks one that is not allowed."""

    number: str | None
    length: str | None
    category: str | None
    members: str
    longest: str


def names_of(field: str) -> Names | None:
    return _names_of(field) if len(field) <= LONGEST else None


@lru_cache(maxsize=2048)
def _names_of(field: str) -> Names | None:
    if not _NAME.fullmatch(field) or _RANDOM.search(field):
        return None
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[.\[\]-]+", "_", field).lower().strip("_")
    of_list = f"number of {field}", f"longest of {field}"
    if _PRIVATE.search(words):
        return Names(None, None, None, *of_list)
    category = None if _PROSE.search(words) else field + CATEGORY
    return Names(field, LENGTH + field, category, *of_list)


@lru_cache(maxsize=2048)
def digest(word: str) -> float | None:
    """Return a 16-bit checksum for a category, so that the word itself is never stored."""
    if not _WORD.fullmatch(word) or _RANDOM.search(word):
        return None
    return float(zlib.crc32(word.encode()) & 0xFFFF)
