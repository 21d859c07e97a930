"""`dns+` names and `#slots=`, with real backends on loopback addresses and a scripted resolver."""

import asyncio
import itertools
import socket
import threading

import pytest

from nudge_scheduler.backends import discovery, names
from nudge_scheduler.children import free_port
from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.settings.sources import Sources
from tests.support.client import eventually
from tests.support.tls import over_tls_too


class Name:
    """The name `pool.test`, whose addresses a test sets."""

    def __init__(self):
        self.port, self.answer = free_port(), []
        self.url = f"dns+http://pool.test:{self.port}"

    def list(self, *backends):
        self.answer = [backend.host for backend in backends]

    def getaddrinfo(self):
        answer = self.answer() if callable(self.answer) else self.answer
        if not answer:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        families = {False: socket.AF_INET, True: socket.AF_INET6}
        return [(families[":" in each], socket.SOCK_STREAM, 6, "", (each, 0)) for each in answer]


@pytest.fixture
def name(monkeypatch):
    name, real = Name(), socket.getaddrinfo
    monkeypatch.setattr(discovery, "TICK", 0.005)
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *a, **k: name.getaddrinfo() if host == "pool.test" else real(host, *a, **k),
    )
    return name


@pytest.fixture
def pods(backends, name):
    numbers = itertools.count(2)

    async def start(count):
        hosts = [f"127.0.0.{n}" for n in itertools.islice(numbers, count)]
        return [await backends(host=host, port=name.port) for host in hosts]

    return start


def shows(nudge, *backends):
    urls = {backend.url for backend in backends}
    return nudge.status_becomes(lambda s: {each["url"] for each in s["backends"]} == urls)


def takes(seconds):
    return lambda call: asyncio.get_running_loop().call_later(seconds, call.respond)


async def fetch(nudge, path="/"):
    client = await nudge.get(path)
    status = await client.status()
    client.close()
    return status


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("DNS+http://Pool:9000/#slots=04", "dns+http://pool:9000#slots=4"),
        ("https://a/v1#slots=AUTO", "https://a/v1#slots=auto"),
        ("unix:/run/a.sock#slots=2", "unix:/run/a.sock#slots=2"),
    ],
)
def test_a_backend_is_normalized(given, kept):
    assert Settings(backend=given).backend == [kept]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (["http://a#slots=0"], "#slots= must be"),
        (["http://a#slots=1.5"], "#slots= must be"),
        (["http://a#slots="], "#slots= must be"),
        (["http://a#slot=2"], "fragment"),
        (["dns+unix:/a"], "after dns"),
        (["http://a#slots=1", "http://a#slots=2"], "twice"),
    ],
)
def test_a_bad_backend_is_refused_with_the_cause(given, cause):
    with pytest.raises(InputError, match=cause):
        Sources({"backend": given}).load()


def test_a_machine_with_both_kinds_of_address_counts_once(name):
    name.answer = ["::1", "127.0.0.2", "127.0.0.2"]
    assert names.resolve("pool.test").addresses == ["127.0.0.2"]
    name.answer = ["::1"]
    assert names.resolve("pool.test").addresses == ["::1"]


@pytest.mark.slow
async def test_a_name_grows_empties_and_returns_under_traffic(serve, name, pods, store):
    first, last = await pods(5), await pods(3)
    for pod in first + last:
        pod.handler = takes(0.02)
    name.list(*first[:2])
    count = 1 if store == ":memory:" else 2
    replicas = [await serve(backend=name.url, slots=2, store=store) for _ in range(count)]
    statuses, done = [], asyncio.Event()

    async def keep_sending(nudge):
        while not done.is_set():
            statuses.append(await fetch(nudge))

    clients = [asyncio.create_task(keep_sending(replicas[n % count])) for n in range(14)]
    for listed in (first[:2], first, [], last):
        name.list(*listed)
        for pod in () if listed else first:
            pod.stop_listening()
        for nudge in replicas:
            await shows(nudge, *listed)
        await eventually(lambda listed=listed: all(pod.peak == 2 for pod in listed))
        if not listed:
            await eventually(
                lambda: sum(len(r.scheduler.core.dispatcher.queue) for r in replicas) == 14
            )
            assert (await replicas[0].status())["names"][0]["trouble"] == "has no addresses"
    done.set()
    await asyncio.gather(*clients)
    assert set(statuses) == {200}
    assert [pod.peak for pod in first + last] == [2] * 8
    metrics = await replicas[0].metrics()
    assert metrics[f"nudge_discovered_addresses{{{name.url}}}"] == 3
    assert not [key for key in metrics for pod in first if pod.url in key]


async def test_a_removed_address_finishes_its_work_and_keeps_its_limit_if_it_returns(
    serve, name, pods, store
):
    (pod,) = await pods(1)
    name.list(pod)
    nudge = await serve(backend=name.url, store=store)
    client, call = await nudge.get("/hold"), await pod.held()
    pod.stop_listening()
    name.list()
    await shows(nudge)
    name.list(await pod.start())
    await shows(nudge, pod)
    second = await nudge.enqueue("/second")
    call.respond()
    assert (await client.status(), await second.status(), pod.peak) == (200, 200, 1)


