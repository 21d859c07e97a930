"""Backends that restart, or load for a while, and requests that only look like that."""

import asyncio
from functools import partial
from itertools import pairwise
from time import monotonic

import pytest

from tests.support.client import eventually
from tests.support.redis import Network


def circuit_is_open(expected):
    return lambda status: status["queue"]["held"] == expected


async def test_requests_keep_their_positions_while_the_backend_restarts(serve, backend, store):
    nudge = await serve(store=store, policy="fcfs")
    served = await nudge.get("/hold")
    await backend.held()
    waiting = [await nudge.enqueue(f"/{n}") for n in range(20)]
    await backend.stop()
    await nudge.status_becomes(lambda status: not status["backends"][0]["healthy"])
    waiting.append(await nudge.enqueue("/20"))
    await backend.start()
    assert [await connection.status() for connection in (served, *waiting)] == [502] + [200] * 21
    assert backend.targets[1:] == [f"/{n}" for n in range(21)]


async def test_past_the_grace_a_rejection_names_the_cause(serve, backend, store):
    nudge = await serve(store=store, outage_grace="300ms")
    await backend.stop()
    began = monotonic()
    answer = await nudge.proxy.get("/")
    assert monotonic() - began > 0.29
    assert (answer.status_code, "Connection refused" in answer.json()["detail"]) == (503, True)


@pytest.mark.slow
@pytest.mark.parametrize("status", [503, 429])
async def test_jobs_outlast_a_backend_that_is_loading(serve, backend, store, status):
    backend.handler = lambda call: call.respond(status)
    nudge = await serve(store=store, slots=2, retry_backoff="50ms")
    jobs = [await nudge.submit(f"/job/{n}") for n in range(40)]
    await nudge.status_becomes(circuit_is_open(True))
    await asyncio.sleep(1.5)
    assert (await nudge.metrics()).get("nudge_line_held") == 1
    assert len(backend.calls) < 20
    backend.handler = lambda call: call.respond()
    assert {(await nudge.ended(job))["state"] for job in jobs} == {"succeeded"}
    await nudge.status_becomes(circuit_is_open(False))


@pytest.mark.slow
async def test_probes_go_one_at_a_time_ever_further_apart_and_heed_retry_after(serve, backend):
    nudge = await serve(slots=3, max_attempts=50, retry_backoff="1ms")
    dispatcher, times = nudge.scheduler.core.dispatcher, []

    def fail(call):
        if dispatcher.probe and dispatcher.probe.job_id == call.headers["x-nudge-job-id"]:
            times.append(monotonic())
        call.respond(503, **({"retry_after": 3} if len(times) == 4 else {}))

    backend.handler = fail
    for _ in range(20):
        await nudge.submit("/job")
    await eventually(lambda: len(times) >= 5)
    doubled, as_asked = (later - earlier for earlier, later in pairwise(times[2:5]))
    assert doubled > 0.79
    assert as_asked > 2.99


@pytest.mark.slow
@pytest.mark.parametrize("bad_path", ["/bad", "/same?bad"])
async def test_requests_that_are_the_cause_end_and_let_good_ones_by(
    serve, backend, store, bad_path
):
    backend.handler = lambda call: call.respond(503 if "bad" in call.target else 200)
    nudge = await serve(store=store, retry_backoff="10ms", max_attempts=2, outage_grace="500ms")
    bad = [await nudge.submit(bad_path) for _ in range(6)]
    await nudge.status_becomes(circuit_is_open(True))
    assert (await nudge.proxy.get("/same")).status_code == 200
    assert (await nudge.ended(await nudge.submit("/same")))["state"] == "succeeded"
    for job in bad:
        ended = await nudge.ended(job)
        assert (ended["state"], ended["attempts"]) == ("failed", 2)


async def test_one_job_that_fails_again_and_again_opens_no_circuit(serve, backend):
    backend.handler = lambda call: call.respond(503)
    nudge = await serve(retry_backoff="1ms")
    assert (await nudge.ended(await nudge.submit("/", max_attempts=8)))["attempts"] == 8
    assert circuit_is_open(False)(await nudge.status())


@pytest.mark.slow
async def test_a_circuit_that_changes_while_redis_replies_strands_nobody(
    serve, backend, redis, cleanup
):
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url)
    backend.handler = lambda call: call.respond(200 if call.target == "/good" else 503)
    for _ in range(4):
        await nudge.proxy.get("/bad")
    await nudge.get("/hold")
    fifth_failure = await backend.held()
    good = await nudge.enqueue("/good")
    # The probe is chosen before Redis has confirmed that the circuit is open.
    network.delay = 0.3
    fifth_failure.respond(503)
    await nudge.status_becomes(circuit_is_open(True))
    assert await good.status() == 200


@pytest.mark.slow
async def test_a_circuit_that_never_stops_changing_leaves_room_for_heartbeats(
    serve, redis, cleanup
):
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url)
    dispatcher, network.delay = nudge.scheduler.core.dispatcher, 0.2

    def hears_of(paused):
        dispatcher.set_circuit(not dispatcher.circuit_open)
        return dispatcher.pool.paused == paused

    for command in (["hset", "{nudge}:meta", "paused", "1"], ["hdel", "{nudge}:meta", "paused"]):
        redis.ask(*command)
        await eventually(partial(hears_of, command[0] == "hset"))


@pytest.mark.slow
async def test_a_job_that_must_wait_for_redis_does_not_remain_the_probe(
    serve, backend, redis, cleanup
):
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url, redis_outage="share", outage_grace="1h")
    backend.handler = lambda call: call.respond(200 if call.target == "/good" else 503)
    for _ in range(4):
        await nudge.proxy.get("/bad")
    await nudge.get("/hold")
    fifth_failure = await backend.held()
    await nudge.submit("/job")
    network.cut()
    await eventually(lambda: not nudge.scheduler.core.dispatcher.allocator.replica.connected)
    fifth_failure.respond(503)
    await nudge.status_becomes(circuit_is_open(True))
    assert await (await nudge.get("/good")).status() == 200
    network.up = True
    await eventually(lambda: "/job" in backend.targets)
