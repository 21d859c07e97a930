"""Jobs in Redis. Each unfinished job has one owner, the replica that runs it."""

import asyncio
import math
from collections.abc import Container, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from itertools import chain
from typing import Any

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State
from nudge_scheduler.jobs.store import Census, JobFilter, JobMissing, Page, StoreUnavailable
from nudge_scheduler.replicas.client import RedisClient

# This is well under the size of redis-py's connection pool, whose exhaustion looks like an outage.
_AT_ONCE = 32
_LARGE_AT_ONCE = 2
_BATCH = 500
_LAST_NUMBER = 2**53
_CANDIDATES = 200  # jobs that one call reads while a filter is searching
_CLOCKS_DIFFER = (
    2.0  # seconds at most, between a job's number and the time at which it was submitted
)
_BATCHES_INDEXED = 25  # for each census
_WEEK = 7 * 86400


def _decode(job_id: bytes, record: bytes) -> Job:
    return Job.decode(job_id.decode(errors="replace"), record)


class RedisStore:
    """The job store that replicas share. Each operation is a Lua script."""

    shared = True

    def __init__(self, redis: RedisClient, result_ttl: float, copies: int | None = None) -> None:
        """`copies` is `--redis-wait`."""
        self._redis = redis
        self._stated_copies = "" if copies is None else copies
        self._copies = copies or 0  # as Redis last asked for
        self._call_limit = asyncio.Semaphore(_AT_ONCE)
        self._large_call_limit = asyncio.Semaphore(_LARGE_AT_ONCE)
        # Redis expires what no replica is left to purge.
        self.keep_for = math.ceil(result_ttl) + 3600
        self.reachable = True
        # After a lost reply, this replica may own jobs that it does not know about.
        self.unsure = False
        self.known_secret = b""

    async def risk(self) -> str | None:
        """Return the reason that Redis could lose new jobs, if they would be refused for it."""
        cause: bytes | None = await self.run("risk", self._stated_copies)
        return cause.decode() if cause else None

    async def add(self, job: Job, request: JobRequest) -> Job:
        arguments = await self._add_arguments(job, request)
        while isinstance(
            reply := await self.run("add_job", self._copies, *arguments, copies=self._copies), int
        ):
            self._copies = reply
        return _decode(*reply)

    async def save(
        self, job: Job, result: Result | None = None, content: Body | None = None
    ) -> Job | None:
        channel, webhook = self._redis.job_channel, "yes" if job.webhook else ""
        change = self._redis.me, job.id, job.state.value, job.encode()
        ending: list[object] = [job.finished_at or "", self.keep_for, channel, webhook]
        async with self._limit_for(size := result.size if result else 0):
            if result and content:
                ending += [*result[:3], content.read(), result.fields]
            record = await self.run("save_job", *change, *ending, size=size)
        if record == 0:
            raise JobMissing
        # This replica did not own the job, but may have been given it since.
        self.unsure |= not record
        return Job.decode(job.id, record) if record else None

    async def restore(self, job: Job, request: JobRequest | None) -> None:
        arguments = await self._add_arguments(job, request or JobRequest(b"", b"", Body()))
        await self.run("add_job", 0, *arguments, round(job.created_at * 1e6))

    async def missing(self, job_ids: Sequence[str]) -> list[str]:
        states = await self._read_jobs("state", job_ids)
        return [job_id for job_id, state in zip(job_ids, states, strict=True) if not state]

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        unsure, self.unsure = self.unsure, False
        return await self._take("orphans", _BATCH, unsure, known)

    async def take_retried(self, count: int) -> list[Job]:
        return await self._take("retried", count)

    async def _take(
        self, source: str, count: int, unsure: bool = False, known: Container[str] = ()
    ) -> list[Job]:
        me = self._redis.me
        owned = await self.run("adopt_jobs", me, source, count, int(unsure))
        ids = [job_id for each in owned if (job_id := each.decode()) not in known]
        records = await self._read_jobs("record", ids)
        if me != self._redis.me:  # The replica lost its lease meanwhile, and these jobs with it.
            return []
        jobs = (Job.decode(*each) for each in zip(ids, records, strict=True) if each[1] is not None)
        return sorted(jobs, key=lambda job: job.created_at)

    async def get(self, job_id: str) -> Job | None:
        found, record = await self.run("read_job", "id", job_id, "record")
        return None if record is None else _decode(found, record)

    async def find(self, idempotency_key: str) -> Job | None:
        found, record = await self.run("read_job", "key", idempotency_key, "record")
        return None if record is None else _decode(found, record)

    async def request(self, job_id: str) -> JobRequest | None:
        names = "target", "fields", "body", "pieces"
        _, target, fields, whole, pieces = await self.run("read_job", "id", job_id, *names)
        if not target or None in (fields, whole):
            return None
        body = Body(whole)
        try:
            for number in range(int(pieces or 0)):
                if not (piece := await self.run("piece", job_id, number)):
                    body.close()  # The job has ended meanwhile, or Redis has lost the body.
                    return None
                body.keep(piece)
        except BaseException:
            body.close()
            raise
        return JobRequest(target, fields, body)

    async def result(self, job_id: str) -> Result | None:
        size, status, kind, coding, fields = await self.run("read_result", job_id)
        return Result(int(status), kind, coding, size, fields or b"") if status else None

    async def content(self, job_id: str, start: int, end: int) -> Body | None:
        async with self._large_call_limit:  # Even for one byte, Redis copies the whole result.
            content = await self.run("read_result", job_id, start, end, size=end - start)
        if content is None:
            return None
        body = Body()
        for offset in range(0, len(content), IN_MEMORY):
            body.keep(content[offset : offset + IN_MEMORY])
        return body

    async def page(self, wanted: JobFilter, cursor: int | None, limit: int) -> Page:
        searches = wanted._replace(state=None) != JobFilter()
        while (wanted.path or wanted.tenant) and await self.run("index_jobs", self.keep_for):
            pass
        latest = (wanted.until + _CLOCKS_DIFFER) * 1e6
        highest = int(min(_LAST_NUMBER if cursor is None else cursor, latest))
        lowest = max(int((wanted.since - _CLOCKS_DIFFER) * 1e6), 0)
        conditions = wanted.state or "", wanted.path, wanted.tenant or ""
        found: list[tuple[int, Job]] = []
        while highest > 0 and len(found) <= limit:
            count = _CANDIDATES if searches else limit + 1 - len(found)
            highest, *rows = await self.run(
                "list_jobs", highest, lowest, count, *map(str, conditions)
            )
            candidates = ((number, _decode(*stored)) for number, *stored in rows)
            found += (each for each in candidates if wanted.matches(each[1]))
        following = found[limit][0] if len(found) > limit else None
        return Page([job for _, job in found[:limit]], following)

    async def census(self) -> Census:
        """This also keeps the index up to date, so that a search finds little left to do."""
        for _ in range(_BATCHES_INDEXED):
            if not await self.run("index_jobs", self.keep_for):
                break
        retried, *counts = await self.run("count_jobs", *map(str, State))
        return Census(dict(zip(State, counts, strict=True)), retried > 0)

    async def retry(self, jobs: Sequence[Job], now: float) -> list[Job]:
        retried = {job.id: job.retried(now) for job in jobs}
        changes = ((job.id, job.finished_at, retried[job.id].encode()) for job in jobs)
        queued = await self.run("retry_jobs", *chain.from_iterable(changes), copies=self._copies)
        return [retried[job_id.decode()] for job_id in queued]

    async def delete(self, jobs: Sequence[Job], state: State) -> int:
        return int(await self.run("delete_jobs", state.value, *(job.id for job in jobs)))

    async def purge(self, ended_before: float) -> None:
        while await self.run("purge_jobs", ended_before, _BATCH) == _BATCH:
            pass

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        return [_decode(*row) for row in await self.run("claim_webhooks", now, until, limit)]

    async def save_webhook(self, job: Job) -> None:
        times = (job.webhook and job.webhook.retry_at) or "", job.finished_at, self.keep_for
        await self.run(
            "save_webhook", job.id, job.encode(), *times, int(job.damaged_record is not None)
        )

    async def read_note(self, name: str) -> bytes | None:
        content: bytes | None = await self.run("note", name)
        return content

    async def write_note(self, name: str, content: bytes) -> None:
        await self.run("note", name, content, _WEEK)

    async def secret(self, proposed: bytes) -> bytes:
        self.known_secret = bytes(await self.run("secret", proposed))
        return self.known_secret

    async def close(self) -> None:
        await self._redis.close()

    async def run(self, script: str, *arguments: object, copies: int = 0, size: int = 0) -> Any:
        """Run a script, retrying once in case the connection was stale. Repeating one is safe."""
        async with self._call_limit:
            try:
                return await self._run_once(script, arguments, copies, size)
            except StoreUnavailable:
                return await self._run_once(script, arguments, copies, size)

    def _limit_for(self, size: int) -> AbstractAsyncContextManager[None]:
        """A result crosses to or from Redis in one piece, so few large ones may be in memory."""
        return self._large_call_limit if size > IN_MEMORY else nullcontext()

    async def _add_arguments(self, job: Job, request: JobRequest) -> tuple[object, ...]:
        """Write a large body ahead, and return what `add_job` takes after the number of copies."""
        key, (target, fields, body), pieces = job.idempotency_key or "", request, 0
        if body.size > IN_MEMORY:
            for piece in body.pieces():
                await self.run("piece", job.id, pieces, piece)
                pieces += 1
        stored = job.encode(), target, fields, b"" if pieces else body.read(), pieces
        return self._stated_copies, self._redis.me, job.id, key, *stored

    async def _read_jobs(self, field: str, ids: Sequence[str]) -> list[Any]:
        values = []
        for first in range(0, len(ids), _BATCH):
            values += await self.run("read_jobs", field, *ids[first : first + _BATCH])
        return values

    async def _run_once(
        self, script: str, arguments: tuple[object, ...], copies: int, size: int
    ) -> Any:
        try:
            if not self.reachable:
                raise StoreUnavailable("Redis cannot be reached")
            if copies:
                return await self._redis.run_and_replicate(copies, script, *arguments)
            return await self._redis.run(script, *arguments, size=size)
        except StoreUnavailable:
            self.unsure = True
            raise
