"""Parses columns of dates and times in the formats that logs and spreadsheets use."""

import functools
import math
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from dateutil import parser

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.trace import Floats

DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_LEAP_YEAR = datetime(2000, 1, 1)  # A syslog date has no year, and this has room for every day.
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!:?\d)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)\D+(\d\d?)\D+\d+")
_WORD = re.compile(r"[^\W\d]+\.?|_")
# Only an offset counts. A zone's name is ambiguous, and dateutil reverses the sign in GMT+1.
_ZONE_NAME = re.compile(r"[A-Za-z]{3,}")
_month = parser.parserinfo().month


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
        self._hour = functools.cache(self._read_hour)
        self.ambiguous = ""  # a date that depends on the order

    def read(self, texts: Sequence[str]) -> Floats:
        return np.array([self._seconds(text) for text in texts], dtype=np.float64)

    def _seconds(self, text: str) -> float:
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                return _since_epoch(datetime.fromisoformat(text))
            except ValueError:
                pass
        text = text.strip(" \t\xa0[]'\"=")
        if len(text) > 100 or not (clock := _CLOCK.search(text)):
            return math.nan
        # dateutil is slow, so it is asked only once for each hour.
        hour = self._hour(text[: clock.start()], int(clock[1]), text[clock.end() :])
        return hour + int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))

    def _read_hour(self, before: str, hour: int, after: str) -> float:
        """Return when an hour began, given the text on each side of the time of day."""
        # Many languages begin a month's name as English does. No other word adds to the date.
        date = _WORD.sub(lambda w: f" {w[0][:3]} " if _month(w[0][:3]) else " ", before)
        date = re.sub(r"\W+", " ", date).strip()
        if before and len(date.split()) < 3 and not re.search(r"[a-zA-Z]|\d{8}", date):
            return math.nan
        numeric = _DAY_AND_MONTH.fullmatch(date) if not re.search("[a-zA-Z]", date) else None
        day_first = bool(numeric) and self._order == "dmy"
        after = _ZONE_NAME.sub(" ", after)
        # A stopwatch goes on beyond a day, and some programs write 13:00 PM.
        of_day = hour % 12 if "p" in after.lower() else min(hour, 23)
        try:
            moment = parser.parse(
                f"{date} {of_day}:00 {after}",
                default=_LEAP_YEAR if date else _EPOCH,
                dayfirst=day_first,
                tzinfos=lambda _, offset: offset,
            )
            seconds = _since_epoch(moment) + max(hour - 23, 0) * 3600
        except (ValueError, OverflowError):
            return math.nan
        if numeric:
            self.ambiguous = self.ambiguous or before.strip(" :T_,")
            # dateutil changes the order for a date that does not fit it.
            if moment.month != int(numeric[2 if day_first else 1]):
                return math.nan
        return seconds


def _since_epoch(moment: datetime) -> float:
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
