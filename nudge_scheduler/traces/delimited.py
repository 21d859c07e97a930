"""Reads CSV, TSV and similar text, skipping any preamble above the header."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.layout import unit_named
from nudge_scheduler.traces.table import SAMPLE, Row, Table

_LONGEST_ROW = 1 << 20
_KINDS = {
    ",": "CSV",
    ";": "CSV with semicolons",
    "\t": "TSV",
    "|": "text with bars",
    " ": "text with spaces",
}
_VALUE = re.compile(r"""[\s'="]*[-+]?[.,]?\d[\d\s.,:/'eETZ+-]*(ms|s|us|µs|ns)?[\s"]*""")


def _reader(lines: Iterator[str], delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_ROW * SAMPLE))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _is_value(cell: str) -> bool:
    return len(cell) < 100 and bool(_VALUE.fullmatch(cell))


class Delimited(Table):
    """A table of delimiter-separated values, whose rows begin at line index `first`."""

    decimal_mark = None

    def resembles_a_request(self, number: int) -> bool:
        return len(self._lines[number - 1]) > _LONGEST_ROW

    def __init__(self, lines: list[str], delimiter: str, header: list[str], first: int) -> None:
        self.kind = _KINDS[delimiter]
        self.columns = [name.strip().lstrip("#").strip() for name in header]
        self.european = delimiter == ";"
        self._delimiter = delimiter
        self._lines = lines
        self._first = first

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        # This stands in for an overlong line, and has too many cells to be accepted.
        overlong = self._delimiter.join("?" * (len(self.columns) + 1))
        lines = islice(self._lines, self._first, None)
        bounded = (line if len(line) <= _LONGEST_ROW else overlong for line in lines)
        reader = _reader(bounded, self._delimiter)
        width, needed = len(self.columns), max(columns) + 1
        number = ended = self._first
        try:
            for cells in reader:
                number, ended = ended + 1, self._first + reader.line_num
                ran_to_the_end = number < ended == len(self._lines) and len(cells) != width
                if ended - number > SAMPLE or ran_to_the_end:
                    raise csv.Error("a quote is never closed")
                # Extra cells mean that a value was split, which shifts the cells after it.
                has_extra = len(cells) > width and "".join(cells[width:]).strip()
                if needed <= len(cells) and not has_extra:
                    row = [cells[column] for column in columns]
                    if row[0].strip() or "".join(cells).strip():
                        yield number, row
                elif "".join(cells).strip():
                    yield number, None
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None


def detect(lines: list[str]) -> list[Delimited]:
    """Return each delimited table that the lines could be, the most likely first.

    The header is the last row of names before the first row of values, unless that row holds the
    columns' units or types.
    """
    found = [tables for delimiter in ",;\t|" if (tables := _detect_header(lines, delimiter))]
    best = max(found, key=lambda tables: sum(map(bool, tables[0].columns)), default=None)
    return best or _detect_header(lines, " ") or _detect_headerless(lines)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader(iter([line]), delimiter), []) if len(line) <= _LONGEST_ROW else []
    except csv.Error:
        return []


def _detect_header(lines: list[str], delimiter: str) -> list[Delimited]:
    header: list[str] = []
    header_end = 0
    above: list[tuple[int, list[str]]] = []  # the rows so far that are not empty
    for number, line in enumerate(lines[:SAMPLE], 1):
        cells = _cells(line, delimiter)
        filled = [cell for cell in cells if cell.strip()]
        has_values = any(map(_is_value, filled))
        if len(filled) >= 2 and not has_values:
            if len(cells) >= len(header) or number > header_end + 1:
                header, header_end = cells, number
        elif 2 <= len(filled) <= len(header) <= 2 * len(cells):
            table = Delimited(lines, delimiter, header, header_end)
            if len(above) < 2 or not (described := _with_units(lines, delimiter, *above[-2:])):
                return [table]
            return [described, table] if described.units else [table, described]
        if filled:
            above.append((number, cells))
    return []


def _with_units(
    lines: list[str], delimiter: str, upper: tuple[int, list[str]], lower: tuple[int, list[str]]
) -> Delimited | None:
    """Return the table whose header is the upper row, if the lower one may describe its columns."""
    (_, names), (end, units) = upper, lower
    if len(names) < max(len(units), 2) or any(map(_is_value, names + units)):
        return None
    table = Delimited(lines, delimiter, names, end)
    pairs = zip(table.columns, map(unit_named, units), strict=False)
    table.units = {name: unit for name, unit in pairs if unit}
    return table


def _detect_headerless(lines: list[str]) -> list[Delimited]:
    first = next(filter(str.strip, lines), "")
    for delimiter in "\t;|, ":
        cells = _cells(first, delimiter)
        if sum(_is_value(cell) for cell in cells) >= 2:
            return [Delimited(lines, delimiter, [str(n + 1) for n in range(len(cells))], 0)]
    return []
