"""`#size=large` on real sockets, standalone and on Redis."""

import asyncio

import pytest

from tests.support.client import eventually


@pytest.fixture
async def large(backends):
    return await backends()


@pytest.fixture
def divided(serve, backend, large, store):
    async def start(**values):
        urls = [backend.url, f"{large.url}#size=large"]
        nudge = await serve(backend=urls, store=store, **values)
        await eventually(lambda: nudge.scheduler.core.dispatcher.policy.split)
        return nudge

    return start


@pytest.mark.parametrize("slots", [1, "auto"])
async def test_large_requests_and_jobs_are_set_apart(divided, backend, large, slots):
    nudge = await divided(x2=1, slots=slots, bypass="/bypassed")
    for path, size in (("/small", 0.1), ("/large", 5), ("/unknown", None), ("/bypassed", 5)):
        assert await (await nudge.get(path, size)).status() == 200
    assert (await nudge.ended(await nudge.submit("/job")))["state"] == "succeeded"
    assert backend.targets == ["/small", "/unknown", "/bypassed"]
    assert large.targets == ["/large", "/job"]
    status, metrics = await nudge.status(), await nudge.metrics()
    assert [each["for_large"] for each in status["backends"]] == [False, True]
    assert status["large_boundary"] == metrics["nudge_large_boundary_seconds"] == 1
    assert metrics[f"nudge_backend_requests_total{{{large.url}}}"] == 2


async def test_large_requests_wait_for_their_own_backend(divided, backend, large):
    nudge = await divided(x2=1, slots=2, reserve=1)
    for _ in range(3):
        await nudge.get("/hold", 5)
    calls = [await large.held(), await large.held(), await backend.held()]  # One slot is spare.
    waiting = await nudge.enqueue("/waits", 5)
    assert await (await nudge.get("/small", 0.1)).status() == 200
    assert await nudge.depth() == 1
    calls.pop(0).respond()
    assert await waiting.status() == 200
    assert large.targets[-1] == "/waits"
    for call in calls:
        call.respond()


async def test_a_backlog_of_small_requests_overflows(divided, backend, large):
    nudge = await divided(x2=1)
    await nudge.get("/hold", 0.01)
    held = await backend.held()
    first = await nudge.enqueue("/first", 0.01)
    second = await nudge.get("/second", 0.01)
    assert await first.status() == 200
    held.respond()
    assert await second.status() == 200
    assert large.targets == ["/first"]


async def test_the_ordinary_backend_serves_everything_while_the_large_one_is_down(
    divided, backend, large
):
    nudge = await divided(x2=1)
    await large.stop()
    connections = [await nudge.get("/large", 5) for _ in range(3)]
    assert await asyncio.gather(*(each.status() for each in connections)) == [200] * 3
    assert backend.targets == ["/large"] * 3


async def test_the_boundary_is_learned(divided, large):
    nudge = await divided(learn_sizes=False)
    for n in range(40):
        assert await (await nudge.get("/before", 5 if n % 10 == 0 else 0.01)).status() == 200
    await nudge.status_becomes(lambda status: status["large_boundary"])
    large.calls.clear()
    for path, size in (("/small", 0.01), ("/large", 5)):
        assert await (await nudge.get(path, size)).status() == 200
    assert large.targets == ["/large"]


async def test_a_small_request_is_found_behind_many_tenants_jobs(divided, large):
    nudge = await divided(x2=1, slots=2, reserve=1, tenant="header:X-Tenant")
    await nudge.api.post("/v1/pause")
    jobs = [await nudge.submit("/hold", tenant=f"tenant {n}") for n in range(80)]
    await nudge.api.post("/v1/resume")
    await nudge.depth_becomes(77)
    assert await (await nudge.get("/small", 0.1, ["X-Tenant: another"])).status() == 200
    for job in reversed(jobs):
        await nudge.api.delete(f"/v1/jobs/{job}")
