"""Each slot is released exactly once, and only when the backend is really free."""

import asyncio

import pytest

from tests.support.client import eventually
from tests.support.clock import FakeClock

STREAM = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n"


async def start(nudge, kind):
    """Starts a held request or job. Returns a function that abandons it."""
    if kind == "job":
        job = await nudge.submit("/hold")
        return lambda: nudge.api.delete(f"/v1/jobs/{job}")
    connection = await nudge.get("/hold")

    async def leave():
        connections = nudge.scheduler._proxy_port.connections
        before = len(connections)
        connection.close()
        await eventually(lambda: len(connections) < before)

    return leave


async def test_a_slow_uploader_holds_no_slot(serve, backend):
    nudge = await serve()
    slow = await nudge.connect(b"POST /slow HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\nha")
    assert (await nudge.proxy.get("/quick")).status_code == 200
    slow.send(b"lf")
    assert await slow.status() == 200
    assert backend.targets == ["/quick", "/slow"]


async def test_a_slow_reader_is_buffered_for(serve, backend):
    nudge = await serve(response_buffer="32MiB")
    backend.handler = lambda call: call.respond(body=bytes(20_000_000))
    slow = await nudge.get("/")
    await nudge.status_becomes(lambda s: s["outcomes"]["ok"] == 1 and s["slots"]["busy"] == 0)
    await slow.head()
    assert await slow.reader.readexactly(20_000_000) == bytes(20_000_000)


@pytest.mark.slow
async def test_past_the_cap_a_stalled_reader_is_timed_out(serve, backend):
    nudge = await serve(response_buffer="1GiB", max_buffered="64KiB", send_timeout="200ms")
    await nudge.get("/hold")
    call = await backend.held()
    call.respond(body=bytes(60_000_000))
    assert (await nudge.proxy.get("/next")).status_code == 200
    assert (await nudge.metrics())["nudge_requests_total{cancelled}"] == 1


@pytest.mark.parametrize("size", [0, 2_000_000])
async def test_a_client_that_leaves_while_waiting_never_reaches_the_backend(serve, backend, size):
    nudge = await serve()
    await nudge.get("/hold")
    holder = await backend.held()
    head = b"POST /never HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n" % size
    connection = await nudge.connect(head + bytes(size))
    await nudge.depth_becomes(1)
    connection.writer.close()
    await nudge.depth_becomes(0)
    holder.respond()
    await nudge.proxy.get("/next")
    assert backend.targets == ["/hold", "/next"]


@pytest.mark.parametrize("kind", ["request", "job"])
async def test_leaving_during_service_keeps_the_slot_until_the_backend_responds(
    serve, backend, kind
):
    nudge = await serve()
    leave = await start(nudge, kind)
    call = await backend.held()
    await leave()
    waiting = await nudge.enqueue("/next")
    assert not call.disconnected.is_set()
    call.send(STREAM)
    assert await waiting.status() == 200
    await call.disconnected.wait()
    assert (await nudge.metrics())["nudge_requests_total{cancelled}"] == 1


@pytest.mark.parametrize("kind", ["request", "job"])
@pytest.mark.parametrize("why", ["streaming", "setting"])
async def test_leaving_disconnects_at_once(serve, backend, kind, why):
    nudge = await serve(close_abandoned=why == "setting")
    leave = await start(nudge, kind)
    call = await backend.held()
    if why == "streaming":
        call.send(STREAM)
        await eventually(
            lambda: all(t.record.status for t in nudge.scheduler.core.dispatcher.running)
        )
    await leave()
    await call.disconnected.wait()
    assert (await nudge.proxy.get("/next")).status_code == 200


@pytest.mark.parametrize("iterations", range(5))
async def test_leaving_at_the_very_moment_of_the_grant(serve, backend, iterations):
    nudge = await serve()
    await nudge.get("/hold")
    holder = await backend.held()
    leaver, stayer = await nudge.enqueue("/leaver"), await nudge.enqueue("/stayer")
    holder.respond(connection="close")
    for _ in range(iterations):
        await asyncio.sleep(0)
    leaver.close()
    assert await stayer.status() == 200
    assert backend.peak == 1
    assert (await nudge.status())["slots"]["busy"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["reads it all", "half-closes and stalls"])
async def test_a_buffered_response_gives_its_budget_back(serve, backend, ending):
    nudge = await serve(response_buffer="32MiB", send_timeout="1h")
    backend.handler = lambda call: call.respond(body=bytes(20_000_000))
    connection, budget = await nudge.get("/"), nudge.scheduler.core.limits.budget
    await nudge.status_becomes(lambda status: status["outcomes"]["ok"])
    assert budget.used > 1_000_000
    if ending == "reads it all":
        await connection.reader.readexactly(20_000_000)
    else:
        connection.writer.write_eof()
        nudge.scheduler.core.limits.send_timeout = 0.5
    await eventually(lambda: budget.used == 0)


@pytest.mark.slow
async def test_a_steady_reader_that_holds_no_slot_may_outlast_the_send_timeout(
    serve, backend, monkeypatch
):
    clock = FakeClock()
    monkeypatch.setattr("nudge_scheduler.http.server.outbox.monotonic", clock.now)
    nudge = await serve(response_buffer="32MiB", send_timeout="1s")
    backend.handler = lambda call: call.respond(body=bytes(30_000_000))
    connection = await nudge.connect(b"GET / HTTP/1.0\r\n\r\n")
    await connection.head()
    for _ in range(30):
        assert len(await connection.reader.readexactly(1_000_000)) == 1_000_000
        clock.advance(0.06)
        await asyncio.sleep(0.06)  # The outbox polls for progress on a real timer.


@pytest.mark.slow
async def test_a_pipelined_request_waits_for_a_reader_that_has_just_fallen_behind(serve, backend):
    nudge = await serve(response_buffer=1_000_000)
    connection, call = await nudge.get("/hold"), await backend.held()
    [server_side] = nudge.scheduler._proxy_port.connections
    chunk = b"%x\r\n%b\r\n" % (30_000, bytes(30_000))
    call.send(STREAM)
    await connection.until(b"one")
    while (outbox := server_side._outbox).backlog < 1_000_000 - len(chunk) - 100:
        relayed = outbox._written + 30_000
        call.send(chunk)
        await eventually(lambda relayed=relayed: outbox._written >= relayed)
    call.send(2 * chunk + b"0\r\n\r\n")  # in the same event-loop iteration as the next request
    connection.send(b"GET /second HTTP/1.1\r\nHost: h\r\n\r\n")
    await nudge.status_becomes(lambda status: status["outcomes"]["ok"])
    await nudge.proxy.get("/other")
    assert backend.targets == ["/hold", "/other"]


async def test_a_cancelled_job_is_not_resent_after_a_stale_connection(serve, backend):
    nudge = await serve()
    await nudge.proxy.get("/first")
    job = await nudge.submit("/hold", method="DELETE")
    call = await backend.held()
    await nudge.api.delete(f"/v1/jobs/{job}")
    call.close()
    await nudge.proxy.get("/next")
    assert backend.targets == ["/first", "/hold", "/next"]


async def test_a_health_check_takes_a_slot(serve, backend):
    nudge = await serve(health_path="/hold", health_interval="20ms")
    probe = await backend.held()
    waiting = await nudge.enqueue("/")
    probe.respond()
    assert await waiting.status() == 200
    assert backend.peak == 1
