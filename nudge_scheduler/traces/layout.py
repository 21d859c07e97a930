"""Decides which columns hold the time, size and route, from flags and from column names."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.table import Table, plain
from nudge_scheduler.traces.unreached import Check, checks_for
from nudge_scheduler.units import SECONDS_IN

_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "µs", "usec", "usecs", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nano", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "minutes"), "min"),
}
# Units that a proxy's own documentation fixes.
_KNOWN_UNITS = {
    "upstreamresponsetime": "s",
    "requesttime": "s",
    "targetprocessingtime": "s",
    "originduration": "ns",
    "upstreamservicetime": "ms",
    "xenvoyupstreamservicetime": "ms",
}

_BACKEND_TIMES = (
    "upstreamresponsetime upstreamservicetime xenvoyupstreamservicetime originduration "
    "targetprocessingtime service servicetime backendtime upstreamtime processingtime"
)
_WHOLE_TIMES = "requesttime duration latency responsetime elapsed elapsedtime timetaken runtime"
_SIZES = "size jobsize"  # These are tried last, because in a web log they count bytes.
_STARTS = (
    "arrival arrivaltime arrivedat starttime startutc start startedat requestcreationtime "
    "starttimeunix requesttimeepoch edgestarttimestamp"
)
_ENDS = "endtime end endedat finishedat completedat msec timelocal timeiso8601 endtimeunix"
_ROUTES = (
    "route path request.uri RequestPath request_uri uri url request endpoint cs-uri-stem req.url "
    "httpRequest.requestUrl data.tags.url ClientRequestURI resourcePath properties.requestUri "
    "properties.CsUriStem"
)
_METHODS = (
    "method request.method request_method cs-method req.method httpRequest.requestMethod "
    "data.tags.method ClientRequestMethod httpMethod properties.httpMethod properties.CsMethod"
)
_STATUSES = (
    "status status_code response_code DownstreamStatus elb_status_code sc-status httpRequest.status"
)
_STAMPS = "timestamp datetime time ts t date createdat loggedat timegenerated datatime requesttime"

# This tells a duration from a service's name or a date.
_looks_like_duration = re.compile(r"""[\s'="]*-?[.,]?(?:\d(?!\d?/)|$)""").match


class Term(NamedTuple):
    """A column that contributes to the size."""

    column: int
    weight: float | None  # Seconds per unit of the column, or None if unknown.


class Columns(NamedTuple):
    """The role of each selected column. Columns are given by index."""

    clock: list[int]  # one column, or a date's and a time of day's
    at_end: bool
    terms: list[Term]  # which add up to the size
    end: list[int]  # With no terms, the size is the time from `clock` to this.
    whole: Term | None  # The total duration, which gives the arrival from an end time.
    route: list[int]
    features: list[int]
    hint: int | None
    backend: int | None
    status: int | None
    work: int | None  # In the request log, this replaces the size in the rows that have it.
    wait: int | None  # In the request log, this is the time before the backend had the request.
    kind: int | None  # In the request log, this tells which requests never joined the queue.
    unreached: list[Check]  # These tell which requests never reached the backend.
    tenant: int | None = None

    @property
    def size(self) -> int:
        return self.terms[0].column if self.terms else self.end[-1]

    @property
    def wanted(self) -> list[int]:
        whole = self.whole.column if self.whole else None
        optional = self.tenant, self.hint, self.work, self.wait, self.backend, self.status, whole
        summed = [term.column for term in self.terms]
        present = [column for column in optional if column is not None]
        checked = [column for check in self.unreached for column in check.patterns]
        return [*self.clock, *summed, *self.end, *self.route, *self.features, *present, *checked]


def choose(
    table: Table,
    time: str | None,
    sizes: Sequence[str],
    route: str | None,
    features: Sequence[str],
    stamps: str | None,
    end: str | None = None,
    has_unit: bool = False,
) -> Columns:
    """Select the columns that the user named, and infer the rest from the columns' names."""
    if end and sizes:
        raise InputError("give --end-column or --size-column, not both")
    # Other logs may have a wait_s too, but their service times are true sizes.
    is_request_log = table.find("size_class") is not None and not (sizes or end)
    service = table.find("service_s") if is_request_log else None
    if service is not None and not table.sample(service):
        raise InputError("has no request that was given a slot, so it has no sizes")
    ends = time_columns(table, end, "--end-column") if end else []
    terms = [] if end else size_terms(table, sizes, has_unit)
    if not (terms or ends):
        ends = time_columns(table, table.columns[_matches(table, _ENDS)[0]])
    taken = [*(term.column for term in terms), *ends[-1:]]
    clock = time_columns(table, time, taken=taken)
    if clock[-1] in taken:
        raise InputError(
            f"{table.columns[clock[-1]]!r} cannot be both the time and the size: "
            "give --time-column and --size-column different columns"
        )
    at_end = stamps == "end" if stamps else not end and stamps_the_end(table, clock[-1])
    if at_end and not terms:
        raise InputError("with no column of sizes, the times must mark each request's start")
    # The scheduler's own request log names its features in this way.
    logged = [n for n, name in enumerate(table.columns) if name.startswith("features.")]
    return Columns(
        clock,
        at_end,
        terms,
        ends,
        whole_time(table) if at_end else None,
        route_columns(table, route),
        [named(table, name, "--feature-column") for name in features] or logged,
        table.find("hint_s", "stated_size_s"),
        table.find("backend_name"),
        table.find(*_STATUSES.split()),
        None if sizes or end else table.find("work_s"),
        table.find("wait_s") if is_request_log else None,
        table.find("kind") if table.find("size_class") is not None else None,
        checks_for(table),
    )


def unit_named(text: str) -> str | None:
    """Return the unit of time that a cell such as `ms`, `[s]` or `(in seconds)` names."""
    return _UNIT_WORDS.get(
        text.strip("[]()<>. ").lower().removeprefix("in ").replace("\u03bc", "µ")
    )


def unit_in_name(name: str) -> str | None:
    words = re.findall(r"[A-Z]?[a-zµ]+|[A-Z]+", name[:100])
    return _UNIT_WORDS.get(words[-1].lower()) if len(words) > 1 else None


def _stem(name: str) -> str:
    name = name[:100]
    if unit_in_name(name):
        name = re.sub(r"([A-Z]?[a-zµ]+|[A-Z]+)\W*$", "", name)
    return plain(name)


def _matches(table: Table, names: str) -> list[int]:
    """Return the columns with these space-separated names, in the order of `names`."""
    stems = [_stem(column) for column in table.columns]
    return [n for name in names.split() for n, stem in enumerate(stems) if stem == name]


def _holds_durations(table: Table, column: int) -> bool:
    return any(map(_looks_like_duration, table.sample(column)))


def _listing(table: Table) -> str:
    return ", ".join(repr(name[:60]) for name in table.columns[:30])


def named(table: Table, name: str, flag: str) -> int:
    if (column := table.find(name)) is None:
        raise InputError(f"has no column {name!r} for {flag}; it has {_listing(table)}")
    if table.columns.count(table.columns[column]) > 1:
        raise InputError(f"has two columns named {name!r}; rename one, for {flag}")
    return column


def term(table: Table, column: int) -> Term:
    name = table.columns[column]
    unit = table.units.get(name) or unit_in_name(name) or _KNOWN_UNITS.get(plain(name))
    return Term(column, SECONDS_IN[unit] if unit else None)


def size_terms(table: Table, specs: Sequence[str], has_unit: bool) -> list[Term]:
    if specs:
        return [_stated_term(table, spec) for spec in specs]
    if table.size is not None:
        return [term(table, table.size)]
    sizes = _matches(table, _SIZES)
    in_time = [column for column in sizes if unit_in_name(table.columns[column])]
    for likely in (_matches(table, _BACKEND_TIMES), in_time, _matches(table, _WHOLE_TIMES), sizes):
        found = [column for column in likely if _holds_durations(table, column)]
        if len(found) > 1:
            choices = " or ".join(repr(table.columns[column]) for column in found)
            raise InputError(f"the time at the backend may be {choices}: give --size-column NAME")
        if found:
            return [term(table, found[0])]
    if _matches(table, _STARTS) and _matches(table, _ENDS):
        return []
    if has_unit and table.unnamed_size is not None:
        return [Term(table.unnamed_size, None)]
    if table.no_size_message:
        raise InputError(table.no_size_message)
    raise InputError(
        "no column is evidently the time at the backend: give --size-column NAME[:WEIGHT], "
        f"once or more, from {_listing(table)}"
    )


def _stated_term(table: Table, spec: str) -> Term:
    name, colon, weight = spec.rpartition(":")
    if not colon or spec in table.columns:
        return term(table, named(table, spec, "--size-column"))
    try:
        factor = SECONDS_IN.get(weight) or float(weight)
    except ValueError:
        factor = math.nan
    if not 0 <= factor < math.inf:
        raise InputError(f"--size-column {spec}: the weight must be a number of 0 or more")
    return Term(named(table, name, "--size-column"), factor)


def may_include_waiting(table: Table, column: int) -> bool:
    """Return whether the column may include time spent waiting inside the backend.

    That is true of whatever a proxy or client measures, unless it limits the backend's
    concurrency.
    """
    named_as_times = _matches(table, f"{_BACKEND_TIMES} {_WHOLE_TIMES} {_ENDS}")
    durations = [table.size, table.unnamed_size, *named_as_times]
    return column in durations and column not in _matches(table, "service servicetime")


def whole_time(table: Table) -> Term | None:
    terms = (term(table, column) for column in _matches(table, _WHOLE_TIMES))
    return next((each for each in terms if each.weight), None)


def time_columns(
    table: Table, name: str | None, flag: str = "--time-column", taken: Sequence[int] = ()
) -> list[int]:
    likely = _matches(table, f"{_STARTS} {_ENDS} {_STAMPS}")
    # A column named requestTime holds timestamps unless its values look like durations.
    ambiguous = [n for n in likely if plain(table.columns[n]) == "requesttime"]
    likely = [n for n in likely if not (n in ambiguous and _holds_durations(table, n))]
    if name:
        column = named(table, name, flag)
    elif found := [column for column in likely if column not in taken] or likely:
        column = named(table, table.columns[found[0]], "--time-column")
    else:
        raise InputError(
            f"no column is evidently the time: give --time-column NAME, from {_listing(table)}"
        )
    day = table.find("date")
    if day is None or day == column:
        return [column]
    only_times = all(re.match(r"\s*\d\d?:", text) for text in table.sample(column))
    return [day, column] if only_times else [column]


def stamps_the_end(table: Table, column: int) -> bool:
    is_nginx_or_alb = table.find("upstream_response_time", "target_processing_time") is not None
    marks_ends = (table.at_end or is_nginx_or_alb) and column not in _matches(table, _STARTS)
    return marks_ends or column in _matches(table, _ENDS)


def route_columns(table: Table, name: str | None) -> list[int]:
    path = named(table, name, "--route-column") if name else table.find(*_ROUTES.split())
    method = table.find(*_METHODS.split())
    if path is None:
        return []
    query = table.find("clues", "query", "query_string", "args", "cs-uri-query")
    return [column for column in (method, path, query) if column is not None]
