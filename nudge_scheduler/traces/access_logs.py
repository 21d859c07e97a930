"""The text logs of proxies. Columns get names that say their meaning and unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.table import Row, Table, first_lines

_REQUEST = r'"([^" ]* [^" ]*|[^"]*)[^"]*"'
_QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_STATUS = r"(?!101 )-?\d+"  # but not a WebSocket's
_COMMON = rf"\[(\d\d/\w+/\d+:[^\]]+)\] {_REQUEST} {_STATUS} \S+"
# nginx joins the times of several attempts with ", " and " : ".
_FIELD = re.compile(rf"(?:([A-Za-z_]\w*)[=:] ?)?({_QUOTED}|\[[^\]]*\]|\S+(?:(?:(?<=,) | : )\S+)*)")
_TIMING = re.compile(r"(-|\d{1,6}\.\d{3})((, | : )(-|\d+\.\d{3}))*")
_LABELS = {"rt": "request_time", "urt": "upstream_response_time", "ut": "upstream_response_time"}


class Format(NamedTuple):
    kind: str
    pattern: re.Pattern[str]
    columns: list[str]
    cells: Callable[[re.Match[str]], Row] = re.Match.groups


def _haproxy_cells(match: re.Match[str]) -> Row:
    """The backend's time is the whole, less the time to receive, queue and connect."""
    start, backend, receive, queue, connect, answer, whole, request = match.groups()
    service = "-" if answer == "-1" else str(int(whole) - int(receive) - int(queue) - int(connect))
    return start, service, request, backend


_FORMATS = (
    Format(
        "a HAProxy log",
        re.compile(
            rf"\[(\d\d/\w+/\d+:[^\]]+)\] \S+ (\S+)/\S+ "
            rf"(-?\d+)/(-?\d+)/(-?\d+)/(-?\d+)/\+?(\d+) (?!101 )[^\"]*{_REQUEST}?"
        ),
        ["start_time", "service_ms", "request", "backend_name"],
        _haproxy_cells,
    ),
    Format(
        "an Envoy log",
        re.compile(
            rf"\[(\d{{4}}-[^\]]+)\] {_REQUEST} {_STATUS} \S+ "
            r'(?:\S+ \S+ "[^"]*" )?\d+ \d+ (\d+) (\d+|-) "'
        ),
        ["start_time", "request", "duration_ms", "upstream_service_time"],
    ),
    Format(
        "an AWS load balancer log",
        re.compile(
            rf"(\d{{4}}-\S+Z) \S+ \S+ \S+ \S+ (-1|[\d.]+) \S+ (?!101 )\S+ \S+ \d+ \d+ {_REQUEST}"
        ),
        ["end_time", "target_processing_time", "request"],
    ),
    Format(
        "a Traefik log",
        re.compile(rf"{_COMMON} {_QUOTED} {_QUOTED} \d+ \S+ \S+ (\d+)ms\s*$"),
        ["start_time", "request", "duration_ms"],
    ),
)
_HAPROXY_TCP = re.compile(r"\] \S+ \S+/\S+ -?\d+/-?\d+/\+?\d+ ")
_NGINX = re.compile(rf"{_COMMON}(?: {_QUOTED} {_QUOTED})?(.*)")


class AccessLog(Table):
    misfit = "it is a WebSocket, or does not fit the format"

    def __init__(self, lines: list[str], log_format: Format) -> None:
        self.kind, self._pattern, self.columns, self._cells = log_format
        self._lines = lines

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        search, cells_of, needed = self._pattern.search, self._cells, max(columns) + 1
        for number, line in enumerate(self._lines, 1):
            if (match := search(line)) and len(cells := cells_of(match)) >= needed:
                yield number, [cells[column] for column in columns]
            elif line.strip():
                yield number, None


def detect(lines: list[str]) -> AccessLog | None:
    start = first_lines(lines)
    for log_format in _FORMATS:
        if sum(bool(log_format.pattern.search(line)) for line in start) > len(start) / 5:
            return AccessLog(lines, log_format)
    matches = [match for line in start if (match := _NGINX.search(line))]
    if len(matches) > len(start) / 5:
        return _nginx_log(lines, matches)
    if sum(bool(_HAPROXY_TCP.search(line)) for line in start) > len(start) / 5:
        raise InputError("is HAProxy's log of connections; requests need `option httplog`")
    return None


def _nginx_log(lines: list[str], matches: list[re.Match[str]]) -> AccessLog:
    names, guessed = _name_fields(matches)
    columns = ["time_local", "request", *names]
    log = AccessLog(lines, Format("an nginx log", _NGINX, columns, _nginx_cells))
    log.lacking = "has no timings: add $request_time $upstream_response_time to nginx's log_format"
    if names:
        log.lacking += f", or give --size-column from {', '.join(map(repr, names))}"
    if guessed:
        log.doubts = [
            f"Its timings have no labels, so they were taken as ${' and $'.join(guessed)}. "
            "If they are others, give --size-column with one of those names."
        ]
    return log


def _nginx_cells(match: re.Match[str]) -> Row:
    return [match[1], match[2], *[value.strip('"') for _, value in _FIELD.findall(match[3])]]


def _name_fields(matches: list[re.Match[str]]) -> tuple[list[str], list[str]]:
    """Names what follows the combined format: by its label, or else by how its values look.

    Also returns the timings whose names are a guess, in the log's order.
    """
    labels = [label for label, _ in _FIELD.findall(matches[0][3])]
    rows = [cells for match in matches if len(cells := _nginx_cells(match)[2:]) == len(labels)]
    values = list(zip(*rows, strict=True))
    names = [_LABELS.get(label, label) or f"field{n + 1}" for n, label in enumerate(labels)]
    timings = [
        n
        for n, column in enumerate(values)
        if all(map(_TIMING.fullmatch, column)) and set(column) != {"-"}
    ]
    for n, column in enumerate(values):
        if not labels[n] and all(re.fullmatch(r"\d{10}\.\d{3}", value) for value in column):
            names[n] = "msec"
    if len(timings) > 2 or any(labels[n] for n in timings):
        return names, []
    ranked = sorted(timings, key=lambda n: _likeness_to_whole_time(values[n]), reverse=True)
    for n, name in zip(reversed(ranked), ("upstream_response_time", "request_time"), strict=False):
        names[n] = name
    return names, [names[n] for n in timings if len(timings) > 1]


def _likeness_to_whole_time(column: Sequence[str]) -> tuple[bool, float]:
    """$request_time is always one number, and is the greater. Rounding can leave the two level."""
    numbers = re.findall(r"[\d.]+", " ".join(column))
    return numbers == list(column), sum(map(float, numbers))
