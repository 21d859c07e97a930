"""Stores jobs in SQLite, for a standalone scheduler."""

import asyncio
import sqlite3
from collections.abc import Callable, Container
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State
from nudge_scheduler.jobs.sqlite_file import open_database, wipe
from nudge_scheduler.jobs.store import Page, StoreUnavailable, append_piece

T = TypeVar("T")
Operation = Callable[[], Any]

_PURGE_BATCH = 1000
_LAST_NUMBER = 2**63 - 1
_WIPE_AFTER, _WIPE_EFFORT = 1.0, 256 * 1024
_POSTPONE = "UPDATE webhooks SET due = ? WHERE number = ?"


class SqliteStore:
    """A `JobStore` whose queries run on one thread, so that they never block the event loop.

    Operations that arrive during a commit share the next transaction (group commit).
    """

    shared = False

    def __init__(self, location: str) -> None:
        self._db = open_database(location)
        self._thread = ThreadPoolExecutor(1, "store")
        self._pending: list[tuple[Operation, asyncio.Future[Any]]] = []
        self._committer: asyncio.Task[None] | None = None
        self._wipe: asyncio.TimerHandle | None = None

    async def add(self, job: Job, request: JobRequest) -> Job:
        key, record = job.idempotency_key, job.encode()

        def insert() -> Job:
            if key and (earlier := self._job("idempotency_key", key)):
                return earlier
            number = self._db.execute(
                "INSERT INTO jobs (id, idempotency_key, state, record) VALUES (?, ?, ?, ?)",
                (job.id, key, job.state, record),
            ).lastrowid
            assert number
            self._write_request(number, request)
            return job

        return await self._run(insert)

    async def save(self, job: Job, result: Result | None = None) -> Job | None:
        record = job.encode()

        def update() -> Job | None:
            if not self._db.execute(
                "UPDATE jobs SET state = ?, finished_at = ?, record = ?"
                " WHERE id = ? AND finished_at IS NULL",
                (job.state, job.finished_at, record, job.id),
            ).rowcount:
                return self._job("id", job.id)
            if result:
                self._db.execute(
                    "INSERT INTO results SELECT number, ?, ?, ?, ?, ? FROM jobs WHERE id = ?",
                    (*result, job.id),
                )
            if job.webhook and job.ended:
                self._db.execute(
                    "INSERT INTO webhooks SELECT number, 0 FROM jobs WHERE id = ?", (job.id,)
                )
            return job

        stored = await self._run(update)
        if job.ended and not self._wipe:
            self._wipe = asyncio.get_running_loop().call_later(_WIPE_AFTER, self._start_wipe)
        return stored

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        # Only one process can open the file, so this is called once, at start-up.
        rows = await self._rows(
            "SELECT record FROM jobs WHERE state IN ('queued', 'running') ORDER BY number"
        )
        return [Job.decode(record) for (record,) in rows]

    async def get(self, job_id: str) -> Job | None:
        return await self._run(lambda: self._job("id", job_id))

    async def find(self, idempotency_key: str) -> Job | None:
        return await self._run(lambda: self._job("idempotency_key", idempotency_key))

    async def request(self, job_id: str) -> JobRequest | None:
        def read() -> JobRequest | None:
            for number, target, fields in self._db.execute(
                "SELECT number, target, fields FROM requests JOIN jobs USING (number) WHERE id = ?",
                (job_id,),
            ).fetchall():
                request = JobRequest(target, fields, Body())
                with self._db.blobopen("requests", "body", number, readonly=True) as blob:
                    while piece := blob.read(IN_MEMORY):
                        append_piece(request.body, piece)
                return request
            return None

        return await self._run(read)

    async def result(self, job_id: str) -> Result | None:
        rows = await self._rows(
            "SELECT status, content_type, content_encoding, body, fields"
            " FROM results JOIN jobs USING (number) WHERE id = ?",
            job_id,
        )
        return Result(*rows[0]) if rows else None

    async def page(self, state: State | None, cursor: int | None, limit: int) -> Page:
        rows = await self._rows(
            f"SELECT number, record FROM jobs WHERE {'state = ? AND' if state else ''}"
            " number <= ? ORDER BY number DESC LIMIT ?",
            *([state] if state else []),
            _LAST_NUMBER if cursor is None else cursor,
            limit + 1,
        )
        following = rows.pop()[0] if len(rows) > limit else None
        return Page([Job.decode(record) for _, record in rows], following)

    async def purge(self, ended_before: float) -> None:
        def delete_some() -> int:
            return self._db.execute(
                "DELETE FROM jobs WHERE number IN"
                " (SELECT number FROM jobs WHERE finished_at < ?"
                " AND number NOT IN (SELECT number FROM webhooks) LIMIT ?)",
                (ended_before, _PURGE_BATCH),
            ).rowcount

        while await self._run(delete_some) == _PURGE_BATCH:
            pass

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        def claim() -> list[Job]:
            rows = self._db.execute(
                "SELECT number, record FROM webhooks JOIN jobs USING (number)"
                " WHERE due <= ? ORDER BY due LIMIT ?",
                (now, limit),
            ).fetchall()
            self._db.executemany(_POSTPONE, [(until, number) for number, _ in rows])
            return [Job.decode(record) for _, record in rows]

        return await self._run(claim)

    async def save_webhook(self, job: Job) -> None:
        assert job.webhook
        record, due = job.encode(), job.webhook.retry_at

        def update() -> None:
            for (number,) in self._db.execute(
                "SELECT number FROM webhooks JOIN jobs USING (number) WHERE id = ?", (job.id,)
            ).fetchall():
                self._db.execute("UPDATE jobs SET record = ? WHERE number = ?", (record, number))
                if due is None:
                    self._db.execute("DELETE FROM webhooks WHERE number = ?", (number,))
                else:
                    self._db.execute(_POSTPONE, (due, number))

        await self._run(update)

    async def read_note(self, name: str) -> bytes | None:
        rows = await self._rows("SELECT content FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    async def write_note(self, name: str, content: bytes) -> None:
        await self._rows("REPLACE INTO notes VALUES (?, ?)", name, content)

    async def close(self) -> None:
        if self._committer:
            await self._committer
        if self._wipe:
            self._wipe.cancel()
        self._thread.shutdown()
        wipe(self._db)
        self._db.close()

    def _start_wipe(self) -> None:
        self._wipe = None
        self._thread.submit(wipe, self._db, _WIPE_EFFORT)

    def _write_request(self, number: int, request: JobRequest) -> None:
        target, fields, body = request
        if (size := body.size) <= IN_MEMORY:
            row = number, target, fields, body.read()
            self._db.execute("INSERT INTO requests VALUES (?, ?, ?, ?)", row)
            return
        self._db.execute(
            "INSERT INTO requests VALUES (?, ?, ?, zeroblob(?))", (number, target, fields, size)
        )
        with self._db.blobopen("requests", "body", number) as blob:
            for piece in body.pieces():
                blob.write(piece)

    def _job(self, column: str, value: str) -> Job | None:
        row = self._db.execute(f"SELECT record FROM jobs WHERE {column} = ?", (value,)).fetchone()
        return Job.decode(row[0]) if row else None

    def _rows(self, query: str, *values: object) -> asyncio.Future[list[Any]]:
        return self._run(lambda: self._db.execute(query, values).fetchall())

    def _run(self, operation: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._pending.append((operation, future))
        if self._committer is None:
            self._committer = asyncio.create_task(self._commit_pending())
        return future

    async def _commit_pending(self) -> None:
        loop = asyncio.get_running_loop()
        while batch := self._pending:
            self._pending = []
            operations = [operation for operation, _ in batch]
            results = await loop.run_in_executor(self._thread, self._transact, operations)
            for (_, future), result in zip(batch, results, strict=True):
                if future.cancelled():
                    continue
                if isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)
        self._committer = None

    def _transact(self, operations: list[Operation]) -> list[Any]:
        """Run the operations and commit. Return a result or an exception for each one."""
        try:
            with self._db:
                self._db.execute("BEGIN")
                return [operation() for operation in operations]
        except Exception as error:
            # Retry them singly, so that one failure does not fail the rest.
            if len(operations) > 1:
                return [self._transact([operation])[0] for operation in operations]
            return [StoreUnavailable(str(error)) if isinstance(error, sqlite3.Error) else error]
