"""A slot that is on its way from Redis is used, even if its request times out meanwhile."""

import pytest

from tests.support.client import eventually

pytestmark = pytest.mark.slow

LIMITS = [({"queue_timeout": "1s"}, ()), ({"late": "refuse"}, ("X-Nudge-Deadline: 1.1",))]


async def queue_in_redis(nudge, headers):
    """Send a request, and return its connection and ticket once Redis has queued it.

    Its time limit is already running, so this reads the state directly, with no further request.
    """
    dispatcher = nudge.scheduler.core.dispatcher
    connection = await nudge.get("/waiting", size=0.01, headers=headers)
    await eventually(lambda: dispatcher.queue and not dispatcher.allocator._uncounted)
    [ticket] = dispatcher.queue
    return connection, ticket


@pytest.mark.parametrize(("limit", "headers"), LIMITS)
async def test_a_request_that_was_granted_in_time_is_served(
    serve, backend, network, limit, headers
):
    nudge = await serve(store=network.url, **limit)
    await nudge.get("/hold")
    holder = await backend.held()
    waiting, ticket = await queue_in_redis(nudge, headers)
    network.replying.clear()
    holder.respond()
    await eventually(lambda: ticket in nudge.scheduler.core.dispatcher.allocator._timed_out)
    network.replying.set()
    assert await waiting.status() == 200


@pytest.mark.parametrize(("limit", "headers"), LIMITS)
@pytest.mark.parametrize("silent", [False, True])
async def test_a_request_with_no_grant_times_out(
    serve, backend, redis, network, limit, headers, silent
):
    nudge = await serve(store=network.url, redis_outage="refuse", **limit)
    await nudge.get("/hold")
    holder = await backend.held()
    waiting, _ = await queue_in_redis(nudge, headers)
    if silent:
        network.replying.clear()
    assert await waiting.status() == 503
    network.replying.set()
    outcome = "late" if headers else "queue_timeout"
    assert (await nudge.metrics())[f"nudge_requests_total{{{outcome}}}"] == 1
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "1")
    holder.respond()


async def test_a_request_with_no_time_to_wait_still_gets_a_free_slot(serve, network):
    nudge = await serve(store=network.url, late="refuse")
    network.delay = 0.1
    request = await nudge.get("/", size=0.01, headers=["X-Nudge-Deadline: 0.02"])
    assert await request.status() == 200
