"""Reads a CSV trace."""

import csv
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from nudge_scheduler.analytic.traces.trace import Trace
from nudge_scheduler.errors import InputError

__all__ = ["Trace", "read_trace"]


def read_trace(
    path: str | Path, time_column: str | None = None, size_columns: Sequence[str] = ()
) -> Trace:
    """`size_columns` are `NAME[:WEIGHT]`; their weighted sum is the size in seconds."""
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            rows = csv.DictReader(file)
            time_column = time_column or (rows.fieldnames or ["time"])[0]
            terms = [column.partition(":") for column in size_columns or ["size"]]
            jobs = sorted(
                (
                    _seconds(row[time_column]),
                    sum(float(row[name]) * float(weight or 1) for name, _, weight in terms),
                )
                for row in rows
            )
    except OSError as error:
        raise InputError(f"--trace: cannot read {path}: {error.strerror}") from None
    except KeyError as error:
        raise InputError(f"{path} has no column {error}; see --size-column") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None
    if not jobs:
        raise InputError(f"{path} has no rows")
    arrivals, sizes = np.array(jobs).T
    return Trace(arrivals - arrivals[0], sizes)


def _seconds(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return datetime.fromisoformat(text).timestamp()
