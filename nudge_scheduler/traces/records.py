"""Reads logs whose records name their fields: JSON, logfmt and W3C."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from pydantic_core import from_json

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.table import LONGEST_LINE, SAMPLE, Row, Table, sample_lines

Record = dict[str, Any]
Numbered = Iterator[tuple[int, Record | None]]

_MOST_COLUMNS = 1000
_LONGEST_PREFIX = 200
_LONGEST_SAMPLE = 1 << 22
# Members whose lists hold the records of an export.
_BATCHES = (
    "resourceSpans", "scopeSpans", "instrumentationLibrarySpans", "spans",
    "batches", "records", "events", "entries",
)  # fmt: skip
_PAIR = re.compile(r'(?<!\S)([\w.@-]+)=("[^"\\]*(?:\\.[^"\\]*)*"|\S*)')
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?")
_OPENS = re.compile(r"\s*(?:\[\s*\{|\{\s*\n)")
_SPACE = re.compile(r"\s*")


class Records(Table):
    """A table with a column for each field in a sample of records. `a.b` is a nested field."""

    def __init__(self, kind: str, read: Callable[[], Numbered], some: list[Record]) -> None:
        self.kind, self._read = kind, read
        paths = Counter(path for record in some for path in islice(_paths(record), _MOST_COLUMNS))
        self._paths = list(paths)[:_MOST_COLUMNS]
        self.columns = [".".join(path) for path in self._paths]

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        paths = [self._paths[column] for column in columns]
        for number, record in self._read():
            yield number, None if record is None else [_cell(record, path) for path in paths]


def _paths(record: Record, depth: int = 6) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if not isinstance(value, dict):
            yield (key,)
        elif depth:
            yield from ((key, *path) for path in _paths(value, depth - 1))


def _cell(value: Any, path: tuple[str, ...]) -> str:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return "" if value is None or isinstance(value, list | dict) else str(value)


def _of_lines(kind: str, lines: list[str], parse: Callable[[str], list[Record]]) -> Records | None:
    def read() -> Numbered:
        for number, line in enumerate(lines, 1):
            if records := parse(line):
                yield from ((number, record) for record in records)
            elif line.strip():
                yield number, None

    some = [r for line in sample_lines(lines, _LONGEST_SAMPLE) for r in parse(line)[:SAMPLE]]
    return Records(kind, read, some) if some else None


def _unbatched(value: Any) -> list[Record]:
    records, pending = [], [value]
    while pending:
        if isinstance(value := pending.pop(), list):
            pending += reversed(value)
        elif isinstance(value, dict):
            batches = [value[name] for name in _BATCHES if isinstance(value.get(name), list)]
            if batches and len(value) <= 4 and "name" not in value:  # a span has events too
                pending += batches
            else:
                records.append(value)
    return records


def _in_json(line: str) -> list[Record]:
    if (start := line.find("{", 0, _LONGEST_PREFIX)) < 0:
        return []
    try:
        return _unbatched(from_json(line[start:], cache_strings="keys"))
    except ValueError:
        return []


def json_lines(lines: list[str]) -> Records | None:
    return _of_lines("JSON Lines", lines, _in_json)


def json_document(lines: list[str]) -> Records | None:
    """Read a JSON array, or a series of objects that each span several lines."""
    opening = "\n".join(line[:100] for line in lines[:5])
    one_batch = any(re.match(rf'\s*\{{\s*"{name}"\s*:\s*\[', opening) for name in _BATCHES)
    if not (_OPENS.match(opening) or (one_batch and not any(map(str.strip, lines[1:5])))):
        return None
    text, decoder, records, at = "\n".join(lines), json.JSONDecoder(), [], 0
    try:
        while (space := _SPACE.match(text, at)) and space.end() < len(text):
            value, at = decoder.raw_decode(text, space.end())
            records += _unbatched(value)
    except RecursionError:
        raise InputError("is JSON that nests too deep") from None
    except ValueError as error:
        raise InputError(f"is JSON that is damaged or cut short: {error}") from None
    some = records[:SAMPLE] + records[:: len(records) // SAMPLE + 1]
    table = Records("a JSON array", lambda: enumerate(records, 1), some)
    table.row_noun = "record"
    return table


def _in_logfmt(line: str) -> list[Record]:
    pairs = _PAIR.findall(line) if len(line) <= LONGEST_LINE else []
    if len(pairs) < 2:
        return []
    record = {name: value.strip('"') for name, value in pairs}
    if stamps := _STAMP.findall(line.partition(f"{pairs[0][0]}=")[0]):  # The last is the logger's.
        record.setdefault("logged_at", stamps[-1])
    return [record]


def logfmt(lines: list[str]) -> Records | None:
    if table := _of_lines("logfmt", lines, _in_logfmt):
        table.at_end = True  # A line with a duration is written when the request ends.
    return table


def w3c(lines: list[str]) -> Records | None:
    """Read a W3C extended log. Its `#Fields` may change when the server restarts."""
    if not any(line.startswith("#Fields:") for line in lines[:SAMPLE]):
        return None

    def read() -> Numbered:
        names: list[str] = []
        for number, line in enumerate(lines, 1):
            if line.startswith("#Fields:"):
                names = line.split(maxsplit=_MOST_COLUMNS)[1:]
            elif line.strip() and not line.startswith("#"):
                values = line.split("\t" if "\t" in line else None, len(names))
                fits = len(values) == len(names)
                yield number, dict(zip(names, values, strict=True)) if fits else None

    table = Records("a W3C log", read, [record for _, record in islice(read(), SAMPLE) if record])
    table.at_end = True
    if any(re.match("#Software:.*(Microsoft|IIS)", line[:200]) for line in lines[:SAMPLE]):
        table.units = {"time-taken": "ms"}  # IIS uses ms, although the standard says seconds.
    return table
