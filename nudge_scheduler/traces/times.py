"""Parses columns of dates and times in the formats that logs and spreadsheets use."""

import calendar
import contextlib
import functools
import math
import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.trace import Floats

DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_STAMP = re.compile(
    r"(?:(?P<date>.*?)[\s:T_,]+)??(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]\.?M\.?)?\s*(?:Z|UTC|GMT|[A-Z]{3,4})?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?"
    r"(?:\s*[A-Z]{3,4})?(?:\s+(?P<year>\d{4}))?",
    re.IGNORECASE,
)


def looks_like_time_of_day(texts: Sequence[str]) -> bool:
    count = sum(":" in text or bool(re.search(r"\d{8}T\d{6}", text)) for text in texts)
    return count > len(texts) / 2


def parse_times(texts: Sequence[str], name: str, order: str | None) -> Floats:
    """Return each time in seconds from an arbitrary origin, or NaN if it cannot be read.

    `order` is `dmy` or `mdy`, for dates such as 01/02/2024.
    """
    by_day, by_month = (_TimeParser(each) for each in (order or "dmy", order or "mdy"))
    times = by_day.read(texts)
    if by_day.ambiguous and not order:
        other = by_month.read(texts)
        misses, other_misses = np.isnan(times).sum(), np.isnan(other).sum()
        if other_misses < misses:
            times = other
        # Only the gaps matter, so within one day the two readings agree.
        elif other_misses == misses and _spread(other - times) > 1:
            raise InputError(
                f"in column {name!r}, {by_day.ambiguous!r} may have the day or the month first: "
                "give --date-order dmy or --date-order mdy"
            )
    known = ~np.isnan(times)
    if known.any() and times[known].max() < 2 * DAY:  # no dates, so midnight is a step back
        times[known] = np.unwrap(times[known], period=DAY)
    return times


def _spread(values: Floats) -> float:
    """Return the range of the values that are not NaN, or 0 if there are none."""
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if len(known) else 0.0


class _TimeParser:
    """Parses timestamps, reading a date such as 01/02/2024 in the given order."""

    def __init__(self, order: str) -> None:
        self._order = order
        self._midnight = functools.cache(self._read_date)
        self._spelled = functools.lru_cache(maxsize=256)(self._read_spelled)
        self.ambiguous = ""  # a date that depends on the order

    def read(self, texts: Sequence[str]) -> Floats:
        return np.array([self._seconds(text) for text in texts], dtype=np.float64)

    def _seconds(self, text: str) -> float:
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                moment = datetime.fromisoformat(text)
                return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
            except ValueError:
                pass
        # A busy log repeats each second, so that part is cached without the milliseconds.
        if text[-7:-6] == ":" and text[-4] == "." and text[-3:].isdecimal():
            return self._spelled(text[:-4]) + float(text[-4:])
        return self._spelled(text)

    def _read_spelled(self, text: str) -> float:
        if len(text) > 100 or not (stamp := _STAMP.fullmatch(text.strip(" \t\xa0[]'\"="))):
            return math.nan
        day, hours, minute, second, half, zone, year = stamp.groups()
        hour = int(hours) % 12 + 12 * (half[0] in "pP") if half else int(hours)
        seconds = hour * 3600 + int(minute) * 60 + float((second or "0").replace(",", "."))
        if zone:
            offset = int(zone[1:3]) * 3600 + (int(zone[-2:]) * 60 if len(zone) > 3 else 0)
            seconds -= offset if zone[0] == "+" else -offset
        return seconds + (self._midnight(f"{day} {year}" if year else day) if day else 0)

    def _read_date(self, text: str) -> float:
        numbers = re.findall(r"\d+", text)
        named = [word for word in re.findall(r"[a-z]{3,}", text.lower()) if word[:3] in _MONTHS]
        if len(numbers) == 1 and len(numbers[0]) == 8:
            numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
        with contextlib.suppress(ValueError, OverflowError):
            if named:
                # A syslog date has no year; a leap year has room for every day.
                day, year = sorted([*numbers, "2000"][:2], key=len)
                month = str(_MONTHS.index(named[0][:3]) + 1)
            elif numbers and len(numbers[0]) == 4:
                year, month, day = numbers
            else:
                day, month, year = numbers
                self.ambiguous = self.ambiguous or text
                if self._order == "mdy":
                    day, month = month, day
            century = 2000 if len(year) <= 2 else 0
            return calendar.timegm(date(century + int(year), int(month), int(day)).timetuple())
        return math.nan
