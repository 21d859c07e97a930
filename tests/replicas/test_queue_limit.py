"""Whatever waits counts once against --max-queue, whether or not Redis knows of it."""

import pytest

from tests.support.client import eventually

pytestmark = pytest.mark.slow


async def test_a_request_counts_against_the_limit_before_redis_has_replied(
    serve, backend, redis, network
):
    nudge = await serve(store=network.url, max_queue=1)
    await nudge.get("/hold")
    await backend.held()
    network.delay = 0.3
    await nudge.get("/waiting")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "1")
    assert await nudge.depth() == 1
    assert (await nudge.proxy.get("/too-many")).status_code == 429


async def test_jobs_count_against_the_limit_while_every_backend_is_out(serve, backend, redis):
    nudge = await serve(store=redis.url, max_queue=2, health_interval="50ms")
    await backend.stop()
    jobs = [await nudge.submit("/before")]
    await nudge.status_becomes(lambda status: not status["backends"][0]["healthy"])
    jobs.append(await nudge.submit("/during"))
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "0")
    await nudge.depth_becomes(2)
    assert (await nudge.api.post("/v1/jobs", json={"path": "/"})).status_code == 429
    await backend.start()
    assert [(await nudge.ended(job))["state"] for job in jobs] == ["succeeded"] * 2
    await nudge.depth_becomes(0)


async def test_jobs_are_counted_once_as_they_leave_the_shared_queue(serve, backend, redis, network):
    nudge = await serve(store=network.url, retry_backoff="1h")
    for _ in range(4):
        await nudge.submit("/hold")
    await backend.held()
    await nudge.depth_becomes(3)
    network.delay = 0.3
    await backend.stop()
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "0")
    assert await nudge.depth() <= 4  # the first too, if it had not quite been sent
