"""A broken view, a throttled client and a standby, on real sockets."""

import asyncio

import pytest

from nudge_scheduler.http.client.origin import Origin
from tests.support.client import eventually

pytestmark = pytest.mark.slow

BROKEN_VIEW = """
import os

def app(environ, start_response):
    broken = environ["PATH_INFO"] == "/broken"
    start_response("500 Internal Server Error" if broken else "200 OK", [])
    return [str(os.getpid()).encode()]
"""


async def in_service(nudge):
    return [backend["healthy"] for backend in (await nudge.status())["backends"]]


async def test_a_broken_view_ejects_no_worker(serve_process, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "views.py").write_text(BROKEN_VIEW)
    nudge = await serve_process("--app=views:app", "--workers=3")
    await nudge.status_becomes(lambda status: all(b["healthy"] for b in status["backends"]))
    for _ in range(20):
        assert (await nudge.proxy.get("/broken")).status_code == 500
        # A worker that waits for a core after its response counts as blocked for that moment.
        troubles = {backend["trouble"] for backend in (await nudge.status())["backends"]}
        assert troubles <= {None, "is blocked in a background task"}
    served = set()

    async def each_has_served():
        served.add((await nudge.proxy.get("/")).text)
        return len(served) == 3

    await eventually(each_has_served)
    assert "is out" not in nudge.child.output


@pytest.mark.parametrize("size", [1, 2])
async def test_a_throttled_client_ejects_nothing_and_holds_nobody(serve, backends, store, size):
    def throttle(call):
        call.respond(429, retry_after=59) if "x-api-key" in call.headers else call.respond()

    pool = [await backends() for _ in range(size)]
    for backend in pool:
        backend.handler = throttle
    nudge = await serve(backend=[backend.url for backend in pool], store=store, queue_timeout="8s")

    async def send_throttled(times):
        for n in range(times):
            response = await nudge.proxy.get(f"/{'abcde'[n % 5]}", headers={"x-api-key": "k"})
            assert response.status_code == 429
            assert all(await in_service(nudge))

    await send_throttled(5 * size)
    assert (await nudge.proxy.get("/a")).status_code == 200
    await send_throttled(20)
    assert not (await nudge.status())["queue"]["held"]


@pytest.mark.parametrize("clients", [1, 4, 32])
async def test_a_standby_is_ejected_under_auto_slots(serve, backends, store, clients):
    standby, active = await backends(), await backends()
    standby.handler = lambda call: call.respond(503)
    active.handler = lambda call: asyncio.get_running_loop().call_later(0.005, call.respond)
    urls = [standby.url, active.url]
    nudge = await serve(backend=urls, slots="auto", store=store, health_interval="1h")
    await eventually(lambda: nudge.scheduler.core.dispatcher.policy.slot_plan)
    numbers = iter(range(200))

    async def client():
        for n in numbers:
            connection = await nudge.get(f"/{n}")
            await connection.status()
            connection.close()

    await asyncio.gather(*(client() for _ in range(clients)))
    assert await in_service(nudge) == [False, True]
    assert len(standby.calls) <= 10 + clients  # Some are sent before any answer has come.


async def test_replicas_each_eject_a_standby(serve, backends, redis):
    standby, active = await backends(), await backends()
    standby.handler = lambda call: call.respond(503)
    options = {"backend": [standby.url, active.url], "slots": "auto", "health_interval": "1h"}
    replicas = [await serve(store=redis.url, **options) for _ in range(2)]

    async def client(nudge):
        while all(await in_service(nudge)):
            await nudge.proxy.get("/")

    await asyncio.gather(*map(client, replicas * 4))
    assert [await in_service(nudge) for nudge in replicas] == [[False, True]] * 2
    assert len(standby.calls) < 40


async def test_a_standby_does_not_take_the_queue_while_its_peer_is_slow(serve, backends):
    standby, active = await backends(), await backends()
    standby.handler = lambda call: call.respond(503)
    nudge = await serve(backend=[standby.url, active.url], health_interval="1h")
    active.handler = lambda call: None
    connections = [await nudge.get("/") for _ in range(40)]
    await eventually(lambda: len(standby.calls) >= 7)
    active.handler = lambda call: call.respond()
    active.calls[0].respond()
    assert [await connection.status() for connection in connections].count(200) >= 25


async def test_a_large_backend_may_miss_health_checks_while_the_others_work(serve, backends):
    usual, large = await backends(), await backends()
    options = {"health_path": "/health", "health_interval": "20ms", "connect_timeout": "200ms"}
    nudge = await serve(backend=[usual.url], **options)
    health = nudge.scheduler._health
    await nudge.get("/hold")
    call = await usual.held()
    large.handler = lambda call: None
    backend = health.backend_for(Origin(large.url, timeout=0.2), 1)
    backend.for_large = True
    health.set_backends([*health.backends, backend])
    await eventually(lambda: len(large.calls) >= 4 or not backend.healthy)
    assert backend.healthy
    call.respond()
    await eventually(lambda: not backend.healthy)
