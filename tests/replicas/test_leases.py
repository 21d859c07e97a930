"""A replica that dies or stalls loses its lease, and the others take over its slots and jobs."""

import signal
import time

import pytest

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, new_id
from tests.replicas.helpers import agreed
from tests.support.client import eventually

pytestmark = pytest.mark.slow


async def test_a_killed_replicas_slots_and_jobs_are_reclaimed_in_their_positions(
    pair, backend, redis
):
    doomed, survivor = await pair(redis.url, "--lease=3s")
    running = await doomed.submit("/hold")
    await backend.held()
    await doomed.enqueue("/never")
    waiting = await doomed.submit("/first")
    await doomed.depth_becomes(2)
    await survivor.submit("/hold/next")
    last = await survivor.submit("/last")
    doomed.process.kill()
    holder = await backend.held()
    await survivor.depth_becomes(3)
    holder.respond()
    again = await backend.held()
    again.respond(body=again.headers["x-nudge-attempt"].encode())
    for job in (waiting, last):
        assert (await survivor.ended(job))["state"] == "succeeded"
    assert (await survivor.api.get(f"/v1/jobs/{running}/result?wait=30")).text == "2"
    assert backend.targets[1:] == ["/hold/next", "/hold", "/first", "/last"]


async def test_a_replica_paused_past_its_lease_disconnects_and_its_result_is_rejected(
    pair, backend, redis
):
    paused, other = await pair(redis.url, "--lease=2s", "--slots=2")
    job = await paused.submit("/hold")
    late = await backend.held()
    client = await paused.get("/hold")
    request = await backend.held()
    paused.process.send_signal(signal.SIGSTOP)
    try:
        again = await backend.held()
        late.respond(body=b"late")
    finally:
        paused.process.send_signal(signal.SIGCONT)
    assert await client.status() == 503
    await request.disconnected.wait()
    await agreed([paused, other])
    assert (await paused.job(job))["state"] == "running"
    again.respond(body=b"in time")
    assert (await paused.api.get(f"/v1/jobs/{job}/result?wait=30")).text == "in time"
    assert (await paused.proxy.get("/")).status_code == 200


async def test_two_calls_that_hear_of_one_lost_lease_lose_it_once(
    serve, backend, redis, network, caplog
):
    nudge = await serve(store=network.url, slots=2)
    await nudge.get("/hold"), await nudge.get("/hold")
    calls = await backend.held(), await backend.held()
    [me] = redis.ask("hkeys", "{nudge}:turns").split()
    network.delay = 0.2
    redis.ask("set", f"{{nudge}}:lost:{me}", 1)
    redis.ask("hdel", "{nudge}:turns", me)
    for call in calls:
        call.respond()
    await eventually(lambda: redis.ask("hlen", "{nudge}:turns") == "1")
    assert caplog.text.count("lost its lease") == 1


async def test_a_job_longer_than_a_lease_runs_once(pair, backend, redis):
    first, second = await pair(redis.url, "--lease=1500ms")
    job = await first.submit("/hold")
    call = await backend.held()
    assert (await second.job(job, wait=4))["state"] == "running"
    call.respond()
    assert ((await second.ended(job))["attempts"], len(backend.calls)) == (1, 1)


async def test_slots_left_by_an_expired_queue_are_freed(serve, backend, redis):
    redis.ask("hset", "{nudge}:busy", backend.url, 1)
    assert (await (await serve(store=redis.url)).proxy.get("/")).status_code == 200


async def test_a_rejected_save_makes_a_replica_look_for_jobs_that_it_owns(serve, redis):
    nudge = await serve(store=redis.url)
    store, job = nudge.scheduler.jobs.store, Job(new_id(), "GET", "/", time.time(), 3)
    await store.add(job, JobRequest(b"/", b"", Body()))  # The replica owns it, but has no run.
    anothers = Job(new_id(), "GET", "/", time.time(), 3)
    redis.ask("hset", f"{{nudge}}:job:{anothers.id}", "state", "queued", "owner", "another")
    assert await store.save(anothers) is None
    assert (await nudge.ended(job.id))["state"] == "succeeded"
