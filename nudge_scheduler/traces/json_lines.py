"""A JSON object on each line. Nested members are named by their path: `request.uri`."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic_core import from_json

from nudge_scheduler.traces.table import Row, Table, first_lines


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = from_json(line, cache_strings="keys")
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _paths(record: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from ((key, *path) for path in _paths(value))
        else:
            yield (key,)


def _cell(value: Any, path: tuple[str, ...]) -> str:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return "" if value is None else str(value)


class JsonLines(Table):
    kind = "JSON Lines"

    def __init__(self, lines: list[str], records: list[dict[str, Any]]) -> None:
        self._lines = lines
        self._paths = list(dict.fromkeys(path for record in records for path in _paths(record)))
        self.columns = [".".join(path) for path in self._paths]

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        paths = [self._paths[column] for column in columns]
        for number, line in enumerate(self._lines, 1):
            if record := _record(line):
                yield number, [_cell(record, path) for path in paths]
            elif line.strip():
                yield number, None


def detect(lines: list[str]) -> JsonLines | None:
    start = first_lines(lines)
    # Lines from further on too: a server's log may open with other news than requests.
    records = [r for line in [*start, *lines[:: len(lines) // 100 + 1]] if (r := _record(line))]
    return JsonLines(lines, records) if len(records) > len(start) / 2 else None
