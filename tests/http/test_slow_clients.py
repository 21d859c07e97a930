"""A slow client is served in full and holds no slot. Only one that stalls or trickles is cut."""

import asyncio
import random

import pytest

from nudge_scheduler import NudgeMiddleware
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually

pytestmark = pytest.mark.slow

CONTENT = random.Random(0).randbytes(24_000_000)


@pytest.fixture(params=["proxy", "api", "middleware"])
async def upload(request, serve, cleanup):
    """A connection that has sent the head of a 100 kB request, and its status if all goes well."""
    if request.param == "middleware":
        app = NudgeMiddleware(ScriptedApp(), body_timeout="1s")
        cleanup.push_async_callback(app._queue.stop)
        nudge = await cleanup.enter_async_context(served(app))
    else:
        nudge = await serve(body_timeout="1s")
    head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100013\r\n\r\n"
    api = request.param == "api"
    return await nudge.connect(head + b'{"path": "/"}', api), 202 if api else 200


async def test_a_steady_upload_may_outlast_the_timeout(upload):
    connection, status = upload
    for _ in range(20):
        connection.send(b" " * 5000)
        await asyncio.sleep(0.1)
    assert await connection.status() == status


async def test_an_upload_that_trickles_is_cut(upload):
    connection, _ = upload
    answer = asyncio.create_task(connection.status())
    while not answer.done():
        connection.send(b" ")
        await asyncio.sleep(0.05)
    assert answer.result() == 408


async def read_steadily(connection):
    """Read at about 1 MB a second for three seconds, and then read the rest at once."""
    await connection.head()
    received = b""
    for _ in range(60):
        received += await connection.reader.readexactly(50_000)
        await asyncio.sleep(0.05)
    return received + await connection.reader.readexactly(len(CONTENT) - len(received))


@pytest.mark.parametrize(
    "values",
    [{}, {"bypass": "/*"}, {"max_buffered": "2MB", "request_timeout": "2s"}],
    ids=["queued", "bypassed", "no room"],
)
async def test_a_steady_download_may_outlast_the_timeouts(serve, backend, values):
    backend.handler = lambda call: call.respond(body=CONTENT)
    nudge = await serve(send_timeout="1s", **values)
    assert await read_steadily(await nudge.get("/")) == CONTENT


async def test_a_download_may_pause_between_bursts(serve, backend):
    backend.handler = lambda call: call.respond(body=CONTENT)
    connection = await (await serve(send_timeout="1s")).get("/")
    await connection.head()
    burst = await connection.reader.readexactly(8_000_000)
    await asyncio.sleep(3)
    assert burst + await connection.reader.readexactly(len(CONTENT) - len(burst)) == CONTENT


@pytest.mark.parametrize("ending", ["keep-alive", "close", "half-close", "idle"])
async def test_a_slow_reader_holds_no_slot_and_gets_every_byte(serve, backend, ending):
    backend.handler = lambda call: call.respond(body=CONTENT if call.target == "/" else b"")
    nudge = await serve(response_buffer="64KiB", idle_timeout=0.05 if ending == "idle" else 60)
    slow = await nudge.get("/", headers=["Connection: close"] * (ending == "close"))
    await slow.head()
    assert await asyncio.wait_for((await nudge.get("/next")).status(), 10) == 200
    if ending == "half-close":
        slow.writer.write_eof()
    await asyncio.sleep(0.2)
    assert await slow.reader.readexactly(len(CONTENT)) == CONTENT
    assert ending == "keep-alive" or await slow.rest() == b""


async def test_slow_readers_leave_room_for_uploads(serve, backend):
    backend.handler = lambda call: call.respond(body=CONTENT if call.method == "GET" else b"")
    nudge = await serve(slots=2, max_buffered="12MB", response_buffer="64KiB")
    await nudge.get("/")
    await eventually(lambda: nudge.scheduler.core.limits.budget.used > 8_000_000)
    await asyncio.sleep(0.2)
    assert (await nudge.proxy.post("/", content=bytes(2_000_000))).status_code == 200


@pytest.mark.parametrize("background_task_fails", [False, True])
async def test_in_the_middleware_a_slow_reader_holds_no_slot(cleanup, background_task_fails):
    async def download(scope, receive, send):
        assert scope["type"] == "http"
        length = b"content-length", b"%d" % len(CONTENT)
        await send({"type": "http.response.start", "status": 200, "headers": [length]})
        for start in range(0, len(CONTENT), 6_000_000):
            piece = CONTENT[start : start + 6_000_000]
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await send({"type": "http.response.body"})
        assert not background_task_fails

    app = NudgeMiddleware(download, mount="/_nudge", send_timeout="2s")
    cleanup.push_async_callback(app._queue.stop)
    nudge = await cleanup.enter_async_context(served(app))
    slow = await nudge.get("/")
    await eventually(lambda: app._queue.core.measurements.outcomes["ok"], timeout=10)
    assert await read_steadily(slow) == CONTENT
    await eventually(lambda: not app._queue.core.limits.budget.used)


@pytest.mark.parametrize("slots", [1, "auto"])
async def test_every_upload_is_answered_when_open_files_are_few(serve_process, backend, slots):
    shell = ["sh", "-c", 'ulimit -n 256; exec "$@"', "sh"]
    nudge = await serve_process("--backend", backend.url, f"--slots={slots}", prefix=shell)
    await nudge.api.post("/v1/pause")
    message = b"POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 300000\r\n\r\n" + bytes(300_000)

    async def status():
        connection = await nudge.connect(message)
        try:
            return await connection.status()
        finally:
            connection.close()

    uploads = asyncio.gather(*(status() for _ in range(400)))
    await nudge.status_becomes(lambda s: s["outcomes"]["unavailable"] > 100)
    waiting = await nudge.depth()
    await nudge.api.post("/v1/resume")
    statuses = await uploads
    assert (set(statuses), statuses.count(200) >= waiting > 10) == ({200, 503}, True)
    assert "could not be" not in nudge.child.output
