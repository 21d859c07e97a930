"""Measures requests that take no slot: they should neither wait nor slow the queue down."""

import contextlib
import socket
from collections.abc import Iterator
from functools import partial
from urllib.parse import urlsplit

from loadgen.bench.overheads import Sample, alternate, gap, open_request, status_when, time_of_one
from loadgen.bench.rig import RequestsFailed, Rig

_DEPTH, _SOCKETS = 5000, 2000
_HANDSHAKE = (
    b"GET /socket HTTP/1.1\r\nHost: bench\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)


def bypass(rig: Rig, seed: int) -> Iterator[Sample]:
    backend = rig.backend(8)
    full, empty = (rig.nudge(backend, 1, "--bypass=/health", f"--max-queue={_DEPTH}") for _ in "ab")
    with contextlib.ExitStack() as connections:
        for _ in range(1 + _DEPTH):
            connections.enter_context(open_request(full, "/?work=100"))
        status_when(full, lambda status: status["queue"]["depth"] == _DEPTH)
        times = alternate(partial(time_of_one, full.url), partial(time_of_one, empty.url))
    yield Sample("a bypassed request with a full queue, to an empty one", "µs", *times)


def websockets(rig: Rig, seed: int) -> Iterator[Sample]:
    backend = rig.backend()
    crowded, bare = rig.nudge(backend), rig.nudge(backend)
    address, before = ("127.0.0.1", urlsplit(crowded.url).port), crowded.resident_bytes()
    with contextlib.ExitStack() as connections:
        for _ in range(_SOCKETS):
            connection = connections.enter_context(socket.create_connection(address))
            connection.sendall(_HANDSHAKE)
            if b" 101 " not in (response := connection.recv(4096)):
                raise RequestsFailed(response)
        each = (crowded.resident_bytes() - before) / _SOCKETS / 1024
        gaps = alternate(*(partial(gap, rig, backend, proxy) for proxy in (crowded, bare)))
    yield Sample("memory for each of 2,000 idle WebSockets", "KiB", each)
    yield Sample("handoff gap with 2,000 idle WebSockets, to without", "µs", *gaps)
