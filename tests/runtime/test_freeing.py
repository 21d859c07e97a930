"""A body or a result is freed when its request ends.

The collector counts objects and not bytes, so gigabytes could wait for it in a few cycles.
"""

import asyncio
import gc

import pytest

from nudge_scheduler import NudgeMiddleware
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Result
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually

pytestmark = pytest.mark.slow

ASYNC = {"Prefer": "respond-async"}


@pytest.fixture
def left_in_cycles():
    def find():
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        gc.set_debug(0)
        garbage, gc.garbage[:] = list(gc.garbage), []
        return [kind for kind in map(type, garbage) if issubclass(kind, Body | Result | Ticket)]

    gc.freeze()  # What earlier tests left does not count, whenever it becomes garbage.
    gc.disable()
    yield find
    gc.enable()
    gc.unfreeze()


async def test_served_requests_and_jobs_leave_no_cycles(left_in_cycles, serve, store):
    nudge = await serve(store=store, respond_async=True, bypass=["/past"])
    for path, headers in (("/", {}), ("/past", {}), ("/", {"Prefer": "respond-async, wait=30"})):
        assert (await nudge.proxy.post(path, content=b"x", headers=headers)).status_code == 200
    result = await nudge.api.get(f"/v1/jobs/{await nudge.submit('/')}/result?wait=30")
    assert result.status_code == 200
    assert left_in_cycles() == []


async def test_disconnected_and_rejected_requests_leave_no_cycles(left_in_cycles, serve, backend):
    nudge = await serve(respond_async=True, max_queue=2)
    holder = await nudge.get("/hold")
    call = await backend.held()
    leavers = [
        await nudge.enqueue("/", headers=h) for h in (["Prefer: respond-async, wait=60"], [], [])
    ]
    rejections = [
        await nudge.proxy.post("/", content=b"x"),
        await nudge.proxy.post("/", content=b"x", headers=ASYNC),
        await nudge.api.post("/v1/jobs", json={"path": "/"}),
    ]
    assert [refusal.json()["outcome"] for refusal in rejections] == ["queue_full"] * 3
    for leaver in leavers:
        leaver.close()
    await eventually(lambda: not nudge.scheduler._job_port.tasks)
    await nudge.depth_becomes(1)
    call.respond()
    assert await holder.status() == 200
    await nudge.status_becomes(lambda status: not status["slots"]["busy"])
    assert left_in_cycles() == []


async def test_a_request_that_waited_in_the_middleware_leaves_no_cycles(left_in_cycles, cleanup):
    middleware = NudgeMiddleware(app := ScriptedApp(), mount="/_nudge")
    cleanup.push_async_callback(middleware._queue.stop)
    nudge = await cleanup.enter_async_context(served(middleware))
    await nudge.get("/hold")
    holder = await app.held()
    waiter = asyncio.create_task(nudge.proxy.post("/", content=b"x"))
    await nudge.depth_becomes(1)
    holder.set()
    assert (await waiter).content == b"x"
    await nudge.status_becomes(lambda status: not status["slots"]["busy"])
    assert left_in_cycles() == []
