"""Redis restarts, stalls, is cut off or loses its data, and the limit and the order still hold."""

import asyncio
import random
import signal

import pytest

from tests.replicas.helpers import (
    DURABLE,
    agreed,
    answered,
    connected,
    submit_throughout,
)
from tests.support.client import eventually

pytestmark = pytest.mark.slow


async def test_redis_restarts(pair, backend, redis_servers):
    redis = redis_servers(*DURABLE)
    replicas = await pair(redis.url, "--slots=2")

    async def restart():
        redis.kill()
        await replicas[0].status_becomes(connected(False))
        await asyncio.to_thread(redis.start)

    await submit_throughout(replicas, backend, restart)
    assert len(backend.calls) == 100


async def test_replies_are_dropped(pair, backend, network):
    replicas, rng = await pair(network.url, "--slots=2"), random.Random(1)

    async def start_dropping():
        network.drop = lambda reply: rng.random() < 0.05

    await submit_throughout(replicas, backend, start_dropping)
    assert network.dropped > 20
    assert (len(backend.calls), backend.peak) == (100, 2)


async def test_a_redis_slower_than_the_heartbeat_still_grants(serve, network):
    nudge = await serve(store=network.url, redis_outage="refuse")
    network.delay = 0.3
    for _ in range(2):
        assert (await nudge.proxy.get("/")).status_code == 200


async def test_start_up_survives_losing_its_first_heartbeat(serve, network):
    network.drop = lambda reply: b'"leads"' in reply and not network.dropped
    nudge = await serve(store=network.url)
    assert ((await nudge.proxy.get("/")).status_code, network.dropped) == (200, 1)


@pytest.mark.parametrize("outage", ["share", "refuse"])
async def test_while_cut_off_from_redis(serve, backend, network, outage):
    a, b = [
        await serve(store=network.url, slots=4, redis_outage=outage, lease="2s") for _ in range(2)
    ]
    await agreed([a, b])
    job = await a.submit("/hold")
    call = await backend.held()
    await a.job_becomes(job, "running")
    network.cut()
    await a.status_becomes(connected(False))
    call.respond(body=b"held")
    assert (await a.api.post("/v1/jobs", json={"path": "/"})).status_code == 503
    if outage == "refuse":
        assert (await a.proxy.get("/")).status_code == 503
    else:
        await a.get("/hold"), await a.get("/hold")
        await backend.held(), await backend.held()
        third = await a.enqueue("/third")  # past its share of two
    await asyncio.sleep(2)  # longer than a lease, which nobody loses when all were cut off
    network.up = True
    assert (await answered(lambda: b.api.get(f"/v1/jobs/{job}/result?wait=30"), 200)).text == "held"
    assert outage == "refuse" or await third.status() == 200
    await b.status_becomes(lambda status: status["slots"]["busy"] == (outage == "share") * 2)


async def test_when_redis_forgets_everything_the_limit_and_the_order_hold(serve, backend, redis):
    a, b = [await serve(store=redis.url, policy="fcfs") for _ in range(2)]
    for _ in range(20):
        await a.proxy.get("/earlier")
    await a.get("/hold")
    holder = await backend.held()
    await b.enqueue("/old")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "1")
    redis.ask("flushall")
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "2")
    new = await a.get("/new")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "2")
    holder.respond()
    assert await new.status() == 200
    assert (backend.targets[21:], backend.peak) == (["/old", "/new"], 1)


async def test_a_request_stays_late_when_redis_forgets_it(serve, backend, redis):
    nudge = await serve(
        store=redis.url, policy="boost", gamma=1, max_boost="1ms", demote_after="60s"
    )
    await nudge.get("/hold")
    holder = await backend.held()
    late = await nudge.enqueue("/late", size=57)
    await asyncio.sleep(3)
    await nudge.enqueue("/in-time", size=1)
    redis.ask("flushall")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "2")
    holder.respond()
    assert await late.status() == 200
    assert backend.targets[1:] == ["/in-time", "/late"]


async def test_redis_forgets_its_scripts_or_stands_still(serve, backend, redis):
    nudge = await serve(store=redis.url, redis_outage="refuse")
    redis.ask("script", "flush")
    assert (await nudge.proxy.get("/")).status_code == 200
    redis.child.process.send_signal(signal.SIGSTOP)
    try:
        waiting = await nudge.enqueue("/waiting")
        await nudge.status_becomes(connected(False))
    finally:
        redis.child.process.send_signal(signal.SIGCONT)
    assert await waiting.status() == 200
