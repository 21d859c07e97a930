"""Discovery through a resolver that loses replies, or falls through its search list."""

import asyncio
import random
import socket

import pytest

from nudge_scheduler.backends.names import Name
from nudge_scheduler.http.client.origin import Origin
from tests.backends.test_discovery import fetch, name, pods, shows, takes  # noqa: F401
from tests.support.client import eventually

# ruff: noqa: F811

OURS, OTHER = "api.shop.svc.cluster.local", "api.corp.example"


@pytest.fixture
def zone(monkeypatch):
    """The addresses by full name. A short name gets the first of the two that exists."""
    records = {}

    def getaddrinfo(host, *_, **__):
        for full in [host[:-1]] if host.endswith(".") else [OURS, OTHER]:
            if full in records:
                return [(socket.AF_INET, socket.SOCK_STREAM, 6, full, (records[full], 0))]
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return records


async def test_a_short_name_is_not_followed_to_another_domain(zone):
    zone |= {OURS: "127.0.0.2", OTHER: "127.0.0.9"}
    assert await (short := Name("api")).addresses() == ["127.0.0.2"]
    del zone[OURS]
    assert (await short.addresses(), short.ignored) == ([], OTHER)
    zone[OURS] = "127.0.0.3"
    assert (await short.addresses(), short.ignored) == (["127.0.0.3"], "")


async def test_a_first_lookup_that_went_astray_is_corrected(zone):
    zone[OTHER] = "127.0.0.9"
    await (short := Name("api")).addresses()
    zone[OURS] = "127.0.0.2"
    assert (await short.addresses(), short.full) == (["127.0.0.2"], OURS)


def test_an_absolute_names_dot_is_not_sent():
    assert Origin(f"http://{OURS}.:9000").authority == f"{OURS}:9000".encode()


async def test_an_empty_answer_keeps_the_addresses_that_accept_connections(serve, name, pods):
    stays, gone = await pods(2)
    name.list(stays, gone)
    nudge = await serve(backend=name.url)
    await gone.stop()
    name.list()
    status = await shows(nudge, stays)
    assert "accept connections" in status["names"][0]["trouble"]
    assert await fetch(nudge) == 200
    assert (await nudge.metrics())[f"nudge_discovery_failures_total{{{name.url}}}"] > 0


async def test_a_new_address_gets_no_request_until_it_has_passed_a_check(serve, name, pods, store):
    ready, loading = await pods(2)
    loading.handler = lambda call: call.respond(503)
    name.list(ready)
    nudge = await serve(backend=name.url, store=store, health_path="/up", health_interval="200ms")
    name.list(ready, loading)
    while len(loading.calls) < 2:
        assert await fetch(nudge) == 200
    assert set(loading.targets) == {"/up"}
    loading.handler = lambda call: call.respond()
    while "/" not in loading.targets:
        assert await fetch(nudge) == 200


@pytest.mark.slow
async def test_no_request_fails_as_the_pool_empties_and_fills_with_replies_lost(
    serve, name, pods, store
):
    first, last, rng = await pods(2), await pods(3), random.Random(0)
    listed, statuses, done = first, [], asyncio.Event()

    def answer():
        if (luck := rng.random()) < 0.2:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [] if luck < 0.5 else [pod.host for pod in listed]

    async def keep_sending():
        while not done.is_set():
            statuses.append(await fetch(nudge))

    for pod in first + last:
        pod.handler = takes(0.01)
    name.answer, last[0].handler = answer, lambda call: call.respond(503)
    nudge = await serve(backend=name.url, store=store, health_path="/up", outage_grace="1m")
    clients = [asyncio.create_task(keep_sending()) for _ in range(6)]
    await eventually(lambda: len(statuses) > 100)
    listed = []
    for pod in first:
        pod.stop_listening()
    await shows(nudge)
    await nudge.depth_becomes(6)
    listed = last
    await eventually(lambda: min(len(pod.calls) for pod in last[1:]) > 50)
    done.set()
    await asyncio.gather(*clients)
    assert set(statuses) == {200} and set(last[0].targets) == {"/up"}
