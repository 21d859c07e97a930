"""Reads a log file into a `Trace`, with notes that tell the user how it was interpreted."""

import re
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from nudge_scheduler.errors import InputError
from nudge_scheduler.traces import detection, layout, timeline
from nudge_scheduler.traces.cells import Cells
from nudge_scheduler.traces.table import Table
from nudge_scheduler.traces.text import SHORTEN, STDIN, read_lines
from nudge_scheduler.traces.trace import Measured, Trace, Turns

Unit = Literal["s", "ms", "us", "ns", "min", "h", "d"]
MAY_INCLUDE_WAITING = (
    "If requests waited inside the backend, sizes are overstated: "
    "give --logged-slots N, the number that it worked on at once."
)
WORK_AS_LOGGED = "the size is 'work_s', without contention."
_UNKNOWN = (
    "has no rows in a recognised format. Make it CSV, with a header, and give --time-column "
    "and --size-column"
)


def read_trace(
    path: str | Path,
    time_column: str | None = None,
    size_columns: Sequence[str] = (),
    *,
    route_column: str | None = None,
    feature_columns: Sequence[str] = (),
    size_unit: Unit | None = None,
    time_unit: Unit | None = None,
    stamps: Literal["start", "end"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    logged_slots: int | None = None,
    tenant_column: str | None = None,
    end_column: str | None = None,
    routes: Sequence[str] = (),
) -> Trace:
    """Read the arrivals and sizes of the requests in a log.

    `path` may be `-` for standard input. `size_columns` are `NAME[:WEIGHT]`, and are summed.
    With `logged_slots`, time spent waiting inside the backend is subtracted. `routes` are
    patterns of paths to learn as one route, as for `nudge serve --route`.

    1. Detect the format and select the columns.
    2. Parse times and sizes, and drop the rows that lack either.
    3. Spread coarse timestamps, convert end times to arrivals, and sort by arrival.
    """
    source = "standard input" if str(path) == STDIN else path
    named = time_column, size_columns, route_column, feature_columns, stamps, end_column
    if not all(pattern.startswith("/") for pattern in routes):
        raise InputError("--route must start with '/'")
    try:
        table, columns = _detect_table(
            read_lines(path), lambda table: layout.choose(table, *named, has_unit=bool(size_unit))
        )
        if tenant_column:
            columns = columns._replace(tenant=layout.named(table, tenant_column, "--tenant-column"))
        cells = Cells(table, columns.wanted, decimal_mark, columns.kind)
        notes = cells.notes

        if columns.end:
            times = cells.times(columns.clock, time_unit, date_order)
            ends = cells.times(columns.end, time_unit, date_order, role="end")
            sizes = timeline.spans(times, ends, notes)
        else:
            sizes = cells.sizes(columns.terms, size_unit, stated=bool(size_columns))
            times = cells.times(columns.clock, time_unit, date_order, sizes)
        durations = sizes
        if columns.work is not None and (known := (work := cells.numbers(columns.work)) >= 0).any():
            sizes = np.where(known, work, sizes)
            notes.append(f"For {known.sum():,} rows {WORK_AS_LOGGED}")
        rows = cells.usable(times, sizes, columns)
        grain = timeline.grain(times[rows])
        times, sizes = times[rows] - times[rows].min(), sizes[rows]
        if grain:
            times = timeline.spread(times, grain, notes)
        if columns.at_end:
            notes.append("Times mark each request's end, so its duration was taken off.")
            whole = columns.whole
            spent = cells.numbers(whole.column)[rows] * (whole.weight or 1) if whole else sizes
            times = times - np.fmax(np.where(np.isfinite(spent), spent, 0), sizes)
        # Times are rounded, so that ties are broken in the same way in every format.
        order = np.argsort(times.round(6), kind="stable")
        rows, sizes = rows[order], sizes[order]
        arrivals = np.maximum.accumulate(times[order] - times[order[0]])

        elapsed = layout.may_include_waiting(table, columns.size)
        # A proxy's own "service" time is elapsed time too, unless it limited the concurrency.
        measured = (elapsed or bool(table.server)) and logged_slots is None and columns.work is None
        if logged_slots is not None:
            _check_logged_slots(logged_slots, grain)
            sizes = timeline.without_waiting(arrivals, sizes, logged_slots, notes)
        elif elapsed:
            notes.append(MAY_INCLUDE_WAITING)
        timeline.note_long_gap(arrivals, notes)
        cells.note_backends(columns.backend, rows.tolist())
        routed = cells.routes(columns.route, rows.tolist()) if columns.route else None
        stated = bool(feature_columns)
        features = cells.features(columns.features, stated)[rows] if columns.features else None
        hints = None if columns.hint is None else cells.numbers(columns.hint)[rows]
        tenants = None if columns.tenant is None else cells.names(columns.tenant, rows.tolist())
        names = [table.columns[column] for column in columns.features]
        origin = Measured(table.server, grain) if measured else None
        if columns.wait is not None and logged_slots is None:
            waits = np.nan_to_num(cells.numbers(columns.wait)[rows], posinf=0).clip(min=0)
            ran = np.where(np.isfinite(durations[rows]), durations[rows], sizes)
            origin = Measured(resolution=grain, turns=Turns(waits, ran))
        return Trace(
            arrivals, sizes, routed, features, hints, notes, tenants, names, routes, origin
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except MemoryError:
        raise InputError(f"{source}: does not fit in memory; {SHORTEN}") from None


def _check_logged_slots(slots: int, grain: int) -> None:
    if slots < 1:
        raise InputError(f"--logged-slots must be at least 1, not {slots}")
    if grain:
        raise InputError("--logged-slots needs times finer than a second; in nginx, log $msec")


def _detect_table(
    lines: list[str], choose: Callable[[Table], layout.Columns]
) -> tuple[Table, layout.Columns]:
    """Return the first candidate table that has a time and a size.

    If none has, raise the most likely candidate's error, with a sample line.
    """
    errors = []
    for table in detection.tables(lines):
        try:
            return table, choose(table)
        except InputError as error:
            errors.append(str(error))
    filled = list(islice(((n, line) for n, line in enumerate(lines, 1) if line.strip()), 2))
    if not filled:
        raise InputError("is empty")
    number, line = filled[-1]
    if not errors and len(filled) == 1 and len(line) < 1000 and re.search("[,;\t]", line):
        raise InputError("has a header, and no rows under it")
    message = next(iter(errors), _UNKNOWN)
    raise InputError(f"{message}\nLine {number} is {line[:200]!r}")
