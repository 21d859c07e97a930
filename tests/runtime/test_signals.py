import asyncio
import os
import signal

import pytest

from nudge_scheduler.children import NUDGE
from tests.support.client import eventually

pytestmark = pytest.mark.slow


async def exit_status(nudge):
    return await asyncio.to_thread(nudge.process.wait, 30)


async def test_sigterm_serves_on_then_drains_and_leaves_jobs_stored(serve_process, backend):
    nudge = await serve_process("--backend", backend.url, "--drain-delay=2s")
    first = await nudge.get("/hold")
    holder = await backend.held()
    job = await nudge.submit("/job")
    nudge.process.terminate()
    await nudge.status_becomes(lambda status: status["stopping"])
    assert (await nudge.api.get("/readyz")).status_code == 503
    assert (await nudge.api.get("/healthz")).status_code == 200
    late = await nudge.enqueue("/late")

    await nudge.depth_becomes(1)  # the job has stepped out of the queue
    assert (await nudge.api.post("/v1/jobs", json={"path": "/"})).status_code == 503
    holder.respond()
    assert await first.status() == 200
    assert b"Connection: close" in await late.head()
    assert await exit_status(nudge) == 0
    assert backend.targets == ["/hold", "/late"]

    nudge = await serve_process("--backend", backend.url)
    assert (await nudge.ended(job))["state"] == "succeeded"


async def test_past_the_drain_deadline_requests_are_told_and_a_job_runs_again(
    serve_process, backend
):
    nudge = await serve_process("--backend", backend.url, "--slots=2", "--drain-timeout=100ms")
    job, running = await nudge.submit("/hold"), await nudge.get("/hold")
    await backend.held(), await backend.held()
    waiting = await nudge.enqueue("/never")
    nudge.process.terminate()
    assert [await running.status(), await waiting.status()] == [503, 503]
    assert await exit_status(nudge) == 0

    nudge = await serve_process("--backend", backend.url)
    (await backend.held()).respond()
    assert (await nudge.ended(job))["state"] == "succeeded"
    assert "/never" not in backend.targets


async def test_sighup_reloads_with_nothing_dropped_and_rejects_a_bad_file(
    serve_process, backends, tmp_path
):
    old, new = await backends(), await backends()
    config = tmp_path / "nudge.toml"
    config.write_text(f'backend = "{old.url}"')
    nudge = await serve_process("--config", config)
    running = await nudge.get("/hold")
    holder = await old.held()
    waiting = [await nudge.enqueue("/hold") for _ in range(3)]

    config.write_text(f'backend = "{new.url}"\nslots = 0')
    nudge.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "reload refused" in nudge.child.output)
    assert (await nudge.status())["backends"][0]["url"] == old.url

    config.write_text(f'backend = "{new.url}"\nslots = 2\npolicy = "fcfs"\nmax_body = 5')
    nudge.process.send_signal(signal.SIGHUP)
    for call in [await new.held(), await new.held(), holder]:
        call.respond()
    (await new.held()).respond()
    assert [await connection.status() for connection in (running, *waiting)] == [200] * 4
    assert (len(old.calls), new.peak, (await nudge.status())["policy"]) == (1, 2, "fcfs")
    assert "wait for a restart: --max-body" in nudge.child.output


async def test_without_an_app_a_reload_of_the_code_is_refused(serve_process, backend):
    nudge = await serve_process("--backend", backend.url)
    nudge.process.send_signal(signal.SIGUSR2)
    await eventually(lambda: "SIGUSR2 is ignored" in nudge.child.output)
    refused = await nudge.api.post("/v1/workers/reload")
    assert (refused.status_code, "without --app" in refused.json()["detail"]) == (409, True)


async def test_the_log_tells_of_settings_that_have_no_effect(serve_process, backend, tmp_path):
    config = tmp_path / "nudge.toml"
    config.write_text("slots = 8\nmax_queue = 8\nlease = 8")
    flags = "--config", config, "--backend", backend.url, "--slots=2"
    nudge = await serve_process(*flags, prefix=["env", "NUDGE_MAX_QUEUE=2", "NUDGE_POLCY=boost"])
    assert "did you mean 'NUDGE_POLICY'" in nudge.child.output
    nudge.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "the file says: --slots, NUDGE_MAX_QUEUE\n" in nudge.child.output)


async def test_a_reload_asked_for_during_start_up_waits_until_it_is_ready(
    children, backend, tmp_path
):
    config = tmp_path / "nudge.toml"
    os.mkfifo(config)  # Start-up blocks until the test writes to this.
    ports = "--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0"
    nudge = children(*NUDGE, "serve", *ports, "--store=:memory:", "--config", config)
    with config.open("w") as first:
        config.unlink()
        config.write_text(f'backend = "{backend.url}"\nslots = 2')
        nudge.process.send_signal(signal.SIGHUP)
        first.write(f'backend = "{backend.url}"')
    await asyncio.to_thread(nudge.expect, "(?s)is ready.*reloaded: --slots")
