import asyncio
import contextlib
import logging
import os

import pytest
import uvloop
from hypothesis import settings

from nudge_scheduler.children import LOADGEN, NUDGE, Child, free_port
from nudge_scheduler.replicas import scripts
from nudge_scheduler.runtime.scheduler import Scheduler
from nudge_scheduler.settings.declarations import Settings
from tests.support.backend import Backend
from tests.support.client import Client
from tests.support.programs import program
from tests.support.redis import RedisServer
from tests.support.tls import Authority

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def cleanup(children):
    """An exit stack that is closed before the child processes are stopped."""
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def children():
    """Starts a process, and stops it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *command, **options: stack.enter_context(Child(*command, **options))


@pytest.fixture
def redis_servers(children, tmp_path):
    return lambda *flags, **options: RedisServer(children, tmp_path, *flags, **options).start()


@pytest.fixture
def redis(redis_servers):
    return redis_servers()


@pytest.fixture(params=["standalone", "redis"])
def store(request):
    return request.getfixturevalue("redis").url if request.param == "redis" else ":memory:"


@pytest.fixture
def patient_with_redis(monkeypatch):
    """On a busy machine, a call can outlast its timeout behind one that moves many megabytes."""
    monkeypatch.setattr("nudge_scheduler.replicas.client.TIMEOUT", 30.0)


@pytest.fixture
def clients_first(monkeypatch):
    """Jobs get a turn once clients have held slots for a second. A slow test must not reach it."""
    monkeypatch.setattr("nudge_scheduler.policy.fair_queue.JOB_HANDICAP", 3600)
    monkeypatch.setitem(scripts._CONSTANTS, "JOB_HANDICAP", 3600)
    scripts.script.cache_clear()
    yield
    scripts.script.cache_clear()


@pytest.fixture
def authority(request, tmp_path):
    """None, unless a test is marked with `over_tls_too`: then backends speak TLS under it."""
    return Authority(tmp_path) if getattr(request, "param", "") == "https" else None


@pytest.fixture
def backends(cleanup, authority):
    async def start(**options):
        backend = await Backend(**{"tls": authority and authority.server, **options}).start()
        cleanup.push_async_callback(backend.stop)
        return backend

    return start


@pytest.fixture
async def backend(backends):
    return await backends()


@pytest.fixture
def timed_backend(children):
    """The load generator's backend, in a process. Returns its URL."""
    return lambda *flags: children(
        *LOADGEN, "backend", "--listen=127.0.0.1:0", *flags
    ).backend_url()


@pytest.fixture
async def serve(backend, authority, cleanup, caplog):
    """A scheduler in this process, on real sockets. Afterwards nothing may have leaked."""

    def assert_clean(scheduler):
        assert scheduler.core.dispatcher.pool.busy == 0
        assert not scheduler.core.dispatcher.running
        assert not scheduler.core.dispatcher.queue
        assert scheduler.core.dispatcher.room_for_jobs == 0
        assert scheduler.core.limits.budget.used == 0

    async def start(**values):
        ports = {"listen": "127.0.0.1:0", "api_listen": "127.0.0.1:0"}
        if authority:
            values.setdefault("backend_ca", authority.file)
        scheduler = Scheduler(
            Settings(**{"backend": backend.url, "store": ":memory:", **ports, **values})
        )
        own = await cleanup.enter_async_context(contextlib.AsyncExitStack())
        own.callback(assert_clean, scheduler)
        await own.enter_async_context(scheduler)
        client = Client(f"http://{scheduler.proxy_address}", f"http://{scheduler.api_address}")
        own.push_async_callback(client.close)
        client.scheduler, client.stop = scheduler, own.aclose
        return client

    yield start
    assert not [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR]


@pytest.fixture
async def serve_process(children, authority, cleanup, tmp_path):
    """`nudge serve` in a process. Started again, it has the same store."""
    started = []

    async def start(*flags, prefix=()):
        usual = ["--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0", f"--store={tmp_path}/jobs.db"]
        if authority:
            usual.append(f"--backend-ca={authority.file}")
        child = children(*prefix, *NUDGE, "serve", *usual, *flags)
        client = Client(*await asyncio.to_thread(child.scheduler_urls))
        cleanup.push_async_callback(client.close)
        client.child, client.process = child, child.process
        started.append(child)
        return client

    yield start
    for child in started:
        assert "Traceback" not in child.output, child.output


@pytest.fixture
def browser():
    from selenium import webdriver  # slow to import, and few tests need it

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(program("chromedriver"), port=free_port())
    with webdriver.Chrome(options, service) as driver:
        yield driver
