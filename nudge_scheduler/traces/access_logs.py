"""Reads the text access logs of proxies, and names each column by its meaning and unit."""

import re
from collections.abc import Callable, Iterator, Sequence
from statistics import mode
from typing import NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.table import LONGEST_LINE, Row, Table, sample_lines

_REQUEST = r'"([^" ]* [^" ]*|[^"]*)[^"]*"'
_QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_WORD = rf"(?:{_QUOTED}|\S+)"
_STATUS = r"(?!101 )-?\d+"  # 101 is excluded, because it begins a WebSocket.
_COMMON = rf"\[(\d\d/\w+/\d+:[^\]]+)\] {_REQUEST} ({_STATUS}) \S+"
# nginx joins the times of several attempts with ", " and " : ".
_FIELD = re.compile(
    rf"(?:([A-Za-z_]\w*)[=:] ?)?({_QUOTED}|\[[^\]]*\](?!\S)|\S+(?:(?:(?<=,) | : )\S+)*)"
)
_TIMING = re.compile(r"(-|\d{1,6}\.\d{3})((, | : )(-|\d+\.\d{3}))*")
# An unlabelled field gets one of these names if all its values match the pattern.
_UNLABELLED_PATTERNS = {
    "msec": r"\d{10}\.\d{3}",
    "request_time": r"\d{1,6}\.\d{6}",  # gunicorn's %(L)s
    "duration": r"[\d.]+(ns|us|µs|ms|s)",
    "backend_name": r"\[[\w.-]*\]",  # ingress-nginx's
}
_REQUEST_MARKER = re.compile(r'" (?!101 )\S+ |\[GIN\] ')
_LABELS = {
    "rt": "request_time",
    "urt": "upstream_response_time",
    "ut": "upstream_response_time",
    "uct": "upstream_connect_time",
}


class Format(NamedTuple):
    """A log format: the pattern of a line, and the columns that it yields."""

    kind: str
    pattern: re.Pattern[str]
    columns: list[str]
    cells: Callable[[re.Match[str]], Row] = re.Match.groups


def _haproxy_cells(match: re.Match[str]) -> Row:
    """Compute the backend's time: the total, less the time to receive, queue and connect."""
    start, backend, server, receive, queue, connect, answer, whole, request = match.groups()
    service = "-" if answer == "-1" else str(int(whole) - int(receive) - int(queue) - int(connect))
    return start, service, request, backend, server, connect


def _uwsgi_cells(match: re.Match[str]) -> Row:
    start, request, count, unit = match.groups()
    return start, request, count + ("ms" if unit == "msecs" else "us")


_FORMATS = (
    Format(
        "a HAProxy log",
        re.compile(
            rf"\[(\d\d/\w+/\d+:[^\]]+)\] \S+ (\S+)/(\S+) "
            rf"(-?\d+)/(-?\d+)/(-?\d+)/(-?\d+)/\+?(\d+) (?!101 )[^\"]*{_REQUEST}?"
        ),
        ["start_time", "service_ms", "request", "backend_name", "server_name", "connect_ms"],
        _haproxy_cells,
    ),
    Format(
        "an Envoy log",
        re.compile(
            rf"\[(\d{{4}}-[^\]]+)\] {_REQUEST} {_STATUS} (\S+) "
            r'(?:\S+ \S+ "[^"]*" )?\d+ \d+ (\d+) (\d+|-) "'
        ),
        ["start_time", "request", "response_flags", "duration_ms", "upstream_service_time"],
    ),
    Format(
        "an AWS load balancer log",
        re.compile(
            rf"(\d{{4}}-\S+Z) \S+ \S+ (\S+) \S+ (-1|[\d.]+) \S+ "
            rf"(?!101 )\S+ \S+ \d+ \d+ {_REQUEST}"
        ),
        ["end_time", "target", "target_processing_time", "request"],
    ),
    Format(
        "a Traefik log",
        re.compile(rf"{_COMMON} {_QUOTED} {_QUOTED} \d+ {_WORD} ({_WORD}) (\d+)ms\s*$"),
        ["start_time", "request", "status", "server_url", "duration_ms"],
    ),
    Format(
        "an Ollama or Gin log",
        re.compile(r'\[GIN\] (\S+) - (\S+) \| *(?!101)\d+ *\| *(\S+) *\|[^|]*\| *(\w+) +"([^"]*)'),
        ["date", "end_time", "duration", "method", "path"],
    ),
    Format(
        "a uWSGI log",
        re.compile(
            r" bytes\} \[([^\]]{1,40})\] (\S+ \S*+)[^\[]*? => generated \d+ bytes "
            r"in (\d+) (msecs|micros)(?: via \w+\(\))? \(\S* (?!101\))"
        ),
        ["start_time", "request", "duration"],
        _uwsgi_cells,
    ),
)
_HAPROXY_TCP = re.compile(r"\] \S+ \S+/\S+ -?\d+/-?\d+/\+?\d+ ")
_NGINX = re.compile(rf"{_COMMON}(?: {_QUOTED} {_QUOTED})?(.*)")


