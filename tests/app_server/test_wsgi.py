"""WSGI apps under `--app`, and `--max-requests`, in real processes."""

import asyncio
import hashlib
import os
import re
import shlex
import signal
import sys

import pytest

from nudge_scheduler.children import free_port
from tests.app_server.test_workers import WITH_BACKGROUND, alive, pids
from tests.support.client import eventually
from tests.support.programs import ROOT, nudge, refusal, run, wait_for_port

pytestmark = pytest.mark.slow

FLASK = """
import hashlib, os, pathlib, threading, time
from flask import Flask, Response, request

app = Flask(__name__)

def wait_for(name):
    while not os.path.exists(name):
        time.sleep(0.01)

@app.route("/", methods=["GET", "POST"])
def index():
    digest = hashlib.sha256(request.get_data()).hexdigest()
    seen = {"client": request.remote_addr, "url": request.url, "threads": threading.active_count()}
    return seen | {"pid": os.getpid(), "digest": digest, "user": request.headers.get("X-User")}

@app.get("/hold/<name>")
def hold(name):
    pathlib.Path(f"held-{name}").touch()
    wait_for("go")
    return ""

@app.get("/stream")
def stream():
    def chunks():
        yield "first"
        wait_for("go")
        yield "last"
    return Response(chunks())

@app.get("/endless")
def endless():
    response = Response(time.sleep(0.01) or "more" for _ in iter(int, 1))
    response.call_on_close(pathlib.Path("closed").touch)
    return response

@app.get("/background")
def background():
    response = Response("done")
    response.call_on_close(lambda: wait_for("go"))
    return response
"""
DJANGO_VIEW = """
import hashlib
from django.http import HttpResponse
from django.views.decorators.csrf import csrf_exempt

digest = csrf_exempt(lambda request: HttpResponse(hashlib.sha256(request.read()).hexdigest()))
urlpatterns.append(path("digest", digest))
"""
UPLOAD = bytes(range(256)) * 12_000
DIGEST = hashlib.sha256(UPLOAD).hexdigest()
REPLACED = "nudge_worker_replacements_total{%s}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text(FLASK)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start(serve_process):
    return lambda *flags: serve_process("--app=app:app", *flags)


def recipe(heading):
    """Return the commands of a recipe, each as a list of words."""
    section = (ROOT / "docs/recipes.md").read_text().partition(f"## {heading}\n")[2]
    return [shlex.split(line) for line in re.search(r"(?s)sh\n(.*?)```", section)[1].splitlines()]


async def in_chunks():
    for start in range(0, len(UPLOAD), 100_000):
        yield UPLOAD[start : start + 100_000]


async def pid_of(client):
    return (await client.proxy.get("/")).json()["pid"]


async def test_the_flask_recipe(serve_process):
    client = await serve_process(*recipe("Flask")[0][2:])
    for body in (UPLOAD, in_chunks()):
        assert (await client.proxy.post("/", content=body)).json()["digest"] == DIGEST
    assert (await client.ended(await client.submit("/")))["state"] == "succeeded"


async def test_the_django_recipe(serve_process, tmp_path, monkeypatch):
    assert run(sys.executable, "-m", "django", "startproject", "mysite").returncode == 0
    monkeypatch.chdir(tmp_path / "mysite")
    with open("mysite/urls.py", "a") as urls:
        urls.write(DJANGO_VIEW)
    assert run(sys.executable, "manage.py", "migrate").returncode == 0
    client = await serve_process(*recipe("Django")[0][2:])
    for body in (UPLOAD, in_chunks()):
        assert (await client.proxy.post("/digest", content=body)).text == DIGEST
    token = (await client.proxy.get("/admin/login/")).cookies["csrftoken"]
    form = {"csrfmiddlewaretoken": token, "username": "a", "password": "b"}
    page = await client.proxy.post("/admin/login/", data=form, headers={"Origin": client.proxy_url})
    assert "Please enter the correct username" in page.text


async def test_the_gunicorn_recipe(serve_process, children):
    port = free_port()
    gunicorn, ours = (
        [word.replace("9000", str(port)) for word in command]
        for command in recipe("An existing gunicorn")
    )
    children(sys.executable, "-m", *gunicorn)
    await asyncio.to_thread(wait_for_port, port)
    client = await serve_process(*ours[2:])
    assert (await client.proxy.post("/", content=in_chunks())).json()["digest"] == DIGEST


@pytest.mark.parametrize(
    ("trusted", "address", "scheme"),
    [("10.0.0.0/8", "127.0.0.1", "http"), ("127.0.0.1", "192.0.2.7", "https")],
)
async def test_the_app_sees_the_client_and_its_url(start, trusted, address, scheme):
    client = await start(f"--trusted-proxy={trusted}")
    headers = {"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https", "X_User": "forged"}
    seen = (await client.proxy.get("/?a=1", headers=headers | {"Host": "shop.test:81"})).json()
    assert (seen["client"], seen["url"]) == (address, f"{scheme}://shop.test:81/?a=1")
    assert seen["user"] is None


