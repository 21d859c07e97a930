"""From a log's rows to arrivals and sizes, with an account of what was understood."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.traces import access_logs, delimited, json_lines, layout
from nudge_scheduler.analytic.traces.layout import Term
from nudge_scheduler.analytic.traces.numbers import has_units, parse_numbers
from nudge_scheduler.analytic.traces.table import SAMPLE, Table
from nudge_scheduler.analytic.traces.text import STDIN, read_lines
from nudge_scheduler.analytic.traces.times import looks_like_time_of_day, parse_times
from nudge_scheduler.analytic.traces.trace import Trace
from nudge_scheduler.errors import InputError
from nudge_scheduler.units import SECONDS_IN

Unit = Literal["s", "ms", "us", "ns", "min", "h", "d"]

_UNIX_TIME = 1e9, 4e9  # the years 2001 to 2096
_SPREADSHEET_DAYS = 36_000, 73_000  # much the same years
_PLAUSIBLE_SECONDS = 10


def read_trace(
    path: str | Path,
    time_column: str | None = None,
    size_columns: Sequence[str] = (),
    *,
    feature_columns: Sequence[str] = (),
    size_unit: Unit | None = None,
    time_unit: Unit | None = None,
    stamps: Literal["start", "end"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
) -> Trace:
    """`path` may be `-` for standard input. `size_columns` are `NAME[:WEIGHT]`, and are summed."""
    try:
        table = _detect(read_lines(path))
        terms = layout.size_terms(table, size_columns)
        clock = layout.time_columns(table, time_column)
        at_end = stamps == "end" if stamps else layout.stamps_the_end(table, clock[-1])
        whole = layout.whole_time(table) if at_end else None
        route = layout.route_columns(table)
        features = [layout.named(table, name, "--feature-column") for name in feature_columns]
        if not features:  # our own request log has them
            features = [n for n, name in enumerate(table.columns) if name.startswith("features.")]
        hint = table.find("hint_s", "stated_size_s")
        wanted = [
            *clock,
            *(t.column for t in terms),
            *route,
            *features,
            hint,
            whole and whole.column,
        ]
        cells = _Cells(table, [column for column in wanted if column is not None], decimal_mark)

        sizes = cells.sizes(terms, size_unit, stated=bool(size_columns))
        arrivals = cells.times(clock, time_unit, date_order)
        usable = cells.usable(arrivals, sizes, clock[-1], terms[0].column)
        arrivals = _spread_within_seconds(arrivals - arrivals[usable].min(), usable, cells.notes)
        if at_end:
            cells.notes.append("Times mark each request's end, so its duration was taken off.")
            spent = cells.numbers(whole.column) * (whole.weight or 1) if whole else sizes
            arrivals = arrivals - np.fmax(np.where(np.isfinite(spent), spent, 0), sizes)
        # Rounded, so that ties fall the same way however the file spells its times.
        order = np.flatnonzero(usable)[np.argsort(arrivals[usable].round(6), kind="stable")]
        return Trace(
            np.maximum.accumulate(arrivals[order] - arrivals[order[0]]),
            sizes[order],
            cells.routes(route, order.tolist()) if route else None,
            np.column_stack([cells.numbers(column)[order] for column in features])
            if features
            else None,
            None if hint is None else cells.numbers(hint)[order],
            cells.notes,
        )
    except InputError as error:
        raise InputError(f"{'standard input' if str(path) == STDIN else path}: {error}") from None


def _detect(lines: list[str]) -> Table:
    if re.match(r"\s*\[\s*\{", "".join(line[:100] for line in lines[:3])):
        raise InputError("is a JSON array; give one object on each line, as `jq -c '.[]'` does")
    if table := json_lines.detect(lines) or access_logs.detect(lines) or delimited.detect(lines):
        return table
    if not any(map(str.strip, lines)):
        raise InputError("is empty")
    raise InputError(
        "has no rows in a form that we know: CSV or TSV with a time and a size, JSON Lines, "
        "or a log of nginx, HAProxy, Envoy, Caddy, Traefik or an AWS load balancer"
    )


def _spread_within_seconds(times: Floats, usable: np.ndarray, notes: list[str]) -> Floats:
    """Whole-second stamps would make a burst of every second."""
    known = times[usable]
    if (known % 1).any() or len(np.unique(known)) == len(known):
        return times
    notes.append("Times are in whole seconds, so requests were spread at random within each.")
    spread = times.copy()
    by_time = np.flatnonzero(usable)[np.argsort(known, kind="stable")]
    spread[by_time] = np.sort(known + np.random.default_rng(0).random(len(known)))
    return spread


class _Cells:
    """The wanted columns of a table, read in one pass."""

    def __init__(self, table: Table, columns: list[int], decimal_mark: str | None) -> None:
        self._table = table
        self._mark = decimal_mark or table.decimal_mark
        self._lines: list[int] = []
        self._misfits: list[int] = []
        self._described: list[str] = []
        self.notes: list[str] = []
        columns, flat = list(dict.fromkeys(columns)), list[str]()
        for number, row in table.rows(columns):
            if row is None:
                self._misfits.append(number)
            else:
                self._lines.append(number)
                flat += row
        if not self._lines:
            raise InputError(
                f"no row fits its header, from line {min(self._misfits, default=1)} on"
            )
        self._texts = {column: flat[n :: len(columns)] for n, column in enumerate(columns)}

    def numbers(self, column: int) -> Floats:
        table = self._table
        return parse_numbers(self._texts[column], table.columns[column], self._mark, table.european)

    def sizes(self, terms: list[Term], unit: str | None, stated: bool) -> Floats:
        total, described = np.zeros(len(self._lines)), []
        for column, weight in terms:
            name, values = self._table.columns[column], self.numbers(column)
            if has_units(self._texts[column]):
                weight = 1.0
            elif unit and not (stated and weight):
                weight = SECONDS_IN[unit]
            elif weight is None:
                weight = 1.0 if stated else self._assume_seconds(name, values)
            total += np.where(values >= 0, values, np.nan) * weight
            known = [each for each, seconds in SECONDS_IN.items() if seconds == weight]
            described.append(f"{name!r} in {known[0]}" if known else f"{weight:g} s x {name!r}")
            if layout.is_whole_time(self._table, column):
                self.notes.append(f"If {name!r} includes time in a queue, sizes are overstated.")
        self._described.append(f"size is {' + '.join(described)}")
        return total

    def times(self, columns: list[int], unit: str | None, order: str | None) -> Floats:
        name, texts = self._table.columns[columns[-1]], self._texts[columns[-1]]
        if len(columns) > 1:
            texts = [
                f"{day} {time}" for day, time in zip(self._texts[columns[0]], texts, strict=True)
            ]
        if looks_like_time_of_day([text for text in texts[:SAMPLE] if text.strip()]):
            self._described.append(f"time is {name!r}")
            return parse_times(texts, name, order)
        values = self.numbers(columns[-1])
        unit = (
            "s"
            if has_units(texts)
            else unit or layout.unit_in_name(name) or _time_unit(name, values)
        )
        self._described.append(f"time is {name!r} in {unit or 's (else give --time-unit)'}")
        return values * SECONDS_IN[unit or "s"]

    def usable(
        self, times: Floats, sizes: Floats, time_column: int, size_column: int
    ) -> np.ndarray:
        usable = np.isfinite(times) & np.isfinite(sizes)
        faults = [(line, "it does not fit the format") for line in self._misfits[:1]]
        if not usable.all():
            row = int(usable.argmin())
            what, column = (
                ("size", size_column) if np.isfinite(times[row]) else ("time", time_column)
            )
            faults.append((self._lines[row], f"its {what} is {self._texts[column][row][:40]!r}"))
        first = "the first is line {}: {}".format(*min(faults)) if faults else ""
        if not usable.any():
            raise InputError(f"no row has both a time and a size; {first}")
        if faults:
            skipped = len(self._misfits) + int((~usable).sum())
            self.notes.insert(0, f"Skipped {skipped:,} row{'s' * (skipped > 1)}; {first}.")
        account = "; ".join(reversed(self._described))
        self.notes.insert(0, f"Read {int(usable.sum()):,} rows of {self._table.kind}: {account}.")
        return usable

    def routes(self, columns: list[int], order: list[int]) -> list[str]:
        routes = list(map(" ".join, zip(*(self._texts[column] for column in columns), strict=True)))
        return [routes[row] for row in order]

    def _assume_seconds(self, name: str, values: Floats) -> float:
        known = values[np.isfinite(values)]
        if len(known) and (np.median(known) >= _PLAUSIBLE_SECONDS or not (known % 1).any()):
            raise InputError(
                f"nothing says what unit {name!r} is in (a typical value is {np.median(known):g}): "
                "give --size-unit s, ms, us or ns"
            )
        self.notes.append(f"{name!r} names no unit and looks like seconds; else give --size-unit.")
        return 1.0


def _time_unit(name: str, values: Floats) -> str | None:
    """The unit that makes these Unix times, if any does."""
    known = values[np.isfinite(values)]
    if not len(known):
        return "s"
    if _SPREADSHEET_DAYS[0] < known.min() and known.max() < min(
        _SPREADSHEET_DAYS[1], known.min() + 31
    ):
        raise InputError(f"{name!r} may hold a spreadsheet's days: give --time-unit d or s")
    typical, (earliest, latest) = np.median(known), _UNIX_TIME
    return next(
        (u for u in ("s", "ms", "us", "ns") if earliest < typical * SECONDS_IN[u] < latest), None
    )
