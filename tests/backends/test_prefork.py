"""A pre-fork server gives a connection to one of its processes, for as long as it stays open."""

import asyncio
from collections import Counter, deque
from time import monotonic

import pytest

from nudge_scheduler.http.client import origin
from nudge_scheduler.http.client.origin import Origin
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
async def test_pages_do_not_follow_a_report_into_its_blocked_process(serve, backend, monkeypatch):
    """Every connection is on one process, until that is blocked and the other has to accept."""
    monkeypatch.setattr(origin, "IDLE_TIMEOUT", 3600)
    nudge = await serve(slots=4)
    warming = [asyncio.create_task(nudge.proxy.get("/hold")) for _ in range(3)]
    await eventually(lambda: len(backend.calls) == 3)
    for call in backend.calls:
        call.respond()
    await asyncio.gather(*warming)
    on_the_blocked_one = {call.writer for call in backend.calls}
    await nudge.get("/hold")
    await eventually(lambda: len(backend.calls) == 4)
    monkeypatch.setattr(origin, "monotonic", lambda: monotonic() + 30)
    assert (await nudge.proxy.get("/page")).status_code == 200
    assert backend.calls[-1].writer not in on_the_blocked_one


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


class Pool:
    """Takes real connections from an origin, on a clock that the test moves."""

    def __init__(self, url):
        self.origin, self.opened = Origin(url), []
        self.now, self.step, self.connect_time = 0, 1e-9, 1e-4

    def read_clock(self):
        self.now += self.step
        return self.now

    async def take(self):
        if not (connection := self.origin.take(repeatable=True)):
            self.step = self.connect_time / 2  # Connecting spans two readings.
            self.opened.append(connection := await self.origin.connect())
            self.step = 1e-9
        return connection

    async def use(self):
        self.origin.give_back(connection := await self.take())
        return connection


@pytest.fixture
async def pool(backend, monkeypatch):
    pool = Pool(backend.url)
    monkeypatch.setattr(origin, "IDLE_TIMEOUT", 3600)
    for module in ("origin", "connection"):
        monkeypatch.setattr(f"nudge_scheduler.http.client.{module}.monotonic", pool.read_clock)
    yield pool
    for each in pool.opened:
        each.close()


async def test_a_lasting_request_is_avoided_by_one_new_connection(pool):
    first, second = await pool.take(), await pool.take()
    pool.origin.give_back(first)
    pool.origin.give_back(second)
    assert await pool.take() is second
    pool.now += 0.001
    assert await pool.use() is first
    pool.now += 0.1
    clear = await pool.use()
    assert clear is not first and first.transport.is_closing()
    pool.now += 10
    assert await pool.use() is clear


@pytest.mark.parametrize(("connect_time", "a_second"), [(1e-5, 200), (1e-3, 50)])
async def test_few_connections_are_replaced_however_high_the_rate(pool, connect_time, a_second):
    pool.connect_time = connect_time
    running = deque([await pool.take() for _ in range(64)])
    began = pool.now
    while pool.now < began + 1:
        pool.now += 0.001
        pool.origin.give_back(running.popleft())
        running.append(await pool.take())
    assert 0.8 * a_second < len(pool.opened) - 64 < 1.15 * a_second