async def test_a_response_streams_until_its_client_leaves(start, tmp_path):
    client = await start()
    stream = await client.get("/stream")
    await stream.until(b"first")
    (tmp_path / "go").touch()
    await stream.until(b"last")
    endless = await client.get("/endless")
    await endless.until(b"more")
    assert not (tmp_path / "closed").exists()
    endless.close()
    await eventually((tmp_path / "closed").exists)


async def test_every_request_gets_a_thread_and_none_is_made_sooner(serve, tmp_path):
    client = await serve(backend=[], app="app:app", bypass=["/hold/free*"])
    assert (await client.proxy.get("/")).json()["threads"] <= 3
    scheduler = client.scheduler
    scheduler.reload(scheduler.core.settings.model_copy(update={"slots": 45}))
    held = [await client.get(f"/hold/{kind}{n}") for kind in ("slot", "free") for n in range(45)]
    await eventually(lambda: len(list(tmp_path.glob("held-*"))) == 90)
    (tmp_path / "go").touch()
    assert {await each.status() for each in held} == {200}


async def test_with_a_spare_slot_a_slow_close_delays_neither_its_response_nor_the_next(start):
    client = await start("--drain-timeout=0", "--slots=2")
    assert (await client.proxy.get("/background")).text == "done"
    assert await pid_of(client) == pids(client)[0]


async def test_a_worker_with_a_stuck_thread_is_replaced_and_so_is_a_dead_one(start):
    client = await start("--request-timeout=1s")
    assert (await client.proxy.get("/hold/a")).status_code == 504
    await eventually(lambda: len(pids(client)) == 2)
    await eventually(lambda: not alive(pids(client)[0]))
    os.kill(pids(client)[1], signal.SIGKILL)
    await eventually(lambda: len(pids(client)) == 3)
    metrics = await client.metrics()
    assert [metrics[REPLACED % each] for each in ("stuck", "exited", "max_requests")] == [1, 1, 0]


@pytest.mark.parametrize("workers", [1, 2])
async def test_max_requests_fails_no_request(start, store, workers):
    client = await start(f"--workers={workers}", "--max-requests=5", f"--store={store}")
    seen = set()

    async def keep_posting():
        while len(seen) < 3 * workers:
            response = await client.proxy.post("/", content=b"not repeatable")
            assert response.status_code == 200
            seen.add(response.json()["pid"])

    await asyncio.gather(*(keep_posting() for _ in range(3)))
    await eventually(lambda: not any(map(alive, pids(client)[:workers])))
    metrics = await client.metrics()
    assert metrics[REPLACED % "max_requests"] >= 2 * workers
    assert metrics[REPLACED % "exited"] == metrics[REPLACED % "stuck"] == 0


@pytest.mark.parametrize("flag", ["--slots=2", "--bypass=/stream"])
async def test_a_stream_keeps_its_old_process_while_the_new_one_serves(start, tmp_path, flag):
    client = await start("--max-requests=1", flag)
    stream = await client.get("/stream")
    await stream.until(b"first")
    await eventually(lambda: len(pids(client)) == 2)
    old, new = pids(client)
    assert [await pid_of(client) for _ in range(3)] == [new] * 3
    assert alive(old)
    (tmp_path / "go").touch()
    await stream.until(b"last\r\n0\r\n\r\n")
    await eventually(lambda: not alive(old))


async def test_a_worker_stays_if_its_successor_cannot_load(start, tmp_path):
    client = await start("--max-requests=2")
    first = await pid_of(client)
    (tmp_path / "app.py").write_text("import os\nos._exit(1)")
    await pid_of(client)
    await eventually(lambda: "keeps its process, because a new one failed" in client.child.output)
    assert await pid_of(client) == first


async def test_a_replaced_asgi_worker_ends_its_background_task_and_lifespan(start, tmp_path):
    (tmp_path / "app.py").write_text(WITH_BACKGROUND)
    client = await start("--max-requests=1")
    await client.proxy.get("/")
    await eventually(lambda: not alive(pids(client)[0]))
    assert (tmp_path / "ended").read_text() == "task lifespan "


def test_max_requests_needs_an_app():
    assert "needs --app" in refusal(nudge("serve", "--max-requests=5", "--backend=http://a"))
    assert "--max-requests" in refusal(nudge("serve", "--max-requests=0", "--app=app:app"))


def test_a_function_that_is_no_app_is_rejected_at_start_up():
    ports = "--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0"
    result = nudge("serve", "--app=json:dumps", "--store=:memory:", *ports, timeout=60)
    assert (result.returncode, "json:dumps cannot be loaded" in result.stderr) == (2, True)
