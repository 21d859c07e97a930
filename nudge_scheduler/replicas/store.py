"""Jobs in Redis. Each unfinished job has one owner, the replica that runs it."""

import asyncio
import math
from collections.abc import Container
from typing import Any

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State
from nudge_scheduler.jobs.store import Page, StoreUnavailable, append_piece
from nudge_scheduler.replicas.client import RedisClient

# This is well under the size of redis-py's connection pool, whose exhaustion looks like an outage.
_AT_ONCE = 32
_BATCH = 500
_WEEK = 7 * 86400


class RedisStore:
    """The job store that replicas share. Each operation is a Lua script."""

    shared = True

    def __init__(self, redis: RedisClient, result_ttl: float, copies: int = 0) -> None:
        self._redis = redis
        self._copies = copies
        self._call_limit = asyncio.Semaphore(_AT_ONCE)
        # Redis expires what no replica is left to purge.
        self.keep_for = math.ceil(result_ttl) + 3600
        self.reachable = True
        # After a lost reply, this replica may own jobs that it does not know about.
        self.unsure = False

    async def add(self, job: Job, request: JobRequest) -> Job:
        if job.webhook or request.has_host:
            self._redis.require_no_older_replicas()
        key, (target, fields, body), pieces = job.idempotency_key or "", request, 0
        if body.size > IN_MEMORY and not self._redis.mixed:
            for piece in body.pieces():
                await self.run("piece", job.id, pieces, piece)
                pieces += 1
        whole = b"" if pieces else body.read()
        arguments = self._redis.me, job.id, key, job.encode(), target, fields, whole, pieces
        return Job.decode(await self.run("add_job", *arguments, copies=self._copies))

    async def save(self, job: Job, result: Result | None = None) -> Job | None:
        channel, webhook = self._redis.job_channel, "yes" if job.webhook else ""
        ending = job.finished_at or "", self.keep_for, channel, webhook, *(result or ())
        record = await self.run(
            "save_job", self._redis.me, job.id, job.state.value, job.encode(), *ending
        )
        # This replica did not own the job, but may have been given it since.
        self.unsure |= not record
        return Job.decode(record) if record else None

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        me, unsure, self.unsure = self._redis.me, self.unsure, False
        owned = await self.run("adopt_jobs", me, _BATCH, int(unsure))
        ids, records = [each for each in owned if each.decode() not in known], []
        for first in range(0, len(ids), _BATCH):
            records += await self.run("read_jobs", "record", *ids[first : first + _BATCH])
        if me != self._redis.me:  # The replica lost its lease meanwhile, and these jobs with it.
            return []
        return sorted(map(Job.decode, filter(None, records)), key=lambda job: job.created_at)

    async def get(self, job_id: str) -> Job | None:
        [record] = await self.run("read_job", "id", job_id, "record")
        return Job.decode(record) if record else None

    async def find(self, idempotency_key: str) -> Job | None:
        [record] = await self.run("read_job", "key", idempotency_key, "record")
        return Job.decode(record) if record else None

    async def request(self, job_id: str) -> JobRequest | None:
        names = "target", "fields", "body", "pieces"
        target, fields, whole, pieces = await self.run("read_job", "id", job_id, *names)
        if not target:
            return None
        body = Body(whole)
        try:
            for number in range(int(pieces or 0)):
                if not (piece := await self.run("piece", job_id, number)):
                    raise StoreUnavailable("the job ended while its body was read")
                append_piece(body, piece)
        except BaseException:
            body.close()
            raise
        return JobRequest(target, fields, body)

    async def result(self, job_id: str) -> Result | None:
        names = "status", "content_type", "encoding", "content", "result_fields"
        status, *rest = await self.run("read_job", "id", job_id, *names)
        return Result(int(status), *(each or b"" for each in rest)) if status else None

    async def page(self, state: State | None, cursor: int | None, limit: int) -> Page:
        states = [each.value for each in ([state] if state else State)]
        rows = await self.run("list_jobs", "+inf" if cursor is None else cursor, limit + 1, *states)
        following = rows.pop()[0] if len(rows) > limit else None
        return Page([Job.decode(record) for _, record in rows if record], following)

    async def purge(self, ended_before: float) -> None:
        while await self.run("purge_jobs", ended_before, _BATCH) == _BATCH:
            pass

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        return list(map(Job.decode, await self.run("claim_webhooks", now, until, limit)))

    async def save_webhook(self, job: Job) -> None:
        assert job.webhook
        times = job.webhook.retry_at or "", job.finished_at, self.keep_for
        await self.run("save_webhook", job.id, job.encode(), *times)

    async def read_note(self, name: str) -> bytes | None:
        content: bytes | None = await self.run("note", name)
        return content

    async def write_note(self, name: str, content: bytes) -> None:
        await self.run("note", name, content, _WEEK)

    async def close(self) -> None:
        await self._redis.close()

    async def run(self, script: str, *arguments: object, copies: int = 0) -> Any:
        """Run a script, retrying once in case the connection was stale. Repeating one is safe."""
        async with self._call_limit:
            try:
                return await self._run_once(script, arguments, copies)
            except StoreUnavailable:
                return await self._run_once(script, arguments, copies)

    async def _run_once(self, script: str, arguments: tuple[object, ...], copies: int) -> Any:
        try:
            if not self.reachable:
                raise StoreUnavailable("Redis cannot be reached")
            if copies:
                return await self._redis.run_and_replicate(copies, script, *arguments)
            return await self._redis.run(script, *arguments)
        except StoreUnavailable:
            self.unsure = True
            raise
