"""Recognises which program wrote a CSV or JSON log, to learn its units and conventions."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nudge_scheduler.traces.table import Row, Table


class Dialect(NamedTuple):
    """The conventions of one program's log."""

    program: str
    signature: str  # The columns that identify the program. `unit` applies to the first.
    unit: str = ""
    is_size: bool = False  # Whether that first column is the size.
    at_end: bool = False
    only: tuple[str, str] | None = None  # a column, and what it holds in a request's row


_LABELS = {"JMeter": "label", "OpenTelemetry": "name"}  # These columns stand in for a path.
_SERVER_SPAN = "kind", r"2|.*SERVER"
_DIALECTS = (
    Dialect("JMeter", "elapsed timeStamp label", "ms", is_size=True),
    Dialect(
        "k6", "metric_value metric_name", "ms", True, True, ("metric_name", "http_req_duration")
    ),
    Dialect("k6", "data.value data.time metric", "ms", True, True, ("metric", "http_req_duration")),
    Dialect("OpenTelemetry", "startTimeUnixNano kind", only=_SERVER_SPAN),
    Dialect("OpenTelemetry", "start_time_unix_nano kind", only=_SERVER_SPAN),
    Dialect("OpenTelemetry", "start_time context.span_id kind", only=_SERVER_SPAN),
    Dialect("OpenTelemetry", "startTimeUnixNano parentSpanId", only=("parentSpanId", "")),
    Dialect("OpenTelemetry", "startTimeUnixNano"),
    Dialect("Traefik", "Duration StartUTC", "ns"),
    Dialect("Caddy", "duration request.uri", "s", at_end=True),
    Dialect("Envoy", "duration response_flags", "ms"),
    Dialect("Envoy", "duration upstream_host", "ms"),
    Dialect("Rails", "duration controller action", "ms", at_end=True),
    Dialect("Heroku's router", "service dyno connect", is_size=True, at_end=True),
    Dialect("pino", "responseTime req.url", "ms", at_end=True),
    Dialect("CloudFront", "time-taken x-edge-location", "s", is_size=True, at_end=True),
    Dialect("Amazon API Gateway", "integrationLatency", "ms", is_size=True),
    Dialect("Amazon API Gateway", "responseLatency", "ms", is_size=True),
    Dialect("Google Cloud", "httpRequest.latency", is_size=True),
    Dialect("Azure App Service", "TimeTaken CsUriStem", "ms", is_size=True, at_end=True),
    Dialect("Azure App Service", "properties.TimeTaken properties.CsUriStem", "ms", True, True),
    Dialect("Azure Application Gateway", "properties.serverResponseLatency", "s", True, True),
    Dialect("Cloudflare", "OriginResponseDurationMs", is_size=True),
)


class _Filtered(Table):
    """The rows of a table that describe requests. Other rows do not count as skipped."""

    def __init__(self, table: Table, column: int, pattern: str) -> None:
        vars(self).update(vars(table), decimal_mark=table.decimal_mark)
        self._whole, self._column, self._keeps = table, column, re.compile(pattern).fullmatch

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, Row | None]]:
        for number, row in self._whole.rows([*columns, self._column]):
            if row is None or self._keeps(row[-1].strip()):
                yield number, row and row[:-1]


def apply_dialect(table: Table) -> Table:
    """Return the table with the conventions of the first dialect that matches it."""
    columns = {name.lower(): n for n, name in enumerate(table.columns)}
    for program, signature, unit, is_size, at_end, only in _DIALECTS:
        first, *others = (columns.get(name) for name in signature.lower().split())
        if first is None or None in others:
            continue
        if only and (column := table.find(only[0])) is not None:
            table = _Filtered(table, column, only[1])
        table.kind += f" from {program}"
        table.server = program
        table.units = {table.columns[first]: unit, **table.units} if unit else table.units
        table.size, table.at_end = first if is_size else None, at_end
        if (label := columns.get(_LABELS.get(program, ""))) is not None:
            table.aliases = {"endpoint": label}
        break
    return table
