import asyncio
import logging
import os
import signal
from pathlib import Path

import pytest

from nudge_scheduler.app_server.own_time import OwnTime, _activity
from tests.app_server.test_workers import alive, pids, stop_timing_out
from tests.support.client import eventually

pytestmark = pytest.mark.slow

APP = """
import os, pathlib, time

def wait_while(name):
    while os.path.exists(name):
        time.sleep(0.01)

version = pathlib.Path("version").read_text()
pathlib.Path(f"began-{version}").touch()
wait_while(f"loading-{version}")
if version == "broken":
    raise RuntimeError("no model")

def stream():
    yield b"first"
    wait_while("streaming")
    yield version.encode()

def app(environ, start_response):
    path = environ["PATH_INFO"]
    pathlib.Path("called").touch()
    while path == "/compute" and os.path.exists("computing"):
        pass
    if path == "/hang":
        time.sleep(3600)
    start_response("500 Failed" if version == "unhealthy" else "200 OK", [])
    return stream() if path == "/stream" else [f"{version} {os.getpid()}".encode()]
"""
REPLACED = "nudge_worker_replacements_total{%s}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text(APP)
    (tmp_path / "version").write_text("1")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start(serve_process):
    async def start(*flags):
        client = await serve_process("--app=app:app", *flags)
        await client.status_becomes(lambda s: all(b["healthy"] for b in s["backends"]))
        return client

    return start


async def deploy(client, version):
    Path("version").write_text(version)
    return await client.api.post("/v1/workers/reload", timeout=120)


async def served_by(client, workers=1):
    """Return the versions and the processes that serve a few requests.

    Idle workers take turns, but one misses its turn while it waits for a core.
    """
    answers = []

    async def each_has_served():
        answers.append((await client.proxy.get("/")).text.split())
        return len(answers) >= 6 and len({pid for _, pid in answers}) >= workers

    await eventually(each_has_served)
    return {version for version, _ in answers}, {int(pid) for _, pid in answers}


async def test_a_reload_replaces_every_worker_and_fails_no_request(start, store):
    client = await start("--workers=2", "--large-workers=1", f"--store={store}")
    old, reload = pids(client), asyncio.create_task(deploy(client, "2"))
    while not reload.done():
        assert (await client.proxy.post("/", content=b"not repeatable")).status_code == 200
    assert reload.result().json() == {"workers": 3}
    assert (await served_by(client))[0] == {"2"}
    await eventually(lambda: not any(map(alive, old)))
    metrics = await client.metrics()
    assert [metrics[REPLACED % cause] for cause in ("reload", "exited")] == [3, 0]


@pytest.mark.parametrize(
    ("version", "reason"), [("broken", "RuntimeError: no model"), ("unhealthy", "answered 500")]
)
async def test_the_old_workers_stay_if_the_new_code_fails(start, version, reason):
    client = await start("--workers=2", "--health-path=/")
    old = set(pids(client))
    failed = await deploy(client, version)
    assert (failed.status_code, reason in failed.json()["detail"]) == (500, True)
    assert "the reload failed: 2 of 2 workers keep the old code" in client.child.output
    assert await served_by(client, 2) == ({"1"}, old)
    assert (await deploy(client, "3")).status_code == 200
    assert (await served_by(client, 2))[0] == {"3"}
    client.child._log.write_text("")  # The fixture would object to the app's traceback.


async def test_a_load_that_hangs_is_given_up(serve, monkeypatch, caplog):
    client = await serve(backend=[], app="app:app")
    before = await served_by(client)
    monkeypatch.setattr("nudge_scheduler.app_server.supervisor._LEAST_LOAD_TIMEOUT", 0)
    monkeypatch.setattr("nudge_scheduler.app_server.supervisor._LOAD_TIME_MARGIN", 2)
    Path("loading-2").touch()
    with caplog.at_level(logging.CRITICAL):
        assert "was still loading" in (await deploy(client, "2")).json()["detail"]
    assert await served_by(client) == before


async def test_overlapping_reloads_end_on_the_newest_code_while_a_stream_drains(start):
    client = await start("--workers=2", "--slots=2")
    Path("streaming").touch()
    stream = await client.get("/stream")
    await stream.until(b"first")
    assert (await deploy(client, "2")).status_code == 200
    Path("loading-3").touch()
    overtaken = asyncio.create_task(deploy(client, "3"))
    await eventually(Path("began-3").exists)
    Path("version").write_text("4")
    client.process.send_signal(signal.SIGUSR2)
    assert (await overtaken).status_code == 200
    Path("streaming").unlink()
    await stream.until(b"1\r\n0\r\n\r\n")
    await eventually(lambda: not any(map(alive, pids(client)[:-2])))
    assert await served_by(client, 2) == ({"4"}, set(pids(client)[-2:]))


