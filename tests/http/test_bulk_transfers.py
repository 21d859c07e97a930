import asyncio
import contextlib
import random
import socket
import sys

import pytest

from nudge_scheduler.http.client import connection
from nudge_scheduler.http.splice import splice

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has splice.")
CONTENT = random.Random(0).randbytes(100_000)


@pytest.fixture
def sockets():
    """A backend and a client, and the scheduler's end of each one's connection."""
    with contextlib.ExitStack() as stack:
        ends = [stack.enter_context(end) for _ in range(2) for end in socket.socketpair()]
        for end in ends:
            end.setblocking(False)
        ends[0].sendall(CONTENT)
        yield ends


def test_no_more_than_was_asked_for_is_moved(sockets):
    _, source, target, client = sockets
    assert splice(source.fileno(), target.fileno(), 60_000) == (60_000, b"")
    assert (client.recv(1 << 20), source.recv(1 << 20)) == (CONTENT[:60_000], CONTENT[60_000:])
    assert splice(source.fileno(), target.fileno(), 60_000) == (0, b"")


@pytest.mark.parametrize("client_is", ["full", "gone"])
def test_what_the_client_does_not_take_is_returned(sockets, client_is):
    _, source, target, client = sockets
    with contextlib.suppress(BlockingIOError):
        while target.send(bytes(1000)):
            pass
    if client_is == "gone":
        client.close()
    assert splice(source.fileno(), target.fileno(), 1 << 20) == (0, CONTENT)


async def test_a_rush_of_small_pieces_is_read_in_batches_and_arrives_whole(
    serve, backend, monkeypatch
):
    monkeypatch.setattr(connection, "_QUICK_SUCCESSION", 60)
    monkeypatch.setattr(connection, "_READ_INTERVAL", 0.05)
    nudge = await serve()
    for _ in range(2):  # The second request uses the same connection.
        client, call = await nudge.get("/hold"), await backend.held()
        call.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for _ in range(200):
            call.send(b"1\r\nx\r\n")
            await asyncio.sleep(0.001)
        call.send(b"0\r\n\r\n")
        await client.head()
        body = await client.until(b"\r\n0\r\n\r\n")
        assert body.count(b"x") == 200
        assert body.count(b"x\r\n") < 150
