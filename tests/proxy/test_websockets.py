import asyncio
import contextlib
import logging
import random

import pytest
import websockets

from nudge_scheduler.proxy import handshakes
from tests.support.client import eventually
from tests.support.tls import over_tls_too

HANDSHAKE = (
    b"GET %b HTTP/1.1\r\nHost: h\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)
SWITCH = b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"


@pytest.fixture(autouse=True)
def wait_for_a_slow_probe(monkeypatch):
    """Otherwise a busy machine could send the handshakes that wait for a probe to the queue."""
    monkeypatch.setattr(handshakes, "_WAIT_FOR_PROBE", 60)


@pytest.fixture
async def echo(cleanup, authority):
    """A real WebSocket server, whose /hold is plain HTTP and never answers. Returns its URL."""
    over = asyncio.Event()

    async def converse(socket):
        if socket.request.path == "/deaf":
            await over.wait()
        with contextlib.suppress(websockets.ConnectionClosed):
            async for message in socket:
                await socket.send(message)

    async def screen(socket, request):
        if request.path == "/hold":
            await over.wait()
        return (
            None
            if "Upgrade" in request.headers and request.path != "/no"
            else socket.respond(403, "no")
        )

    server = await websockets.serve(
        converse,
        "127.0.0.1",
        0,
        ssl=authority and authority.server,
        process_request=screen,
        max_size=None,
        close_timeout=0.1,
        logger=logging.Logger("quiet", 99),
    )
    await cleanup.enter_async_context(server)
    cleanup.callback(over.set)
    return f"{'https' if authority else 'http'}://localhost:{server.sockets[0].getsockname()[1]}"


def connect(nudge, path):
    url = nudge.proxy_url.replace("http", "ws") + path
    return websockets.connect(url, proxy=None, max_size=None, compression=None)


@pytest.mark.slow
@over_tls_too
async def test_websockets_pass_a_full_queue_both_ways_and_take_no_slot(echo, serve, store):
    nudge = await serve(backend=echo, max_queue=0, store=store)
    await nudge.get("/hold")
    await nudge.status_becomes(lambda status: status["running"])
    sockets = await asyncio.gather(*(connect(nudge, f"/room/{n % 2 * 'a'}b") for n in range(20)))
    for message in ("text", random.Random(1).randbytes(5_000_000)):
        await sockets[0].send(message)
        assert await sockets[0].recv() == message
    metrics = await nudge.metrics()
    assert (metrics["nudge_bypassed_open{websocket}"], metrics["nudge_slots_busy"]) == (20, 1)
    assert metrics["nudge_requests_total{ok}"] == 0
    await asyncio.gather(*(socket.close() for socket in sockets))
    assert {socket.close_code for socket in sockets} == {1000}
    await nudge.status_becomes(lambda status: not status["bypassed"]["websockets"])


async def test_a_rejected_upgrade_is_an_ordinary_response(echo, serve):
    with pytest.raises(websockets.InvalidStatus) as refusal:
        await connect(await serve(backend=echo), "/no")
    assert (refusal.value.response.status_code, refusal.value.response.body) == (403, b"no")


async def test_bytes_that_come_with_either_head_are_kept(serve, cleanup):
    async def converse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(SWITCH + b"first ")
        writer.write(await reader.readexactly(5))
        writer.close()

    raw = await cleanup.enter_async_context(await asyncio.start_server(converse, "127.0.0.1", 0))
    nudge = await serve(backend=f"http://127.0.0.1:{raw.sockets[0].getsockname()[1]}")
    connection = await nudge.connect(HANDSHAKE % b"/" + b"early")
    assert (await connection.status(), await connection.rest()) == (101, b"first early")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/deaf", "/echo"])
async def test_a_side_that_does_not_read_makes_the_other_wait(echo, serve, path):
    nudge = await serve(backend=echo)
    connection = await nudge.connect(HANDSHAKE % path.encode())
    assert await connection.status() == 101
    frame, sent = b"\x82\xfe\xff\xff\0\0\0\0" + bytes(0xFFFF), 0
    with pytest.raises(TimeoutError):
        while (sent := sent + len(frame)) < 200_000_000:
            connection.send(frame)
            await asyncio.wait_for(connection.writer.drain(), 1)
    assert nudge.scheduler.core.limits.budget.used < 1_000_000


@pytest.mark.slow
async def test_draining_closes_websockets(echo, serve_process):
    nudge = await serve_process("--backend", echo, "--drain-timeout=1h")
    async with connect(nudge, "/") as socket:
        for size in (1, 200, 70_000):
            await socket.send(bytes(size))
            await socket.recv()
        nudge.process.terminate()
        await socket.wait_closed()
    assert socket.close_code == 1001
    assert await asyncio.to_thread(nudge.process.wait, 30) == 0


@pytest.mark.parametrize("leaving", [False, True])
async def test_a_backend_that_ignores_the_header_keeps_its_limit(serve, backend, leaving):
    nudge = await serve()
    first = await nudge.connect(HANDSHAKE % b"/hold/a")
    probe = await backend.held()
    if leaving:
        first.close()
    connections = [await nudge.connect(HANDSHAKE % path) for path in (b"/hold/a", b"/hold/b")]
    connections.append(await nudge.enqueue("/hold/plain"))
    probe.respond()
    holder = await backend.held()
    await nudge.depth_becomes(2)
    connections.append(
        await nudge.connect(HANDSHAKE % b"/hold/c" + b"GET /smuggled HTTP/1.1\r\n\r\n")
    )
    await nudge.depth_becomes(3)
    holder.respond()
    for _ in range(3):
        (await backend.held()).respond()
    assert [await connection.status() for connection in connections] == [200] * 4
    assert (backend.peak, len(backend.calls)) == (1, 5)


async def test_a_handshake_that_had_to_wait_gives_its_slot_back_as_it_opens(serve, backend):
    nudge = await serve()
    assert await (await nudge.connect(HANDSHAKE % b"/ignored")).status() == 200
    connection = await nudge.connect(HANDSHAKE % b"/hold")
    call = await backend.held()
    assert (await nudge.status())["running"]
    call.send(SWITCH)
    assert await connection.status() == 101
    assert (await nudge.proxy.get("/")).status_code == 200
    connection.close()
    await eventually(call.disconnected.is_set)


@pytest.mark.parametrize(
    "spoil",
    [
        (b"GET", b"POST"),
        (b"Sec-WebSocket-Key", b"X"),
        (b"Host: h", b"Host: h\r\nContent-Length: 2"),
    ],
)
async def test_anything_less_than_a_handshake_is_an_ordinary_request(serve, backend, spoil):
    nudge = await serve()
    await nudge.get("/hold")
    holder = await backend.held()
    connection = await nudge.connect((HANDSHAKE % b"/").replace(*spoil) + b"\r\n")
    await nudge.depth_becomes(1)
    holder.respond()
    assert await connection.status() == 200
    assert "upgrade" not in backend.calls[1].headers


async def test_draining_tells_the_backend_that_the_client_is_going_away(serve, cleanup):
    codes = []

    async def converse(socket):
        with contextlib.suppress(websockets.ConnectionClosed):
            async for message in socket:
                await socket.send(message)
        codes.append(socket.close_code)

    server = await cleanup.enter_async_context(websockets.serve(converse, "127.0.0.1", 0))
    nudge = await serve(backend=f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
    async with connect(nudge, "/") as socket:
        for size in (1, 200, 70_000):
            await socket.send(random.Random(size).randbytes(size))
            await socket.recv()
        await nudge.scheduler.drain()
    assert await eventually(lambda: codes) == [1001]
