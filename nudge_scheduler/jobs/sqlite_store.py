"""Stores jobs in SQLite, for a standalone scheduler."""

import asyncio
from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from sqlite3 import Connection
from typing import Any, TypeVar

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State
from nudge_scheduler.jobs.sqlite_database import Database, Operation
from nudge_scheduler.jobs.sqlite_listing import newest
from nudge_scheduler.jobs.store import (
    Census,
    JobFilter,
    JobMissing,
    Page,
    StoreRefused,
    StoreUnavailable,
)

T = TypeVar("T")

_PURGE_BATCH = 1000
_LAST_NUMBER = 2**63 - 1
_WIPE_AFTER, _WIPE_EFFORT = 1.0, 256 * 1024
_POSTPONE = "UPDATE webhooks SET due = ? WHERE number = ?"
# Damage can change a value's type, and text that is not UTF-8 would fail the whole query.
_JOB = "id, CAST(record AS BLOB)"


class SqliteStore:
    """A `JobStore` whose queries run on one thread, so that they never block the event loop.

    Operations that arrive during a commit share the next transaction (group commit).
    """

    shared = False

    def __init__(self, location: str) -> None:
        self._database = Database(location)
        self._thread = ThreadPoolExecutor(1, "store")
        self._pending: list[tuple[Operation, asyncio.Future[Any]]] = []
        self._committer: asyncio.Task[None] | None = None
        self._wipe: asyncio.TimerHandle | None = None

    async def add(self, job: Job, request: JobRequest) -> Job:
        key, record = job.idempotency_key, job.encode()

        def insert(db: Connection) -> Job:
            if key and (earlier := _job(db, "idempotency_key", key)):
                return earlier
            _insert(db, job, key, record, request)
            return job

        return await self._run(insert, may_use_reserve=False)

    async def save(
        self, job: Job, result: Result | None = None, content: Body | None = None
    ) -> Job | None:
        record = job.encode()

        def update(db: Connection) -> Job | None:
            if not db.execute(
                "UPDATE jobs SET state = ?, finished_at = ?, record = ?"
                " WHERE id = ? AND finished_at IS NULL",
                (job.state, job.finished_at, record, job.id),
            ).rowcount:
                return _job(db, "id", job.id)
            if result and content:
                status, kind, coding, _, fields = result
                [(number,)] = db.execute("SELECT number FROM jobs WHERE id = ?", (job.id,))
                columns = "number, status, content_type, content_encoding, fields"
                _insert_body(
                    db, "results", columns, (number, status, kind, coding, fields), content
                )
            if job.webhook and job.ended:
                db.execute(
                    "INSERT INTO webhooks SELECT number, 0 FROM jobs WHERE id = ?", (job.id,)
                )
            return job

        if (stored := await self._run(update)) is None:
            raise JobMissing
        if job.ended:
            self._wipe_soon()
        return stored

    async def restore(self, job: Job, request: JobRequest | None) -> None:
        def insert(db: Connection) -> None:
            key = job.idempotency_key
            taken = key and _job(db, "idempotency_key", key)
            _insert(db, job, None if taken else key, job.encode(), request)

        await self._run(insert)

    async def missing(self, job_ids: Sequence[str]) -> list[str]:
        return await self._run(lambda db: [each for each in job_ids if not _job(db, "id", each)])

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        # Only one process can open the file, so this is needed once, at start-up.
        rows = await self._rows(
            f"SELECT {_JOB} FROM jobs WHERE state IN ('queued', 'running')"
            " AND number NOT IN retried ORDER BY number"
        )
        return [Job.decode(*row) for row in rows]

    async def get(self, job_id: str) -> Job | None:
        return await self._run(lambda db: _job(db, "id", job_id))

    async def find(self, idempotency_key: str) -> Job | None:
        return await self._run(lambda db: _job(db, "idempotency_key", idempotency_key))

    async def request(self, job_id: str) -> JobRequest | None:
        def read(db: Connection) -> JobRequest | None:
            for number, target, fields in db.execute(
                "SELECT number, CAST(target AS BLOB), CAST(fields AS BLOB)"
                " FROM requests JOIN jobs USING (number)"
                " WHERE id = ? AND typeof(body) IN ('blob', 'text')",
                (job_id,),
            ).fetchall():
                return JobRequest(target, fields, _read_body(db, "requests", number))
            return None

        return await self._run(read)

    async def result(self, job_id: str) -> Result | None:
        rows = await self._rows(
            "SELECT status, content_type, content_encoding, length(body), fields"
            " FROM results JOIN jobs USING (number) WHERE id = ?",
            job_id,
        )
        return Result(*rows[0]) if rows else None

    async def content(self, job_id: str, start: int, end: int) -> Body | None:
        def read(db: Connection) -> Body | None:
            row = db.execute(
                "SELECT number FROM results JOIN jobs USING (number) WHERE id = ?", (job_id,)
            ).fetchone()
            return _read_body(db, "results", row[0], start, end) if row else None

        return await self._run(read)

    async def page(self, wanted: JobFilter, cursor: int | None, limit: int) -> Page:
        upto = _LAST_NUMBER if cursor is None else cursor
        rows: list[Any] = []
        while upto >= 0 and len(rows) <= limit:
            search = partial(newest, f"number, {_JOB}", wanted, upto, limit + 1 - len(rows))
            found, upto = await self._run(search)
            rows += found
        following = rows.pop()[0] if len(rows) > limit else None
        return Page([Job.decode(*row[1:]) for row in rows], following)

    async def census(self) -> Census:
        retried = "SELECT 'retried', count(*) FROM (SELECT 1 FROM retried LIMIT 1)"
        counts = dict(await self._rows(f"SELECT * FROM counts UNION ALL {retried}"))
        return Census({state: counts.get(state, 0) for state in State}, bool(counts["retried"]))

    # Each job is an operation of its own, so that a full disk that has room for one can take that.

    async def retry(self, jobs: Sequence[Job], now: float) -> list[Job]:
        changes = (partial(_queue_again, job.retried(now), job.finished_at) for job in jobs)
        return [job for job in await asyncio.gather(*map(self._run, changes)) if job]

    async def delete(self, jobs: Sequence[Job], state: State) -> int:
        deleted = await asyncio.gather(
            *(self._run(partial(_delete, job.id, state)) for job in jobs)
        )
        self._wipe_soon()
        return sum(deleted)

    async def take_retried(self, count: int) -> list[Job]:
        def take(db: Connection) -> list[Job]:
            rows = db.execute(
                f"SELECT number, {_JOB} FROM retried CROSS JOIN jobs USING (number)"
                " ORDER BY number LIMIT ?",
                (count,),
            ).fetchall()
            db.executemany("DELETE FROM retried WHERE number = ?", [row[:1] for row in rows])
            return [Job.decode(*row[1:]) for row in rows]

        return await self._run(take)

    async def purge(self, ended_before: float) -> None:
        def delete_some(db: Connection) -> int:
            return db.execute(
                "DELETE FROM jobs WHERE number IN"
                " (SELECT number FROM jobs WHERE finished_at < ?"
                " AND number NOT IN (SELECT number FROM webhooks) LIMIT ?)",
                (ended_before, batch),
            ).rowcount

        batch = _PURGE_BATCH
        while True:
            try:
                if deleted := await self._run(delete_some):
                    self._wipe_soon()
                if deleted < batch:
                    return
            except StoreRefused:
                if not (batch := batch // 10):  # A full disk may have room to delete fewer.
                    raise

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        def claim(db: Connection) -> list[Job]:
            rows = db.execute(
                f"SELECT number, {_JOB} FROM webhooks JOIN jobs USING (number)"
                " WHERE due <= ? ORDER BY due LIMIT ?",
                (now, limit),
            ).fetchall()
            db.executemany(_POSTPONE, [(until, row[0]) for row in rows])
            return [Job.decode(*row[1:]) for row in rows]

        return await self._run(claim)

    async def save_webhook(self, job: Job) -> None:
        record, due = job.encode(), job.webhook and job.webhook.retry_at

        def update(db: Connection) -> None:
            for (number,) in db.execute(
                "SELECT number FROM webhooks JOIN jobs USING (number)"
                " WHERE id = ? AND (finished_at = ? OR ?)",
                (job.id, job.finished_at, job.damaged_record is not None),
            ).fetchall():
                db.execute("UPDATE jobs SET record = ? WHERE number = ?", (record, number))
                if due is None:
                    db.execute("DELETE FROM webhooks WHERE number = ?", (number,))
                else:
                    db.execute(_POSTPONE, (due, number))

        await self._run(update)

    async def read_note(self, name: str) -> bytes | None:
        rows = await self._rows("SELECT CAST(content AS BLOB) FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    async def write_note(self, name: str, content: bytes) -> None:
        await self._rows("REPLACE INTO notes VALUES (?, ?)", name, content)

    async def secret(self, proposed: bytes) -> bytes:
        if not (stored := await self.read_note("secret")):
            await self.write_note("secret", proposed)
        return stored or proposed

    def before_rewrite(self, callback: Callable[[], None]) -> None:
        """Have the store's thread call back before it writes a deleted file again."""
        self._database.before_rewrite = callback

    async def check(self) -> None:
        """Raise `StoreUnavailable` if the file cannot be used. A deleted one is written again."""
        await self._run(lambda _: None)

    async def close(self) -> None:
        if self._committer:
            await self._committer
        if self._wipe:
            self._wipe.cancel()
        self._thread.shutdown()
        self._database.close()

    def _wipe_soon(self) -> None:
        if not self._wipe:
            self._wipe = asyncio.get_running_loop().call_later(_WIPE_AFTER, self._start_wipe)

    def _start_wipe(self) -> None:
        self._wipe = None
        self._thread.submit(self._database.wipe, _WIPE_EFFORT)

    def _rows(self, query: str, *values: object) -> asyncio.Future[list[Any]]:
        return self._run(lambda db: db.execute(query, values).fetchall())

    def _run(
        self, operation: Callable[[Connection], T], may_use_reserve: bool = True
    ) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._pending.append((Operation(operation, may_use_reserve), future))
        if self._committer is None:
            self._committer = asyncio.create_task(self._commit_pending())
        return future

    async def _commit_pending(self) -> None:
        loop = asyncio.get_running_loop()
        while batch := self._pending:
            self._pending = []
            operations = [operation for operation, _ in batch]
            results = await loop.run_in_executor(self._thread, self._database.transact, operations)
            for (_, future), result in zip(batch, results, strict=True):
                if future.cancelled():
                    if isinstance(result, Body):
                        result.close()
                elif isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)
        self._committer = None


def _job(db: Connection, column: str, value: str) -> Job | None:
    row = db.execute(f"SELECT {_JOB} FROM jobs WHERE {column} = ?", (value,)).fetchone()
    return Job.decode(*row) if row else None


def _queue_again(retried: Job, finished_at: float | None, db: Connection) -> Job | None:
    row = db.execute(
        "SELECT number FROM jobs JOIN requests USING (number) WHERE id = ? AND finished_at = ?",
        (retried.id, finished_at),
    ).fetchone()
    if not row:
        return None
    update = "UPDATE jobs SET state = 'queued', finished_at = NULL, record = ? WHERE number = ?"
    db.execute(update, (retried.encode(), *row))
    db.execute("DELETE FROM results WHERE number = ?", row)
    db.execute("DELETE FROM webhooks WHERE number = ?", row)
    db.execute("REPLACE INTO retried VALUES (?)", row)
    return retried


def _delete(job_id: str, state: State, db: Connection) -> int:
    ended = "FROM jobs WHERE id = ? AND state = ?"
    db.execute(f"DELETE FROM webhooks WHERE number IN (SELECT number {ended})", (job_id, state))
    return db.execute(f"DELETE {ended}", (job_id, state)).rowcount


def _insert(
    db: Connection, job: Job, key: str | None, record: bytes, request: JobRequest | None
) -> None:
    number = db.execute(
        "INSERT INTO jobs (id, idempotency_key, state, record, path, tenant, created_at)"
        " VALUES (?, ?, 'queued', ?, ?, ?, ?)",
        (job.id, key, record, job.path, job.tenant, job.created_at),
    ).lastrowid
    if request:
        target, fields, body = request
        _insert_body(db, "requests", "number, target, fields", (number, target, fields), body)


def _insert_body(db: Connection, table: str, columns: str, row: Sequence[Any], body: Body) -> None:
    """Insert a row that starts with its number, and copy a large body into it piece by piece."""
    insert, written = f"INSERT INTO {table} ({columns}, body) VALUES ({'?, ' * len(row)}", 0
    if body.size <= IN_MEMORY:
        db.execute(f"{insert}?)", (*row, content := body.read()))
        written = len(content)
    else:
        db.execute(f"{insert}zeroblob(?))", (*row, body.size))
        with db.blobopen(table, "body", row[0]) as blob:
            for piece in body.pieces():
                blob.write(piece)
                written += len(piece)
    if written != body.size:
        raise StoreUnavailable("the scheduler stopped while a body was being stored")


def _read_body(
    db: Connection, table: str, number: int, start: int = 0, end: int = _LAST_NUMBER
) -> Body:
    body = Body()
    with db.blobopen(table, "body", number, readonly=True) as blob:
        blob.seek(start)
        while piece := blob.read(min(IN_MEMORY, end - blob.tell())):
            body.keep(piece)
    return body
