"""Bypasses and refusals, in the proxy and in the middleware."""

import asyncio

import pytest

from nudge_scheduler import NudgeMiddleware
from tests.support.apps import ScriptedApp, served

pytestmark = pytest.mark.slow


@pytest.fixture(params=["proxy", "middleware"])
def full(request, serve, backend, cleanup):
    """Starts a queue whose one slot is held."""

    async def start(**settings):
        if request.param == "proxy":
            nudge, holder = await serve(**settings), backend
        else:
            app = NudgeMiddleware(holder := ScriptedApp(), mount="/_nudge", **settings)
            cleanup.push_async_callback(app._queue.stop)
            nudge = await cleanup.enter_async_context(served(app))
        await nudge.get("/hold/12345?key=s3cret")
        await holder.held()
        return nudge

    return start


@pytest.mark.parametrize("flags", [{"bypass": "GET /static/*"}, {"queue_only": ["/hold/*", "/x"]}])
async def test_a_bypass_passes_a_full_queue_and_is_counted_apart(full, flags, store):
    nudge = await full(max_queue=1, store=store, **flags)
    await nudge.enqueue("/x")
    assert (await nudge.proxy.get("/static/a.css")).status_code == 200
    assert await (await nudge.get("/static/%2e%2e/x")).status() == 429
    metrics, status = await nudge.metrics(), await nudge.status()
    assert (metrics["nudge_bypassed_total{ok}"], metrics["nudge_requests_total{ok}"]) == (1, 0)
    assert (metrics["nudge_response_seconds_count"], status["recent"]) == (0, None)
    [running] = status["running"]
    assert (running["method"], running["route"]) == ("GET", "/hold/{id}")
    assert running["seconds"] > 0


async def test_retry_after_is_the_expected_wait(full):
    nudge = await full(max_queue=9)
    for _ in range(9):
        await nudge.enqueue("/")
    await asyncio.sleep(0.5)
    answer = await nudge.proxy.get("/")
    age = (await nudge.status())["running"][0]["seconds"]
    assert 5 <= int(answer.headers["retry-after"]) <= 10 * age + 1


@pytest.mark.parametrize(
    ("allowed", "origin", "expected", "preflight"),
    [
        ([], "https://a.test", None, 429),
        (["https://a.test"], "https://a.test", "https://a.test", 200),
        (["https://a.test"], "https://a.test.other.test", None, 429),
        (["*"], "https://a.test", "*", 429),
    ],
)
async def test_who_may_read_a_rejection(full, allowed, origin, expected, preflight):
    nudge = await full(max_queue=0, cors_origin=allowed)
    answer = await nudge.proxy.get("/", headers={"Origin": origin})
    assert (answer.status_code, answer.headers.get("access-control-allow-origin")) == (
        429,
        expected,
    )
    asking = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
    assert (await nudge.proxy.options("/", headers=asking)).status_code == preflight
