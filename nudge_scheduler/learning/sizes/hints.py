"""Parses a size hint, which is a client's own estimate of its request's size."""

from nudge_scheduler.errors import InputError
from nudge_scheduler.units import parse_duration

HEADER = b"x-nudge-size"
YEAR = 365 * 86400
_LONGEST = 64


def parse_hint(text: str) -> float:
    if len(text) > _LONGEST:
        raise InputError(f"a size has at most {_LONGEST} characters")
    if (seconds := parse_duration(text)) > YEAR:
        raise InputError("a size is a year at most")
    return seconds
