"""The size that a client states."""

from nudge_scheduler.errors import InputError
from nudge_scheduler.units import parse_duration

HEADER = b"x-nudge-size"
_LONGEST = 64


def parse_hint(text: str) -> float:
    if len(text) > _LONGEST:
        raise InputError(f"a size has at most {_LONGEST} characters")
    return parse_duration(text)
