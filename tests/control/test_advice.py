import asyncio

import pytest

from nudge_scheduler import Gate, NudgeMiddleware
from nudge_scheduler.control.advice.wording import pattern_for
from nudge_scheduler.learning.capacity.fit import Fit
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually
from tests.support.clock import skip_ahead


async def advised(nudge, kind):
    def texts(status):
        return [item["text"] for item in status["advice"] if item["kind"] == kind]

    async def given():
        await asyncio.sleep(0.1)
        return texts(await nudge.status())

    [text] = await eventually(given)
    assert (await nudge.metrics())[f"nudge_advice{{{kind}}}"] == 1
    return text


@pytest.mark.slow
async def test_a_stream_that_holds_the_slot(serve, backend, store, caplog):
    backend.handler = lambda call: call.send(b"HTTP/1.1 200 OK\r\n\r\n")
    nudge = await serve(store=store)
    stream = await nudge.get("/gradio_api/heartbeat/qwertzuiop?key=s3cret")
    await stream.head()
    waiting = await nudge.enqueue("/config")
    text = await advised(nudge, "slot_held")
    assert text.endswith("add --bypass 'GET /gradio_api/heartbeat/*'.")
    await asyncio.sleep(1.1)
    assert (caplog.text.count("advice: A stream"), "s3cret" in caplog.text) == (1, False)
    waiting.close(), stream.close()
    await nudge.status_becomes(lambda status: not status["advice"])


@pytest.mark.slow
async def test_a_renderer_that_waits_for_its_own_assets_in_the_middleware(cleanup):
    middleware = NudgeMiddleware(app := ScriptedApp(), mount="/_nudge")
    cleanup.push_async_callback(middleware._queue.stop)
    nudge = await cleanup.enter_async_context(served(middleware))
    await nudge.connect(b"POST /hold HTTP/1.1\r\nHost: h\r\n\r\n")
    holder = await app.held()
    await nudge.enqueue("/assets/logo.png")
    assert (await advised(nudge, "slot_held")).endswith('add bypass=["GET /assets/*"].')
    holder.set()


@pytest.mark.slow
async def test_cheap_routes_behind_slow_ones(serve, backend):
    nudge = await serve()
    await nudge.get("/hold")
    holder = await backend.held()
    await nudge.enqueue("/health")
    skip_ahead(nudge, 30)  # /health is cheap beside this, however slow the machine is.
    holder.respond()
    text = await advised(nudge, "cheap_routes_wait")
    assert text.startswith("GET /health takes")
    assert ("Set --slots auto," in text, "--bypass" in text) == (True, False)


@pytest.mark.slow
async def test_routes_that_do_real_work_are_not_bypassed(serve, backend):
    nudge = await serve()
    first = await nudge.get("/hold/report")
    holder = await backend.held()
    skip_ahead(nudge, 0.5)
    holder.respond()
    await first.status()
    await nudge.connect(b"POST /hold HTTP/1.1\r\nHost: h\r\n\r\n")
    holder = await backend.held()
    waiting = await nudge.enqueue("/hold/report")
    text = await advised(nudge, "slot_held")
    assert ("Set --slots auto," in text, "--bypass" in text) == (True, False)
    waiting.close()
    await nudge.depth_becomes(0)
    holder.respond()


@pytest.mark.slow
async def test_load_over_1(serve, backend, store):
    loop = asyncio.get_running_loop()
    backend.handler = lambda call: loop.call_later(0.1, lambda: call.over or call.respond())
    nudge = await serve(store=store, max_queue=5)

    async def flood():
        while True:
            await nudge.api.post("/v1/jobs", json={"path": "/"})
            await asyncio.sleep(0.02)

    flooding = asyncio.create_task(flood())
    assert "Set --slots auto," in await advised(nudge, "overload")
    flooding.cancel()
    await nudge.status_becomes(lambda status: not status["slots"]["busy"])


@pytest.mark.slow
async def test_a_policy_that_clients_mislead(serve, backend):
    loop = asyncio.get_running_loop()
    backend.handler = lambda call: loop.call_later(0.005, call.respond)
    nudge = await serve(policy="boost", gamma=0.1, learn_sizes=False)
    await nudge.get("/hold")
    holder = await backend.held()
    passed_over = [await nudge.enqueue("/", 100) for _ in range(3)]

    async def keep_asking():
        for _ in range(50):
            await nudge.proxy.get("/", headers={"X-Nudge-Size": "1ms"})

    askers = asyncio.gather(*(keep_asking() for _ in range(4)))
    await nudge.depth_becomes(7)
    holder.respond()
    await askers, await passed_over[-1].status()
    assert (await advised(nudge, "worse_than_fcfs")).endswith("Set --policy nudge.")


@pytest.mark.slow
async def test_nothing_ever_queues():
    async with Gate(slots=8) as gate:
        for _ in range(200):
            async with gate.slot():
                pass
        [advice] = await eventually(lambda: gate.status()["advice"])
    assert (advice["kind"], 'Set slots="auto",' in advice["text"]) == ("never_queues", True)


async def advice_of(nudge):
    await nudge.scheduler.core._advisor.review()
    return {item["kind"]: item["text"] for item in (await nudge.status())["advice"]}


def lose_to_fcfs(nudge):
    for _ in range(200):
        nudge.scheduler.core.controller.recent.add(2.0, 1.0)


async def test_the_advice_never_leads_away_from_policy_auto(serve):
    nudge = await serve(policy="auto")
    lose_to_fcfs(nudge)
    assert "--policy" not in (await advice_of(nudge))["worse_than_fcfs"]


async def test_the_baseline_of_a_backend_that_time_shares_is_no_proxy(serve):
    nudge = await serve(slots="auto")
    lose_to_fcfs(nudge)
    assert list(await advice_of(nudge)) == ["worse_than_fcfs"]
    controller = nudge.scheduler.core.controller
    [machine] = controller.planner.in_pool.values()
    machine.fit = Fit(BackendModel(Speed(1)), believed=True)
    assert await advice_of(nudge) == {}

    nudge.scheduler.core.control.review()
    for _ in range(2000):
        controller.recent_direct.add(2.0, 1.0)
    status = await nudge.status_becomes(lambda s: s["backends"][0]["governor"]["reason"] == "lost")
    assert status["backends"][0]["slots"] == 256
    assert await advice_of(nudge) == {"fell_back": controller.guard.message}


@pytest.mark.parametrize(
    ("route", "pattern"),
    [
        ("GET /-/static/app.css", "GET /-/static/*"),
        ("GET /jobs/{id}/events", "GET /jobs/{id}/events"),
        ("GET /stream/k3j2h4g5f6", "GET /stream/*"),
        ("GET /favicon.ico", "GET /favicon.ico"),
        ("GET /a/'$(b)'/c", "GET /a/*"),
        ("`X` /a", "/a"),
    ],
)
def test_the_pattern_that_covers_a_route(route, pattern):
    assert pattern_for(route) == pattern
