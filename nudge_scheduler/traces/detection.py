"""Detects a log's format from its contents."""

import re
from collections.abc import Iterator

from nudge_scheduler.traces import access_logs, delimited, records
from nudge_scheduler.traces.dialects import apply_dialect
from nudge_scheduler.traces.table import Table, sample_lines
from nudge_scheduler.traces.text import uncoloured

# What docker, compose, Kubernetes or journald put before a program's line.
_PREFIX = re.compile(
    r"(?:\[pod/\S+\] |[\w.-]+ +\| |\w{3} [ \d]\d \d\d:\d\d:\d\d \S+ [\w.-]+\[\d+\]: )?"
    r"(?:\d{4}-\d\d-\d\dT[\d:]{8}\.\d+(?:Z|[-+][\d:]{5}) (?:std(?:out|err) F )?)?"
)
_ENVELOPES = "log", "textPayload", "MESSAGE", "message", "@message"


def tables(lines: list[str], may_unwrap: bool = True) -> Iterator[Table]:
    """Yield each table that the lines could be, the most likely first.

    With `may_unwrap`, a log that a collector wrapped in JSON records is tried too.
    """
    some = sample_lines(lines)
    in_json = records.json_document(lines) or records.json_lines(lines)
    mostly_json = sum(line.lstrip().startswith(("{", "[")) for line in some) >= len(some) / 2
    if in_json and (mostly_json or in_json.row_noun == "record"):
        if may_unwrap and in_json.find("stream") is not None and (inner := _unwrapped(in_json)):
            yield from tables(inner, may_unwrap=False)
        yield apply_dialect(in_json)
        if may_unwrap and (inner := _unwrapped(in_json)):
            yield from tables(inner, may_unwrap=False)
    if log := access_logs.detect(lines):
        yield log
    bare = _without_prefix(lines, some)
    if table := records.w3c(bare):
        yield apply_dialect(table)
        return
    mostly_pairs = sum(line.count("=") >= 2 and " " in line for line in some) > len(some) / 2
    named: list[Table | None] = [in_json, records.logfmt(lines)]
    in_columns: list[Table | None] = [*delimited.detect(bare)]
    prefixed_json = in_json and sum('{"' in line for line in some) > len(some) / 2
    for each in named + in_columns if mostly_pairs or prefixed_json else in_columns + named:
        if each and not (each is in_json and mostly_json):
            yield apply_dialect(each)


def _unwrapped(table: Table) -> list[str]:
    if (column := table.find(*_ENVELOPES)) is None:
        return []
    return [uncoloured(row[0].rstrip("\r\n")) if row else "" for _, row in table.rows([column])]


def _without_prefix(lines: list[str], some: list[str]) -> list[str]:
    """Strip a log collector's prefix from the lines.

    Every sampled line must have one, including the header, so that a table's first column is not
    mistaken for a prefix.
    """
    prefixes = [match[0] for line in some if (match := _PREFIX.match(line))]
    shapes = {re.sub(r"\d+", "0", prefix) for prefix in prefixes}
    if not all(prefixes) or len(shapes) != 1:
        return lines
    return [_PREFIX.sub("", line, 1) for line in lines]
