import asyncio
import signal
from dataclasses import replace

import pytest

from tests.support.client import eventually

EVENTS = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.mark.slow
async def test_a_bypassed_stream_has_no_timeout_but_a_bound(serve, backend):
    nudge = await serve(bypass=["/events", "/hold"], request_timeout="300ms", stall_timeout="50ms")
    core, respond = nudge.scheduler.core, backend.handler
    core.bypass.bound = 1
    core.dispatcher.limits = replace(core.dispatcher.limits, request_timeout=60)
    backend.handler = lambda call: call.send(EVENTS) if call.target == "/events" else respond(call)

    async def open_stream():
        """On a busy machine, the timeout may pass before the response has begun."""
        connection = await nudge.get("/events")
        return await connection.status() == 200 and connection

    connection = await eventually(open_stream)
    call = backend.calls[-1]
    await asyncio.sleep(0.7)
    call.send(b"4\r\nlate\r\n")
    await connection.until(b"late")
    assert [(await nudge.proxy.get(path)).status_code for path in ("/hold", "/")] == [503, 200]
    connection.close()
    await call.disconnected.wait()
    assert await (await nudge.get("/hold")).status() == 504
    metrics = await nudge.metrics()
    assert metrics["nudge_bypassed_total{unavailable}"] == 1
    assert metrics["nudge_bypassed_open{request}"] == 0


async def test_a_bypassed_request_finds_a_healthy_backend_or_waits_for_one(serve, backends):
    down, up = await backends(), await backends()
    await down.stop(), await up.stop()
    nudge = await serve(backend=[down.url, up.url], bypass="/*")
    connection = await nudge.get("/")
    await nudge.status_becomes(lambda status: not status["slots"]["total"])
    await up.start()
    assert await connection.status() == 200


async def test_bypassed_requests_do_not_open_the_circuit_breaker(serve, backend):
    backend.handler = lambda call: call.respond(503)
    nudge = await serve(bypass="/*")
    for n in range(10):
        await nudge.proxy.get(f"/{n}")
    assert not (await nudge.status())["queue"]["held"]


@pytest.mark.slow
async def test_a_bypass_is_reloaded_and_a_drain_does_not_wait_for_an_event_stream(
    serve_process, backend, tmp_path
):
    (config := tmp_path / "nudge.toml").write_text("")
    nudge = await serve_process("--backend", backend.url, "--config", config, "--drain-timeout=1h")
    config.write_text('bypass = ["GET /hold"]')
    nudge.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "reloaded: --bypass" in nudge.child.output)
    connection = await nudge.get("/hold")
    (await backend.held()).send(EVENTS)
    await connection.head()
    assert (await nudge.status())["slots"]["busy"] == 0
    nudge.process.terminate()
    assert await asyncio.to_thread(nudge.process.wait, 30) == 0
