"""A slot stays taken for as long as a thread works for it, and no longer."""

import asyncio
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from anyio.to_thread import run_sync
from asgiref.sync import sync_to_async
from fastapi import FastAPI, HTTPException

from nudge_scheduler import Gate
from nudge_scheduler.middleware import embedded
from tests.support.client import eventually
from tests.support.programs import ROOT, run

OFFLOADERS = {
    "asyncio": asyncio.to_thread,
    "executor": lambda work: asyncio.get_running_loop().run_in_executor(None, work),
    "anyio": run_sync,
    "asgiref": lambda work: sync_to_async(work)(),
    "asgiref's pool": lambda work: sync_to_async(work, thread_sensitive=False)(),
}
UNDER_SENTRY = """
import asyncio, sentry_sdk
from tests.middleware.test_threads import OFFLOADERS, check_that_the_thread_keeps_the_slot

class Discard(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        pass

{before}
sentry_sdk.init(transport=Discard, auto_enabling_integrations=False)
assert sentry_sdk.get_client().get_integration("threading")
for offload in OFFLOADERS.values():
    asyncio.run(check_that_the_thread_keeps_the_slot(offload))
"""


def busy(gate):
    return gate.status()["slots"]["busy"]


async def cancel_in_a_thread(gate, offload, go):
    begun = threading.Event()

    async def hold():
        async with gate.slot():
            await offload(lambda: (begun.set(), go.wait(30)))

    task = asyncio.create_task(hold())
    await eventually(begun.is_set)
    task.cancel()
    await asyncio.wait([task], timeout=0.1)  # From 4.17, anyio waits for the thread.
    return task


async def check_that_the_thread_keeps_the_slot(offload):
    gate, go = Gate(), threading.Event()
    try:
        task = await cancel_in_a_thread(gate, offload, go)
        await asyncio.sleep(0.05)
        assert busy(gate) == 1
    finally:
        go.set()
    await eventually(lambda: task.cancelled() and not busy(gate), timeout=10)


@pytest.mark.parametrize("name", OFFLOADERS)
async def test_a_cancelled_callers_thread_keeps_the_slot(name):
    await check_that_the_thread_keeps_the_slot(OFFLOADERS[name])


@pytest.mark.slow
@pytest.mark.parametrize("before", ["", "import nudge_scheduler; nudge_scheduler.Gate()"])
def test_the_thread_is_found_under_sentry(before):
    result = run(sys.executable, "-c", UNDER_SENTRY.format(before=before), cwd=ROOT)
    assert result.returncode == 0, result.stderr


async def test_an_idle_thread_keeps_no_slot(wrap):
    """Before anyio 4.9, an idle thread keeps the context of its last caller."""
    app = FastAPI()

    @app.get("/")
    def unavailable():
        raise HTTPException(503)

    nudge = await wrap(app)
    assert (await nudge.proxy.get("/")).status_code == 503
    await eventually(lambda: not_busy(nudge), timeout=10)


async def not_busy(nudge):
    return not (await nudge.status())["slots"]["busy"]


async def test_work_that_was_cancelled_before_it_started_keeps_no_slot():
    gate, go = Gate(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(go.wait, 30)
        with pytest.raises(TimeoutError):
            async with gate.slot(), asyncio.timeout(0.01):
                await asyncio.get_running_loop().run_in_executor(pool, int)
        await eventually(lambda: not busy(gate), timeout=10)
        go.set()


async def test_a_thread_that_never_ends_loses_its_slot_with_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(embedded, "_LEAST_THREAD_WAIT", 0.05)
    gate, go = Gate(), threading.Event()
    gate._queue.settings = gate._queue.settings.model_copy(update={"request_timeout": 0.05})
    await cancel_in_a_thread(gate, asyncio.to_thread, go)
    await eventually(lambda: not busy(gate), timeout=10)
    go.set()
    assert "a thread is still running" in caplog.text