async def test_a_reload_follows_the_link_to_the_current_release(start, tmp_path, monkeypatch):
    (release := tmp_path / "release").mkdir()
    (release / "app.py").write_text(APP)
    (release / "version").write_text("2")
    (current := tmp_path / "current").symlink_to(tmp_path)
    monkeypatch.setenv("PWD", str(current))
    client = await start()
    current.unlink()
    current.symlink_to(release)
    await deploy(client, "1")
    assert (await served_by(client))[0] == {"2"}


async def test_it_is_ready_once_the_app_has_loaded_and_a_reload_needs_the_token(serve):
    Path("loading-1").touch()
    client = await serve(backend=[], app="app:app", api_token="sesame")
    assert (await client.api.get("/readyz")).status_code == 503
    assert (await client.api.post("/v1/workers/reload")).status_code == 401
    Path("loading-1").unlink()
    await client.proxy.get("/")
    assert (await client.api.get("/readyz")).status_code == 200


async def test_sigusr1_to_every_process_stops_none(start):
    client = await start()
    for pid in (client.process.pid, *pids(client)):
        os.kill(pid, signal.SIGUSR1)
    assert await served_by(client) == ({"1"}, {pids(client)[0]})


async def test_a_stuck_process_serves_until_its_successor_is_ready_and_shows_its_stack(start):
    (config := Path("nudge.toml")).write_text('request_timeout = "1s"')
    client = await start("--slots=8", f"--config={config}")
    Path("version").write_text("2")
    Path("loading-2").touch()
    assert (await client.proxy.get("/hang")).status_code == 504
    await client.status_becomes(lambda status: status["slots"]["total"] == 7)
    await stop_timing_out(client, config)
    assert await served_by(client) == ({"1"}, {pids(client)[0]})
    await eventually(lambda: " in app\n" in client.child.output)
    Path("loading-2").unlink()
    await eventually(lambda: not alive(pids(client)[0]))
    assert (await served_by(client))[0] == {"2"}
    assert (await client.status())["slots"]["total"] == 8


@pytest.mark.parametrize(("path", "replaced"), [("/compute", False), ("/hang", True)])
async def test_a_large_worker_is_replaced_only_if_it_was_not_just_slow(
    serve, monkeypatch, path, replaced
):
    async def then_finish(clock):
        computing = await is_computing(clock)
        Path("computing").unlink(missing_ok=True)
        return computing

    is_computing = OwnTime.is_computing
    monkeypatch.setattr(OwnTime, "is_computing", then_finish)
    client = await serve(backend=[], app="app:app", large_workers=1, slots=2)
    await client.status_becomes(lambda s: all(b["healthy"] for b in s["backends"]))
    large = client.scheduler.workers.backends[1]
    process = large.process
    Path("computing").touch()
    connection = await process.origin.connect()
    connection.transport.write(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
    await eventually(Path("called").exists)
    await eventually(lambda: path == "/compute" or not _activity(process.pid)[0])
    large.timed_out()
    assert not large.healthy
    await eventually(lambda: not Path("computing").exists())
    connection.close()
    await eventually(lambda: large.healthy)
    assert process.stuck_requests == replaced


DJANGO = """
from django.conf import settings
from django.core.wsgi import get_wsgi_application

settings.configure(ROOT_URLCONF="urls", ALLOWED_HOSTS=["*"])
app = get_wsgi_application()
"""
URLS = """
from django.http import HttpResponse
from django.urls import path

urlpatterns = [path("", lambda request: HttpResponse("old code"))]
"""


async def test_django_views_that_cannot_be_imported_fail_a_reload(start):
    Path("app.py").write_text(DJANGO)
    Path("urls.py").write_text(URLS)
    client = await start()
    Path("urls.py").write_text("import no_such_module")
    response = await client.api.post("/v1/workers/reload", timeout=120)
    assert response.status_code == 500 and "no_such_module" in response.text
    assert response.json()["outcome"] == "unavailable"
    assert (await client.proxy.get("/")).text == "old code"
    client.child._log.write_text("")  # The fixture would object to the app's traceback.
