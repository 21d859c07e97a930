"""Parses columns of numbers, with any locale's decimal and thousands marks."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.trace import Floats
from nudge_scheduler.units import SECONDS_IN, parse_duration

_IGNORED_CHARACTERS = re.compile(r"""[\s'’="]""")  # noqa: RUF001 - a Swiss thousands mark
_PADDING = " \t\xa0'\""
_ATTEMPTS = re.compile(r", | : ")
_PART = re.compile(r"[\d.]{1,30}(?:e[-+]?\d{1,3})?[a-zµ]{1,3}", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def own_units(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Return which texts end in a unit. `parse_numbers` converts those to seconds."""
    units = tuple(SECONDS_IN)
    return np.array([text.rstrip(_PADDING).lower().endswith(units) for text in texts])


def parse_numbers(
    texts: Sequence[str], name: str, mark: str | None, european: bool = False
) -> Floats:
    """Parse each text, giving NaN if it is not a number.

    `mark` is the decimal mark, or None to infer it. `european` means that a dot may be a
    thousands mark.
    """
    if mark != "," and not (european and mark is None):
        try:
            return np.array(texts, dtype=np.float64)
        except ValueError:
            pass
    mark = mark or _decimal_mark(texts, name, european)
    known = {text: _number(text, mark) for text in set(texts)}
    return np.array([known[text] for text in texts])


def _number(text: str, mark: str) -> float:
    if len(attempts := _ATTEMPTS.split(text)) > 1:  # nginx tried several backends
        times = [time for attempt in attempts if not math.isnan(time := _number(attempt, mark))]
        return sum(times) if times else math.nan
    thousands = "," if mark == "." else "."
    text = _IGNORED_CHARACTERS.sub("", text).replace(thousands, "").replace(mark, ".")
    try:
        return float(text)
    except ValueError:
        try:  # Go writes 1m3.5s
            parts = _PART.findall(text.replace("\u03bc", "µ"))
            is_all_parts = len("".join(parts)) == len(text) > 0
            return sum(map(parse_duration, parts)) if is_all_parts else math.nan
        except InputError:
            return math.nan


def _decimal_mark(texts: Sequence[str], name: str, european: bool) -> str:
    ambiguous: dict[str, str] = {}
    marks = set()
    for text in dict.fromkeys(texts):
        last = max(text.rfind(","), text.rfind("."))
        if last < 0 or _ATTEMPTS.search(text):
            continue
        mark, digits = text[last], re.sub(r"[^\d.,]", "", text)
        if _GROUPED.fullmatch(digits):
            ambiguous.setdefault(mark, text)
        elif re.fullmatch(r"[\d.,]*\d", digits):
            marks.add(mark if digits.count(mark) == 1 else ",."[mark == ","])
    if len(marks) > 1:
        raise InputError(f"column {name!r} mixes decimal points and decimal commas")
    if marks:
        return marks.pop()
    if example := ambiguous.get(",") or (european and ambiguous.get(".")):
        raise InputError(
            f"in column {name!r}, {example!r} may be a fraction or thousands: "
            "give --decimal-mark . or --decimal-mark ,"
        )
    return "."
