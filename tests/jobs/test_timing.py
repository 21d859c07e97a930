"""Delays, places in the queue, and pausing."""

import asyncio
import time
from datetime import UTC, datetime

import pytest

from nudge_scheduler.jobs import queue_control as job_queue_control
from nudge_scheduler.replicas import queue_control as redis_queue_control
from tests.support.client import eventually


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.slow
async def test_a_delayed_job_joins_when_due_through_a_restart(serve, durable_store, backend):
    nudge = await serve(store=durable_store)
    soon = await nudge.submit(
        "/soon", run_at=datetime.fromtimestamp(time.time() + 2, UTC).isoformat()
    )
    later = await nudge.job(await nudge.submit("/later", delay="1d"))
    assert (later["state"], later["position"]) == ("queued", None)
    assert seconds(later["expected_start"]) == pytest.approx(time.time() + 86400, abs=60)
    await nudge.stop()
    nudge = await serve(store=durable_store)
    job = await nudge.ended(soon)
    assert seconds(job["started_at"]) >= seconds(job["run_at"])
    assert (backend.targets, (await nudge.metrics())["nudge_jobs_delayed"]) == (["/soon"], 1)


async def test_delayed_jobs_are_bounded_and_take_no_room_in_the_queue(serve, backend):
    nudge = await serve(max_queue=1)
    job = await nudge.submit("/", delay=60)
    assert (await nudge.api.post("/v1/jobs", json={"path": "/", "delay": 60})).status_code == 429
    await nudge.get("/hold")
    await backend.held()
    await nudge.enqueue("/")
    await nudge.api.delete(f"/v1/jobs/{job}")
    await nudge.submit("/", delay=60)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"run_at": "2030-01-01T00:00:00"}, "timezone"),
        ({"run_at": "9999-01-01T00:00:00Z"}, "a year"),
        ({"run_at": "2020-01-01T00:00:00Z", "delay": 0}, "only one"),
        ({"delay": 9, "deadline": 5}, "before the job is due"),
    ],
)
async def test_a_bad_time_is_rejected(serve, fields, words):
    answer = await (await serve()).api.post("/v1/jobs", json={"path": "/", **fields})
    assert (answer.status_code, words in answer.json()["detail"]) == (422, True)


async def positions(nudge, jobs):
    return [job["position"] for job in await asyncio.gather(*map(nudge.job, jobs))]


async def positions_become(nudge, jobs, expected):
    async def reached():
        return await positions(nudge, jobs) == expected

    await eventually(reached)


@pytest.mark.slow
async def test_a_position_follows_the_policy_priorities_and_departures(serve, store, backend):
    nudge = await serve(store=store, x1=1, learn_sizes=False)
    await nudge.ended(await nudge.submit("/", size=0.1, priority="low"))  # accounts are now kept
    running = await nudge.submit("/hold", size=5)
    call = await backend.held()
    await nudge.enqueue("/live", size=5)
    large, small = await nudge.submit("/large", size=5), await nudge.submit("/small", size=0.1)
    reader = await serve(store=store, x1=1) if "redis" in store else nudge
    await positions_become(reader, [running, large, small], [None, 2, 1])
    urgent = [await nudge.submit("/urgent", size=5, priority="high") for _ in range(2)]
    await positions_become(reader, [*urgent, large, small], [0, 1, 4, 3])
    await nudge.api.delete(f"/v1/jobs/{urgent[0]}")
    await positions_become(reader, [*urgent, large, small], [None, 0, 3, 2])
    call.respond()
    await nudge.ended(large)
    # Neither of the first two priorities has had any slot time, so the earlier arrival goes first.
    assert backend.targets[2:] == ["/live", "/urgent", "/small", "/large"]


async def test_jobs_beyond_the_survey_have_a_position_and_a_start_too(
    serve, store, backend, monkeypatch
):
    for module in (job_queue_control, redis_queue_control):
        monkeypatch.setattr(module, "SURVEYED", 4)
    nudge = await serve(store=store, slots=2, learn_sizes=False)
    for _ in range(2):
        await nudge.get("/hold")
        await backend.held()
    jobs = [await nudge.submit("/", size=100) for _ in range(12)]
    await positions_become(nudge, jobs, list(range(12)))
    for n in (2, 11):
        start = seconds((await nudge.job(jobs[n]))["expected_start"])
        assert start - time.time() == pytest.approx(50 * n + 25, abs=10)


@pytest.mark.slow
async def test_a_pause_lets_work_finish_starts_none_and_lasts(serve, durable_store, backend):
    nudge = await serve(store=durable_store)
    running = await nudge.submit("/hold")
    call = await backend.held()
    assert (await nudge.api.post("/v1/pause")).json()["paused"]
    waiting = await nudge.submit("/job")
    call.respond()
    assert (await nudge.ended(running))["state"] == "succeeded"
    await nudge.stop()
    nudge = await serve(store=durable_store, bypass="/health", outage_grace=0)
    other = await serve(store=durable_store) if "redis" in durable_store else nudge
    await other.depth_becomes(1)
    connection = await nudge.enqueue("/live")
    await backend.stop()
    health = await nudge.get("/health")
    await nudge.status_becomes(lambda status: not status["backends"][0]["healthy"])
    await backend.start()
    assert await health.status() == 200
    assert ((await other.metrics())["nudge_paused"], backend.targets) == (1, ["/hold", "/health"])
    assert (await other.job(waiting))["expected_start"] is None
    await other.api.post("/v1/resume")
    assert (await connection.status(), (await nudge.ended(waiting))["state"]) == (200, "succeeded")
    await nudge.status_becomes(lambda status: not status["paused"])
