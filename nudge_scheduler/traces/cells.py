"""Converts a table's selected columns to times, sizes and routes."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces import layout
from nudge_scheduler.traces.layout import Term
from nudge_scheduler.traces.numbers import own_units, parse_numbers
from nudge_scheduler.traces.table import SAMPLE, Table
from nudge_scheduler.traces.times import looks_like_time_of_day, parse_times
from nudge_scheduler.traces.trace import Floats
from nudge_scheduler.traces.unreached import Check
from nudge_scheduler.units import SECONDS_IN
from nudge_scheduler.visit import Kind

_UNIX_TIME = 1e9, 4e9  # the years 2001 to 2096
_SPREADSHEET_DAYS = 36_000, 73_000  # much the same years
_LONGEST_CELL = 2048
_IMPLAUSIBLE_SLOTS = 200
_UNQUEUED = frozenset({Kind.BYPASSED, Kind.REJECTED, Kind.OTHER})
_UPGRADED = re.compile(r"\s*101([.,]0+)?\s*").fullmatch  # a column with gaps is saved as floats


class Cells:
    """The text of the selected columns, read in one pass.

    `notes` tells the user how it was interpreted and what was skipped. `kind` is the request log's
    column of that name. The rows of requests that never joined the queue are left out.
    """

    def __init__(
        self, table: Table, columns: list[int], decimal_mark: str | None, kind: int | None = None
    ) -> None:
        self._table = table
        self._mark = decimal_mark or table.decimal_mark
        self._lines: list[int] = []
        self._misfit_lines: list[int] = []
        self._described: list[str] = []
        self.notes = list(table.guesses)
        columns, flat = list(dict.fromkeys(columns)), list[str]()
        unqueued = Counter[str]()
        for number, row in table.rows(columns if kind is None else [*columns, kind]):
            if row is None:
                self._misfit_lines.append(number)
            elif kind is not None and (name := row[-1].strip()) in _UNQUEUED:
                unqueued[name] += 1
            else:
                self._lines.append(number)
                flat += row if kind is None else row[:-1]
        if unqueued:
            self._note_unqueued(unqueued)
        if not self._lines:
            lines = self._misfit_lines
            reason = lines and f"no row fits its header, from line {lines[0]} on"
            raise InputError(reason or f"is {table.kind}, with no requests")
        if max(map(len, flat)) > _LONGEST_CELL:
            flat = [text[:_LONGEST_CELL] for text in flat]
        self._texts = {column: flat[n :: len(columns)] for n, column in enumerate(columns)}

    def numbers(self, column: int) -> Floats:
        table = self._table
        return parse_numbers(self._texts[column], table.columns[column], self._mark, table.european)

    def sizes(self, terms: list[Term], unit: str | None, stated: bool) -> Floats:
        """Sum the size columns, in seconds.

        A value's unit comes from the first of: its own suffix, a stated weight, `--size-unit`,
        and the column's name or format.
        """
        total, described = np.zeros(len(self._lines)), []
        for column, weight in terms:
            name, values = self._table.columns[column], self.numbers(column)
            suffixed = own_units(self._texts[column])
            if unit and not (stated and weight is not None):
                weight = SECONDS_IN[unit]
            elif weight is None:
                if len(bare := values[~suffixed & (values > 0)]):
                    raise InputError(
                        f"nothing says what unit {name!r} is in (a typical value is "
                        f"{np.median(bare):g}): give --size-unit s, ms, us or ns"
                    )
                weight = 1.0
            total += np.where(values >= 0, values, np.nan) * np.where(suffixed, 1.0, weight)
            known = [each for each, seconds in SECONDS_IN.items() if seconds == weight]
            described.append(f"{name!r} in {known[0]}" if known else f"{weight:g} s x {name!r}")
        self._described.append(f"size is {' + '.join(described)}")
        return total

    def times(
        self,
        columns: list[int],
        unit: str | None,
        order: str | None,
        sizes: Floats | None = None,
        role: str = "time",
    ) -> Floats:
        name, texts = self._table.columns[columns[-1]], self._texts[columns[-1]]
        if len(columns) > 1:
            days = self._texts[columns[0]]
            texts = [f"{day} {time}" for day, time in zip(days, texts, strict=True)]
        if looks_like_time_of_day(list(islice(filter(str.strip, texts), SAMPLE))):
            self._described.append(f"{role} is {name!r}")
            return parse_times(texts, name, order)
        values = self.numbers(columns[-1])
        suffixed = own_units(texts)
        unit = unit or self._table.units.get(name)
        unit = unit or layout.unit_in_name(name) or _time_unit(name, values[~suffixed], sizes)
        self._described.append(f"{role} is {name!r} in {unit}")
        return values * np.where(suffixed, 1.0, SECONDS_IN[unit])

    def usable(self, times: Floats, sizes: Floats, columns: layout.Columns) -> np.ndarray:
        """Return the indices of rows with a time and a size, and note the rows skipped.

        WebSockets are skipped too, because they may last for hours.
        """
        reached = self._reached(columns.unreached, sizes)
        usable = (np.isfinite(times) & np.isfinite(sizes)) | ~reached  # Those have their own note.
        problems = [(line, self._table.misfit_reason) for line in self._misfit_lines[:1]]
        if not usable.all():
            row = int(usable.argmin())
            has_time = np.isfinite(times[row])
            what, column = ("size", columns.size) if has_time else ("time", columns.clock[-1])
            text = self._texts[column][row][:40]
            problem = f"its {what} is {text!r}" if text.strip() else f"it has no {what}"
            problems.append((self._lines[row], problem))
        statuses = [] if columns.status is None else self._texts[columns.status]
        if spellings := set(filter(_UPGRADED, set(statuses))):
            upgraded = np.array([status in spellings for status in statuses])
            problems.append((self._lines[int(upgraded.argmax())], "it is a WebSocket"))
            usable &= ~upgraded
        noun = self._table.row_noun
        first = "the first is {} {}: {}".format(noun, *min(problems)) if problems else ""
        skipped = len(self._misfit_lines) + int((~usable).sum())
        usable &= reached
        if not usable.any():
            raise InputError(f"no row has both a time and a size; {first}")
        if problems:
            self.notes.insert(0, f"Skipped {skipped:,} row{'s' * (skipped > 1)}; {first}.")
        self._note_bias(np.where(reached, times, np.nan), sizes, columns, int(usable.sum()))
        summary = "; ".join(reversed(self._described))
        self.notes.insert(0, f"Read {int(usable.sum()):,} rows of {self._table.kind}: {summary}.")
        return np.flatnonzero(usable)

    def routes(self, columns: list[int], order: list[int]) -> list[str]:
        routes = list(map(" ".join, zip(*(self._texts[column] for column in columns), strict=True)))
        return [routes[row] for row in order]

    def names(self, column: int, order: list[int]) -> list[str]:
        """Return a column's values, stripped of spaces as the server strips a header's."""
        return [self._texts[column][row].strip() for row in order]

    def features(self, columns: list[int], stated: bool) -> Floats:
        values = [self.numbers(column) for column in columns]
        for column, each in zip(columns, values, strict=True):
            if stated and np.isnan(each).all():
                name = self._table.columns[column]
                raise InputError(f"--feature-column: {name!r} holds no number; try --route-column")
        return np.column_stack(values)

    def note_backends(self, column: int | None, rows: list[int]) -> None:
        names = [] if column is None else sorted({self._texts[column][row] for row in rows})
        if len(names) > 1:
            self.notes.append(
                f"Requests went to {len(names)} backends ({', '.join(map(repr, names[:3]))}), "
                "and are treated as one queue. If each has its own, keep one backend's rows."
            )

    def _reached(self, checks: list[Check], sizes: Floats) -> np.ndarray:
        """Return which rows reached the backend, and note the others."""
        unreached = np.zeros(len(sizes), bool)
        for patterns, within in checks:
            fits = ~(sizes > within)
            for column, pattern in patterns.items():
                texts, matches = self._texts[column], re.compile(pattern, re.DOTALL).fullmatch
                spellings = {text for text in set(texts) if matches(text.strip())}
                fits &= np.fromiter(map(spellings.__contains__, texts), bool)
            unreached |= fits
        if unreached.all():
            raise InputError("has only requests that never reached the backend")
        if count := int(unreached.sum()):
            self.notes.append(
                f"Left out {count:,} request{'s' * (count > 1)} ({unreached.mean():.1%}) that "
                f"never reached the backend; the first is {self._table.row_noun} "
                f"{self._lines[int(unreached.argmax())]}. If it was too busy to accept them, the "
                "load is understated."
            )
        return ~unreached

    def _note_unqueued(self, counts: Counter[str]) -> None:
        listed = ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items()))
        if not self._lines:
            raise InputError(f"has only requests that never joined the queue ({listed})")
        note = f"Left out the requests that never joined the queue ({listed})."
        if counts[Kind.REJECTED] > len(self._lines) / 1000:
            note += " If those were rejected for lack of room, the load is understated."
        self.notes.append(note)

    def _note_bias(self, times: Floats, sizes: Floats, columns: layout.Columns, kept: int) -> None:
        """Warn if many requests have no size, because they are often the longest ones."""
        status = [] if columns.status is None else [columns.status]
        selected = [columns.size, *columns.route[-1:], *status]
        lost = sum(map(self._table.resembles_a_request, self._misfit_lines))
        for row in np.flatnonzero(np.isfinite(times) & ~np.isfinite(sizes)).tolist():
            cells = (self._texts[column][row].strip() for column in selected)
            lost += self._table.decimal_mark is None or any(cells)
        if lost > kept / 1000:
            self.notes.append(
                f"The skipped rows may bias the result: {lost:,} ({lost / (lost + kept):.1%}) "
                "look like requests with no size. If they are the longest, as timeouts are, the "
                "load and the tail are understated."
            )


def _time_unit(name: str, values: Floats, sizes: Floats | None) -> str:
    """Infer the unit of numeric timestamps, or raise InputError if it is ambiguous."""
    known = values[np.isfinite(values)]
    if not len(known):
        return "s"
    typical, span, (earliest, latest) = np.median(known), np.ptp(known), _UNIX_TIME
    if _SPREADSHEET_DAYS[0] < known.min() and known.max() < _SPREADSHEET_DAYS[1] and span < 31:
        raise InputError(f"{name!r} may hold a spreadsheet's days: give --time-unit d or s")
    for unit in ("s", "ms", "us", "ns"):
        if earliest < typical * SECONDS_IN[unit] < latest:
            return unit
    # In any finer unit, hundreds of requests would have been at the backend at once.
    work = 0.0 if sizes is None else float(np.nansum(sizes))
    if work >= _IMPLAUSIBLE_SLOTS * span * SECONDS_IN["ms"]:
        return "s"
    raise InputError(
        f"nothing says what unit {name!r} is in (it runs from {known.min():g} to "
        f"{known.max():g}): give --time-unit s, ms, us or ns"
    )
