"""What every store must do. The job API's tests also run on both."""

import asyncio
import contextlib
import json
import random
from dataclasses import replace

import pytest

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State, Webhook, new_id
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import JobFilter, JobMissing
from nudge_scheduler.replicas.client import RedisClient
from nudge_scheduler.replicas.store import RedisStore

REQUEST = JobRequest(b"/a?\xff", b"A: b\r\n", Body(b"\x00\xff"))
RESULT = Result(201, b"image/png", b"gzip", 2, b"A: \xff\r\n")
CONTENT = Body(b"\x00\xfe")


@pytest.fixture(params=["sqlite", "redis"])
async def reopen(request, tmp_path, cleanup):
    """Each call stands for a new process, the one before having stopped."""
    url = request.getfixturevalue("redis").url if request.param == "redis" else None
    stop = await cleanup.enter_async_context(contextlib.AsyncExitStack())

    async def start():
        await stop.aclose()
        redis_client = RedisClient(url, "test") if url else None
        store = (
            RedisStore(redis_client, 60) if redis_client else SqliteStore(str(tmp_path / "jobs.db"))
        )
        stop.push_async_callback(store.close)
        if redis_client:
            settings = {"limits": {}, "backends": [], "lease": 60e6}
            hello = {
                "me": redis_client.me,
                "sequence": 1,
                "settings": settings,
                "join": [],
                "leave": [],
            }
            await redis_client.run("advance", json.dumps(hello))
            stop.push_async_callback(redis_client.run, "resign", redis_client.me, 60, "{}")
        return store

    return start


@pytest.fixture
async def store(reopen):
    return await reopen()


async def add(store, created_at=1.5, **fields):
    return await store.add(Job(new_id(), "POST", "/é", created_at, 3, **fields), REQUEST)


def ended(job, state=State.SUCCEEDED, at=10.0):
    return replace(job, state=state, finished_at=at)


async def test_a_job_comes_back_whole(store):
    job = await add(store, hint=0.1, features=(2.0, None))
    target, fields, body = await store.request(job.id)
    assert (await store.get(job.id), target, fields) == (job, REQUEST.target, REQUEST.fields)
    assert body.read() == REQUEST.body.read()
    assert await store.result(job.id) is None
    for read in (store.get, store.find, store.request, store.result, store.read_note):
        assert await read("nothing") is None


async def test_a_key_belongs_to_the_first_job(store):
    jobs = await asyncio.gather(*(add(store, idempotency_key="k}\n{é") for _ in range(200)))
    assert set(jobs) == {await store.find("k}\n{é")}
    assert len((await store.page(JobFilter(), None, 10)).jobs) == 1


async def test_an_ending_is_final_and_forgets_the_request(store):
    job = await add(store)
    assert await store.save(ended(job), RESULT, CONTENT) == ended(job)
    for late in (ended(job), ended(job, State.CANCELLED), job):
        assert await store.save(late, RESULT._replace(size=4), Body(b"late")) == ended(job)
    assert (await store.result(job.id), await store.request(job.id)) == (RESULT, None)
    assert (await store.content(job.id, 0, 2)).read() == CONTENT.read()


async def test_pages_run_newest_first_and_hold_still_under_new_jobs(store):
    jobs = [await add(store) for _ in range(5)]
    jobs[2] = await store.save(ended(jobs[2]))
    first = await store.page(JobFilter(), None, 3)
    await add(store)
    second = await store.page(JobFilter(), first.cursor, 3)
    assert (first.jobs + second.jobs, second.cursor) == (jobs[::-1], None)
    assert (await store.page(JobFilter(State.SUCCEEDED), None, 3)).jobs == [jobs[2]]


async def test_purging_takes_only_what_ended_long_enough_ago(store):
    old, new, waiting = [await add(store, idempotency_key=key) for key in "abc"]
    await store.save(ended(old, at=10), RESULT, CONTENT)
    await store.save(ended(new, at=20), RESULT, CONTENT)
    await store.purge(15)
    assert [job.id for job in (await store.page(JobFilter(), None, 9)).jobs] == [waiting.id, new.id]
    assert (await store.find("a"), await store.result(old.id)) == (None, None)


