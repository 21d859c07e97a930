"""Finds the newest jobs that a filter matches, without reading the jobs that it does not.

An index on the path gives the matches of a prefix in the wrong order, and there may be a million.
So each index is divided into blocks of jobs that were stored one after another, and the blocks are
searched from the newest. Where some condition has few matches in a block, its index finds them.
Where all have many, reading the block in order soon fills the page.
"""

import math
from sqlite3 import Connection
from typing import Any, NamedTuple

from nudge_scheduler.jobs.store import JobFilter

_BLOCK_BITS = 15  # as in the definitions of the indexes
_FEW = 256
_IN_BLOCK = f"number >> {_BLOCK_BITS} = :block"
_IN_RANGE = "number BETWEEN :lowest AND :highest"


class _Condition(NamedTuple):
    index_name: str
    block: str  # how that index is narrowed to one block
    test: str


def _conditions(wanted: JobFilter) -> list[_Condition]:
    timed = wanted.since > 0 or wanted.until < math.inf
    every = (
        (wanted.state, "jobs_by_state", _IN_RANGE, "state = :state"),
        (wanted.path, "jobs_by_path", _IN_BLOCK, "path >= :path AND path < :past_path"),
        (wanted.tenant is not None, "jobs_by_tenant", _IN_BLOCK, "tenant = :tenant"),
        (timed, "jobs_by_time", _IN_BLOCK, "created_at >= :since AND created_at < :until"),
    )
    return [_Condition(*condition) for applies, *condition in every if applies]


def newest(
    columns: str, wanted: JobFilter, upto: int, limit: int, db: Connection
) -> tuple[list[Any], int]:
    """Return the `columns` of some jobs whose numbers are at most `upto`, and where to go on.

    It stops after one block that had to be read in order, so that no write waits for long.
    """
    conditions, rows = _conditions(wanted), list[Any]()
    tests = " AND ".join([_IN_RANGE, *(each.test for each in conditions)])
    values = wanted._asdict() | {"past_path": wanted.path + "\U0010ffff"}

    def count(each: _Condition) -> int:
        matches = (
            f"SELECT 1 FROM jobs INDEXED BY {each.index_name} WHERE {each.block} AND {each.test}"
        )
        [(found,)] = db.execute(f"SELECT count(*) FROM ({matches} LIMIT {_FEW})", values)
        return int(found)

    fewest = 0
    while len(rows) < limit and fewest < _FEW:
        [(highest,)] = db.execute("SELECT max(number) FROM jobs WHERE number <= ?", (upto,))
        if highest is None:
            return rows, -1
        block = highest >> _BLOCK_BITS
        upto = (lowest := block << _BLOCK_BITS) - 1
        values |= {"block": block, "lowest": lowest, "highest": highest, "limit": limit - len(rows)}
        fewest, rarest = min(((count(each), each) for each in conditions), default=(_FEW, None))
        if rarest and fewest < _FEW:
            source = f"INDEXED BY {rarest.index_name} WHERE {rarest.block} AND"
        else:
            source = "INDEXED BY jobs_by_state WHERE" if wanted.state else "NOT INDEXED WHERE"
        if fewest:
            query = f"SELECT {columns} FROM jobs {source} {tests} ORDER BY number DESC LIMIT :limit"
            rows += db.execute(query, values)
    return rows, upto
