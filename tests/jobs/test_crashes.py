"""Jobs that kill the scheduler's process, and the jobs around them."""

import asyncio

import httpx
import pytest

from tests.support.client import eventually

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("order", [("/fatal", "/beside"), ("/beside", "/fatal")])
async def test_only_the_job_that_kills_the_process_fails(
    serve_process, durable_store, backend, order
):
    """The job beside it is slow, so it is cut off whenever the two run together."""
    flags = f"--backend={backend.url}", f"--store={durable_store}", "--slots=2", "--lease=2s"
    nudge = await serve_process(*flags)
    backend.handler = lambda call: None
    jobs = {path: await nudge.submit(path) for path in (*order, "/behind")}

    async def both_stored_as_running():
        return len((await nudge.api.get("/v1/jobs?state=running")).json()["jobs"]) == 2

    await eventually(both_stored_as_running)
    nudge.process.kill()
    nudge.process.wait()
    started = asyncio.Event()

    async def handle(call):
        await started.wait()
        process = nudge.process
        if call.target == "/fatal":
            process.kill()
            return
        await asyncio.sleep(1)
        if process.poll() is None:
            call.respond()

    async def stopped_or_done():
        if nudge.process.poll() is not None:
            return "died"
        try:
            shown = (await nudge.api.get("/v1/jobs")).json()["jobs"]
        except httpx.TransportError:
            return None
        return all(job["finished_at"] for job in shown) and "done"

    handlers = []
    backend.handler = lambda call: handlers.append(asyncio.create_task(handle(call)))
    for _ in range(4):
        started.clear()
        nudge = await serve_process(*flags)
        started.set()
        if await eventually(stopped_or_done) == "done":
            break
    await asyncio.gather(*handlers)
    assert nudge.process.poll() is None, "the job is still killing the process"
    shown = {path: await nudge.job(job) for path, job in jobs.items()}
    states = {path: job["state"] for path, job in shown.items()}
    assert states == {"/fatal": "failed", "/beside": "succeeded", "/behind": "succeeded"}
    assert "process died during 4 attempts" in shown["/fatal"]["error"]
    sent = [call.headers["x-nudge-attempt"] for call in backend.calls if call.target == "/fatal"]
    assert sent == ["1", "2", "3", "4"]


async def test_an_orderly_stop_is_no_crash(serve, durable_store, backend):
    nudge = await serve(store=durable_store)
    job = await nudge.submit("/hold")
    for _ in range(5):
        await backend.held()
        await nudge.stop()
        nudge = await serve(store=durable_store)
    (await backend.held()).respond()
    assert (await nudge.ended(job))["state"] == "succeeded"


async def test_an_unreachable_backend_costs_an_adopted_job_no_attempt(
    serve, durable_store, backend
):
    nudge = await serve(store=durable_store)
    await nudge.api.post("/v1/pause")
    job = await nudge.submit("/")
    await nudge.stop()
    nudge = await serve(store=durable_store)
    await nudge.depth_becomes(1)
    await backend.stop()
    await nudge.api.post("/v1/resume")
    await nudge.status_becomes(lambda status: not status["backends"][0]["healthy"])
    await backend.start()
    shown = await nudge.ended(job)
    assert (shown["state"], shown["attempts"]) == ("succeeded", 1)
    assert [call.headers["x-nudge-attempt"] for call in backend.calls] == ["1"]