async def test_a_failed_lookup_keeps_the_pool(serve, name, pods):
    def fail():
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    name.list(*await pods(2))
    nudge = await serve(backend=name.url)
    name.answer = fail
    status = await nudge.status_becomes(lambda status: status["names"][0]["trouble"])
    assert "Temporary failure" in status["names"][0]["trouble"]
    assert (len(status["backends"]), await fetch(nudge)) == (2, 200)
    assert (await nudge.metrics())[f"nudge_discovery_failures_total{{{name.url}}}"] > 0


async def test_a_resolver_that_hangs_delays_neither_requests_nor_stopping(serve, name, pods):
    name.list(*await pods(1))
    nudge, lookups, over = await serve(backend=name.url), [], threading.Event()
    name.answer = lambda: lookups.append(1) or (over.wait(30) and [])
    await eventually(lambda: lookups)
    assert [await fetch(nudge) for _ in range(20)] == [200] * 20
    await nudge.stop()
    assert lookups == [1]
    over.set()


async def test_with_no_address_the_refusal_names_the_cause(serve, name):
    nudge = await serve(backend=name.url, outage_grace=0)
    client = await nudge.get("/", headers=["Connection: close"])
    assert await client.status() == 503
    assert b"has no addresses" in await client.rest()


async def test_a_reload_may_add_a_name_and_change_its_limit(serve, backend, name, pods):
    (pod,) = await pods(1)
    name.list(pod)
    nudge = await serve()
    for slots in (3, 5):
        backends = {"backend": [backend.url, f"{name.url}#slots={slots}"]}
        nudge.scheduler.reload(nudge.scheduler.core.settings.model_copy(update=backends))
        status = await shows(nudge, backend, pod)
        assert [each["slots"] for each in status["backends"]] == [1, slots]


@over_tls_too
async def test_host_and_tls_use_the_name_through_the_real_resolver(serve, backend, authority):
    scheme = "https" if authority else "http"
    nudge = await serve(backend=f"dns+{scheme}://localhost:{backend.port}/v1", keep_host=False)
    assert await fetch(nudge, "/a") == 200
    assert backend.calls[0].headers["host"] == f"localhost:{backend.port}"
    assert backend.targets == ["/v1/a"]
    url = (await nudge.status())["backends"][0]["url"]
    assert url == f"{scheme}://127.0.0.1:{backend.port}/v1"


async def test_a_new_address_starts_from_what_its_siblings_learned(serve, name, pods, store):
    old, new = await pods(2)
    name.list(old)
    nudge = await serve(backend=name.url, slots="auto", store=store)
    nudge.scheduler.core.controller.planner.machine(old.url).failures.limit = 3
    old.stop_listening()
    for listed in ([], [new]):
        name.list(*listed)
        await shows(nudge, *listed)
    await nudge.status_becomes(lambda status: status["backends"][0]["slots"] == 3)


@pytest.mark.slow
async def test_the_first_backend_back_does_not_get_the_whole_backlog(serve, name, pods, store):
    (pod,) = await pods(1)
    nudge = await serve(backend=name.url, slots="auto", store=store)
    clients = [await nudge.get(f"/hold/{n}") for n in range(60)]
    await nudge.depth_becomes(60)
    await eventually(lambda: nudge.scheduler.core.dispatcher.policy.slot_plan.for_others)
    name.list(pod)
    await pod.held()
    assert await nudge.depth() >= 60 - 16
    await eventually(lambda: len(pod.calls) > 16)
    for client in clients:
        client.close()


@pytest.mark.parametrize("usual", [1, "auto"])
async def test_each_backend_keeps_its_own_limit(serve, backends, store, usual):
    big, small = await backends(), await backends()
    urls = [f"{big.url}#slots=3", f"{small.url}#slots=2"]
    nudge = await serve(backend=urls, slots=usual, store=store)
    for n in range(7):
        await nudge.get(f"/hold/{n}")
    await eventually(lambda: (big.peak, small.peak) == (3, 2))
    await nudge.depth_becomes(2)


async def test_one_backend_may_be_learned_beside_one_that_is_fixed(serve, backends):
    urls = [f"{(await backends()).url}#slots=auto", (await backends()).url]
    nudge = await serve(backend=urls, slots=2, max_slots=9)
    status = await nudge.status()
    assert [each["slots"] for each in status["backends"]] == [9, 2]
    assert status["auto_slots"] and nudge.scheduler.core.settings.policy == "auto"


@pytest.mark.slow
async def test_under_auto_requests_go_to_the_faster_of_two_idle_backends(serve, backends, store):
    fast, slow = await backends(), await backends()
    fast.handler, slow.handler = takes(0.005), takes(0.15)
    nudge = await serve(backend=[fast.url, slow.url], policy="auto", store=store)

    async def send(count):
        before = len(slow.calls)
        assert [await fetch(nudge) for _ in range(count)] == [200] * count
        return len(slow.calls) - before

    await send(60)
    assert await send(100) <= 10
    metrics = await nudge.metrics()
    speeds = [metrics[f"nudge_backend_speed{{{each.url}}}"] for each in (fast, slow)]
    assert speeds[0] >= 1 >= speeds[1]
