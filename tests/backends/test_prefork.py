"""A pre-fork server gives a connection to one of its processes, for as long as it stays open."""

import asyncio
from collections import Counter
from time import monotonic

import pytest

from nudge_scheduler.http.client import origin
from tests.support.client import eventually


@pytest.mark.slow
async def test_connections_that_share_one_process_are_spread_again(serve, backend):
    """The first two connections land on one process, and each later one on the least busy."""
    nudge = await serve(slots=2)
    process_of, busy, served = {}, Counter(a=0, b=0), Counter()

    def respond(call):
        process = process_of.setdefault(
            call.writer, "a" if len(process_of) < 2 else min(busy, key=busy.get)
        )
        busy[process] += 1
        served[process] += 1
        asyncio.get_running_loop().call_later(0.05, finish, call, process)

    def finish(call, process):
        busy[process] -= 1
        call.respond()

    backend.handler = respond
    await asyncio.gather(*(nudge.proxy.post("/") for _ in range(40)))
    assert served["b"] >= 10


async def test_one_request_at_a_time_keeps_its_connection(serve, backend, monkeypatch):
    monkeypatch.setattr(origin, "IDLE_TIMEOUT", 3600)
    nudge = await serve(slots=2)
    backend.handler = lambda call: asyncio.get_running_loop().call_later(0.02, call.respond)
    for _ in range(20):
        await nudge.proxy.get("/")
    assert len({call.writer for call in backend.calls}) == 1


@pytest.mark.slow
async def test_quick_requests_still_reuse_their_connections(serve, backend, monkeypatch):
    # Connections are replaced at a rate in time, so each request is made to take a millisecond.
    began = monotonic()
    monkeypatch.setattr(origin, "monotonic", lambda: began + len(backend.calls) / 1000)
    nudge = await serve(slots=4)
    for _ in range(4):
        connections = [await nudge.get("/") for _ in range(100)]
        assert {await connection.status() for connection in connections} == {200}
    await eventually(lambda: len(backend.calls) == 400)
    assert len({call.writer for call in backend.calls}) < 100


@pytest.mark.parametrize("rate", [1000, 10_000])
def test_few_connections_are_replaced_however_high_the_rate(rate):
    busy = origin.Origin("http://127.0.0.1:1")
    busy._open, busy._connect_time = {object(), object()}, 1e-5
    assert 15 <= sum(busy._rebalance(n / rate) for n in range(rate)) <= 20
