"""Filtering, retrying and deleting, which every store must do alike."""

import asyncio
import contextlib
import random
from dataclasses import replace
from time import time

import pytest

from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.jobs.model import Job, JobRequest, State, Webhook, new_id
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import JobFilter
from nudge_scheduler.replicas import scripts
from tests.replicas.test_store_contract import (  # noqa: F401
    CONTENT,
    REQUEST,
    RESULT,
    add,
    ended,
    reopen,
    store,
)

# ruff: noqa: F811


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setitem(scripts._CONSTANTS, "INDEX_BLOCK", 400)
    scripts.script.cache_clear()
    yield
    scripts.script.cache_clear()


async def listed(store, wanted, limit):
    ids, cursor = [], None
    while True:
        jobs, cursor = await store.page(wanted, cursor, limit)
        ids += (job.id for job in jobs)
        if cursor is None:
            return ids
        assert len(jobs) == limit


async def test_each_filter_finds_exactly_its_jobs_in_order(store):
    rng, jobs = random.Random(0), []
    for n in range(1000):
        folder = "old" if n < 30 else rng.choices(["a", "ab", "b%", "x" * 200], [80, 10, 9, 1])[0]
        tenant = rng.choices(["", "big", "small"], [20, 78, 2])[0]
        job = Job(new_id(), "POST", f"/{folder}/{n}", time(), 3, tenant=tenant)
        job = await store.add(job, REQUEST)
        if isinstance(store, SqliteStore) and n % 400 == 0:  # The next ones are in another block.
            await store._rows("DELETE FROM requests")
            await store._rows("UPDATE jobs SET number = number + 40000 WHERE id = ?", job.id)
        jobs.append(job)
    states = rng.choices([State.SUCCEEDED, State.FAILED], [9, 1], k=900)
    jobs[:900] = await asyncio.gather(*map(store.save, map(ended, jobs, states)))
    assert await store.delete(jobs[400:800], State.EXPIRED) == 0
    assert sum([await store.delete(jobs[400:800], state) for state in set(states)]) == 400
    del jobs[400:800]
    census = await store.census()
    assert census.by_state == {state: sum(job.state is state for job in jobs) for state in State}
    for _ in range(60):
        since, until = sorted(job.created_at for job in rng.sample(jobs, 2))
        choices = {
            "state": rng.choice([State.SUCCEEDED, State.FAILED, State.QUEUED]),
            "path": rng.choice(["/", "/a", "/a/", "/old", "/b%", "/b_", "/" + "x" * 150]),
            "tenant": rng.choice(["", "big", "small", "nobody"]),
            "since": since,
            "until": until,
        }
        wanted = JobFilter(**{name: value for name, value in choices.items() if rng.random() < 0.4})
        matching = (
            job for job in jobs if wanted.matches(job) and wanted.state in (None, job.state)
        )
        assert await listed(store, wanted, 70) == [job.id for job in matching][::-1], wanted


@pytest.mark.parametrize("state", [State.FAILED, State.EXPIRED])
async def test_a_retried_job_has_its_request_and_is_taken_once(store, reopen, state):
    content = random.Random(0).randbytes(2 * IN_MEMORY)
    job = Job(new_id(), "PUT", "/", 1, 3, idempotency_key="k", webhook=Webhook("http://h/"))
    await store.add(job, JobRequest(b"/", b"", Body(content)))
    failed = await store.save(ended(job, state), RESULT, CONTENT)
    [retried] = await store.retry([failed], 20.0)
    assert await store.retry([failed], 21.0) == []
    assert (await store.find("k"), await store.result(job.id)) == (retried, None)
    assert await store.claim_webhooks(99, 100, 9) == []
    await store.purge(99)
    store = await reopen()
    assert (await store.adopt(), (await store.census()).any_retried) == ([], True)
    assert (await store.take_retried(9), await store.take_retried(9)) == ([retried], [])
    with contextlib.closing((await store.request(job.id)).body) as body:
        assert body.read() == content

    done = await store.save(ended(retried, at=30.0))
    # A delivery of the earlier webhook was under way, and must not undo any of that.
    await store.save_webhook(replace(failed, webhook=Webhook("http://h/", "delivered")))
    assert await store.claim_webhooks(99, 100, 9) == [done]
    assert await store.retry([done], 40.0) == []


async def test_a_retried_job_that_is_cancelled_is_never_taken(store):
    [retried] = await store.retry([await store.save(ended(await add(store), State.FAILED))], 20.0)
    await store.save(ended(retried, State.CANCELLED))
    assert (await store.take_retried(9), await store.request(retried.id)) == ([], None)


async def test_deleting_a_job_takes_all_of_it(store):
    job = await add(store, idempotency_key="k", webhook=Webhook("http://h/"))
    failed = await store.save(ended(job, State.FAILED), RESULT, CONTENT)
    assert [await store.delete([failed], State.FAILED) for _ in range(2)] == [1, 0]
    found = store.find("k"), store.request(job.id), store.result(job.id)
    assert [await each for each in found] == [None] * 3
    assert await store.claim_webhooks(99, 100, 9) == []