async def test_the_next_process_adopts_what_is_unfinished(store, reopen):
    done, running, waiting = [await add(store, created_at=n) for n in range(3)]
    await store.save(ended(done))
    running = await store.save(running.becomes(State.RUNNING, attempts=1))
    await store.write_note("n", b"\xff")
    store = await reopen()
    assert await store.adopt() == [running, waiting]
    assert await store.save(ended(running)) == ended(running)
    assert await store.read_note("n") == b"\xff"


@pytest.mark.parametrize("size", [0, IN_MEMORY, IN_MEMORY + 1, 3 * IN_MEMORY])
async def test_a_body_of_any_size_comes_back_whole(store, size):
    content = random.Random(size).randbytes(size)
    job = await store.add(Job(new_id(), "PUT", "/", 1, 3), JobRequest(b"/", b"", Body(content)))
    with contextlib.closing((await store.request(job.id)).body) as body:
        assert body.read() == content
    await store.save(ended(job))
    assert await store.request(job.id) is None


@pytest.mark.parametrize("size", [0, 5, IN_MEMORY + 1, 3 * IN_MEMORY])
async def test_any_range_of_a_result_comes_back(store, size):
    content, job = random.Random(size).randbytes(size), await add(store)
    await store.save(ended(job), RESULT._replace(size=size), Body(content))
    assert (await store.result(job.id)).size == size
    for start, end in ((0, size), (size // 3, size // 2), (max(size - 1, 0), size)):
        with contextlib.closing(await store.content(job.id, start, end)) as part:
            assert part.read() == content[start:end]
    assert await store.content("nothing", 0, 1) is None


async def test_a_lost_job_is_restored_without_taking_a_newer_jobs_key(store):
    lost = Job(new_id(), "POST", "/", 1.5, 3, idempotency_key="k")
    newer = await add(store, idempotency_key="k")
    assert await store.missing([newer.id, lost.id]) == [lost.id]
    with pytest.raises(JobMissing):
        await store.save(lost)
    await store.restore(lost, None)
    assert (await store.get(lost.id), await store.request(lost.id)) == (lost, None)
    assert (await store.save(ended(lost)), await store.find("k")) == (ended(lost), newer)


async def test_the_first_secret_stays(store, reopen):
    assert await store.secret(b"first") == b"first"
    assert await (await reopen()).secret(b"second") == b"first"


async def test_a_webhook_is_due_until_it_is_settled_and_keeps_its_job(store, reopen):
    job = await add(store, webhook=Webhook("http://h/"))
    await store.save(ended(await add(store)))
    assert await store.claim_webhooks(20, 30, 9) == []
    job = await store.save(ended(job))
    assert await store.claim_webhooks(20, 30, 9) == [job]
    assert await store.claim_webhooks(29, 40, 9) == []
    await store.purge(99)
    store = await reopen()
    assert await store.claim_webhooks(30, 40, 9) == [job]
    await store.save_webhook(later := replace(job, webhook=Webhook("http://h/", retry_at=50)))
    assert await store.claim_webhooks(49, 60, 9) == []
    assert await store.claim_webhooks(50, 60, 9) == [later]
    await store.save_webhook(done := replace(job, webhook=Webhook("http://h/", "delivered")))
    await store.save_webhook(later)
    assert (await store.claim_webhooks(99, 100, 9), await store.get(job.id)) == ([], done)
    await store.purge(99)
    assert await store.get(job.id) is None


@pytest.mark.slow
async def test_a_large_result_has_more_time_to_reach_redis_and_to_come_back(
    redis, cleanup, monkeypatch
):
    store = RedisStore(RedisClient(redis.url, "test"), 60)
    cleanup.push_async_callback(store.close)
    job, content = await add(store), Body(b"x" * 2**24)
    monkeypatch.setattr("nudge_scheduler.replicas.client.TIMEOUT", 0.05)
    redis.ask("client", "pause", "300")
    await store.save(ended(job), RESULT._replace(size=content.size), content)
    redis.ask("client", "pause", "300")
    with contextlib.closing(await store.content(job.id, 0, content.size)) as read:
        assert read.size == content.size
