"""Steps in the wall clock. To the scheduler, a suspend looks the same as a step forward."""

import asyncio
import sys
import time

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def step_clock(monkeypatch):
    """Moves the wall clock that the job modules read."""
    steps = []
    for name, module in list(sys.modules.items()):
        if name.startswith("nudge_scheduler.jobs.") and getattr(module, "time", None) is time.time:
            monkeypatch.setattr(module, "time", lambda: time.time() + sum(steps))
    return steps.append


async def test_a_step_forward_brings_starts_retries_and_deadlines(
    serve, store, backend, step_clock
):
    nudge = await serve(store=store)
    retried = await nudge.submit("/hold")
    (await backend.held()).respond(429, retry_after=1800)
    await nudge.job_becomes(retried, "queued")
    due, not_due = await nudge.submit("/due", delay="1h"), await nudge.submit("/no", delay="3h")
    missed = await nudge.submit("/missed", delay="1h", deadline="90m")
    overdue = await nudge.submit("/hold-on", deadline="90m")
    running = await backend.held()
    step_clock(7200)
    await nudge.job_becomes(overdue, "expired")
    running.respond()
    (await backend.held()).respond()
    states = [(await nudge.ended(job))["state"] for job in (retried, due, missed)]
    assert states == ["succeeded", "succeeded", "expired"]
    assert (await nudge.job(not_due))["state"] == "queued"
    assert sorted(backend.targets) == ["/due", "/hold", "/hold", "/hold-on"]


async def test_a_step_back_starts_no_job_early(serve, store, backend, step_clock):
    nudge = await serve(store=store)
    job = await nudge.submit("/", delay=2)
    step_clock(-3600)
    await asyncio.sleep(2.2)
    assert backend.targets == []
    step_clock(3600)
    assert (await nudge.ended(job))["state"] == "succeeded"