class AccessLog(Table):
    """A table whose rows are the lines that match a log format."""

    misfit_reason = "it is a WebSocket, or does not fit the format"

    def __init__(self, lines: list[str], log_format: Format) -> None:
        self.kind, self._pattern, self.columns, self._cells = log_format
        self._lines = lines

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        search, cells_of, needed = self._pattern.search, self._cells, max(columns) + 1
        for number, line in enumerate(self._lines, 1):
            match = search(line) if len(line) <= LONGEST_LINE else None
            if match and len(cells := cells_of(match)) >= needed:
                yield number, [cells[column] for column in columns]
            elif line.strip():
                yield number, None

    def resembles_a_request(self, number: int) -> bool:
        line = self._lines[number - 1]
        return bool(_REQUEST_MARKER.search(line) and ("HTTP/" in line or "[GIN]" in line))


def detect(lines: list[str]) -> AccessLog | None:
    """Return the lines as the access log that fits best, if any.

    Text before a line's first field is ignored, and so are lines that do not match.
    """
    some = sample_lines(lines)
    fitting = {f.kind: sum(bool(f.pattern.search(line)) for line in some) for f in _FORMATS}
    best = max(_FORMATS, key=lambda each: fitting[each.kind])
    combined = [match for line in some if (match := _NGINX.search(line))]
    if fitting[best.kind] > len(combined) / 2:
        log = AccessLog(lines, best)
        log.server = best.kind.split()[1]
        return log
    if combined:
        return _combined_log(lines, combined)
    if sum(bool(_HAPROXY_TCP.search(line)) for line in some) > len(some) / 5:
        raise InputError("is HAProxy's log of connections; requests need `option httplog`")
    return None


def _combined_log(lines: list[str], matches: list[re.Match[str]]) -> AccessLog:
    """Read the combined format of nginx, Apache or gunicorn, with any appended fields."""
    found = [_FIELD.findall(match[4]) for match in matches]
    width = mode(map(len, found))
    found = [fields for fields in found if len(fields) == width]
    labels = [label for label, _ in found[0]]
    rows = [[value.strip('"') for _, value in fields] for fields in found]
    values = list(zip(*rows, strict=True))
    names, guessed = _name_fields(labels, values)
    timings = [n for n, column in enumerate(values) if _are_timings(column)]

    def cells(match: re.Match[str]) -> Row:
        fields = _FIELD.findall(match[4])
        texts = [value.strip('"') for _, value in fields]
        # Fields may have shifted, and a byte count must not be read as seconds.
        if len(fields) != width:
            labelled, texts = {name: v for name, v in fields if name}, texts + [""] * width
            texts = [labelled.get(labels[n], texts[n]).strip('"') for n in range(width)]
            if not all(_TIMING.fullmatch(texts[n]) for n in timings if texts[n]):
                return ()
        return [match[1], match[2], *texts, match[3]]

    columns = ["time_local", "request", *names, "status"]
    log = AccessLog(lines, Format("a combined log", _NGINX, columns, cells))
    if "upstream_response_time" in names or timings:
        log.server = "nginx"
    elif "request_time" in names:
        log.server = "gunicorn"
    log.aliases = {f"field{n + 1}": n + 2 for n in range(width)}
    log.no_size_message = (
        "has no timings: add $request_time $upstream_response_time to nginx's log_format, "
        "%D to Apache's, or %(L)s to gunicorn's"
    )
    if names:
        log.no_size_message += f", or give --size-column from {', '.join(map(repr, names))}"
    whole = [n for n, column in enumerate(values) if all(map(str.isdecimal, column))]
    if len(whole) == 1 and not timings:
        log.unnamed_size = whole[0] + 2
        log.no_size_message = (
            f"nothing says what {values[whole[0]][0]} is. If it is the time taken, give "
            "--size-unit: us for Apache's %D, ms for gunicorn's %(M)s; or else --size-column"
        )
        log.guesses = [
            "Apache's times mark each request's start: for its log, give --stamps start."
        ]
    if guessed:
        log.guesses = [
            f"Its timings have no labels, so they were taken as ${' and $'.join(guessed)}. "
            "If they are others, give --size-column with one of those names."
        ]
    return log


def _are_timings(column: Sequence[str]) -> bool:
    return all(map(_TIMING.fullmatch, column)) and set(column) != {"-"}


def _name_fields(labels: list[str], values: list[tuple[str, ...]]) -> tuple[list[str], list[str]]:
    """Name each field after the combined format by its label, or else by how its values look.

    Also return the timings whose names are a guess, in the log's order.
    """
    names = [_LABELS.get(label, label) or f"field{n + 1}" for n, label in enumerate(labels)]
    timings = [n for n, column in enumerate(values) if _are_timings(column)]
    for n, column in enumerate(values):
        for name, pattern in _UNLABELLED_PATTERNS.items():
            may_take_name = not labels[n] and name not in names
            if may_take_name and all(re.fullmatch(pattern, value) for value in column):
                names[n] = name
    if len(timings) > 2 or any(labels[n] for n in timings):
        return names, []
    ranked = sorted(timings, key=lambda n: _likeness_to_whole_time(values[n]), reverse=True)
    for n, name in zip(reversed(ranked), ("upstream_response_time", "request_time"), strict=False):
        names[n] = name
    return names, [names[n] for n in timings if len(timings) > 1]


def _likeness_to_whole_time(column: Sequence[str]) -> tuple[bool, float]:
    """Return a sort key that is highest for the column most like $request_time.

    That is always a single number and the larger timing, though rounding can make the two equal.
    """
    numbers = re.findall(r"[\d.]+", " ".join(column))
    return numbers == list(column), sum(map(float, numbers))
