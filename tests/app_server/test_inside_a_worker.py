"""What an app that comes from gunicorn or uvicorn relies on, in real processes."""

import asyncio
import os
import re
import signal
import socket
from pathlib import Path

import pytest
from websockets.asyncio.client import connect

from nudge_scheduler.app_server.origin import WorkerMonitor, WorkerOrigin
from tests.app_server.test_workers import pids
from tests.support.client import eventually

pytestmark = pytest.mark.slow

COMMON = """
import atexit, os, pathlib, signal, sys, time

def note(word):
    with open("notes", "a") as file:
        file.write(f"{word} ")

def wait_for(name):
    while not os.path.exists(name):
        time.sleep(0.01)

atexit.register(note, "exit")
signal.signal(signal.SIGTERM, lambda *_: note("term"))
"""
WSGI = """
import contextvars, sqlite3, threading
from flask import Flask, Response, request, send_file

app = Flask(__name__)
database = sqlite3.connect(":memory:")
count = contextvars.ContextVar("count", default=0)
count.set(100)

@app.route("/", methods=["GET", "POST"])
def index():
    database.execute("select 1")
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    count.set(count.get() + 1)
    heavy = sorted({"uvicorn", "anyio"}.intersection(sys.modules))
    slots = request.headers.get("X-Nudge-Slots")
    return {"pid": os.getpid(), "count": count.get(), "heavy": heavy, "slots": slots}

@app.get("/dated")
def dated():
    return "", {"Date": "today", "Server": "mine"}

@app.get("/slow-close")
def slow_close():
    note("view")
    response = Response(f"{os.getpid()} {threading.get_ident()}")
    response.call_on_close(lambda: (wait_for("go"), note("closed")))
    return response

@app.get("/hold")
def hold():
    note("held")
    wait_for("go")
    return ""

@app.get("/rows")
def rows():
    def chunks():
        yield from (f"{n}," for n in range(25_000))
        wait_for("go")
    return Response(chunks())

@app.get("/file")
def file():
    return send_file(os.path.abspath("file"))
"""
ASGI = """
sys.modules["websockets"] = None  # Only the tests install it.
import asyncio
from fastapi import FastAPI, Response, WebSocket

app = FastAPI()

@app.get("/dated")
def dated():
    return Response(headers={"Date": "today", "Server": "mine"})

@app.get("/hold")
async def hold():
    note("held")
    try:
        await asyncio.sleep(1000)
    except asyncio.CancelledError:
        pass

@app.websocket("/echo")
async def echo(socket: WebSocket):
    await socket.accept()
    await socket.send_text(f"{await socket.receive_text()} {socket.client.host}")
    await socket.close()
"""


@pytest.fixture
def start(serve_process, tmp_path, monkeypatch):
    (tmp_path / "wsgi.py").write_text(COMMON + WSGI)
    (tmp_path / "asgi.py").write_text(COMMON + ASGI)
    (tmp_path / "notes").touch()
    monkeypatch.chdir(tmp_path)

    async def start(*flags, kind="wsgi"):
        client = await serve_process(f"--app={kind}:app", *flags)
        await client.status_becomes(lambda s: all(b["healthy"] for b in s["backends"]))
        return client

    return start


@pytest.fixture
def notes(tmp_path):
    return lambda: (tmp_path / "notes").read_text().split()


async def test_one_slot_runs_on_the_importing_thread_in_a_context_of_its_own(start):
    client = await start("--bypass=/dated")
    paths = ["/", "/", "/dated"] * 20
    claim = {"X-Nudge-Slots": "0"}
    responses = await asyncio.gather(*(client.proxy.get(path, headers=claim) for path in paths))
    seen = [each.json() for each in responses if each.url.path == "/"]
    assert sorted(each["count"] for each in seen) == list(range(1, 41))
    assert (seen[0]["heavy"], seen[0]["slots"]) == ([], "0")
    assert (await client.ended(await client.submit("/")))["state"] == "succeeded"


async def test_close_precedes_the_next_request_but_not_a_bypassed_one(start, notes, tmp_path):
    client = await start("--bypass=/dated")
    await client.proxy.get("/slow-close")
    second = await client.get("/slow-close")
    await client.status_becomes(lambda status: status["slots"]["busy"] == 1)
    assert (await client.proxy.get("/dated")).status_code == 200
    (tmp_path / "go").touch()
    assert await second.status() == 200
    assert notes()[:3] == ["view", "closed", "view"]


async def test_a_long_bypassed_request_does_not_keep_the_slot_waiting(start, notes, tmp_path):
    client = await start("--bypass=/hold")
    await client.get("/hold")
    await eventually(notes)
    assert (await client.proxy.get("/dated")).status_code == 200
    (tmp_path / "go").touch()


async def test_a_slow_close_makes_no_more_threads_than_slots(start, notes, tmp_path):
    client = await start("--slots=4")
    calls = asyncio.gather(*(client.proxy.get("/slow-close") for _ in range(12)))
    await client.depth_becomes(4)
    await eventually(lambda: len(notes()) == 4)
    (tmp_path / "go").touch()
    assert len({response.text for response in await calls}) == 4


async def test_an_idle_worker_is_chosen_over_one_in_a_slow_close(start, tmp_path, store):
    client = await start("--workers=2", f"--store={store}")
    closing = int((await client.proxy.get("/slow-close")).text.split()[0])
    for _ in range(4):
        assert (await client.proxy.get("/", timeout=10)).json()["pid"] != closing
    (tmp_path / "go").touch()
    await client.status_becomes(lambda status: status["slots"]["total"] == 2)


async def test_every_row_arrives_although_the_generator_then_blocks(start, tmp_path):
    client = await start()
    body, expected = "", "".join(f"{n}," for n in range(25_000))
    async with client.proxy.stream("GET", "/rows") as response:
        async for text in response.aiter_text():
            if (body := body + text) == expected:
                (tmp_path / "go").touch()
    assert body == expected


async def test_a_file_is_served_whole_and_in_ranges(start, tmp_path):
    (tmp_path / "file").write_bytes(content := os.urandom(5_000_000))
    client = await start()
    (await client.get("/file")).close()
    assert (await client.proxy.head("/file")).headers["content-length"] == "5000000"
    assert (await client.proxy.get("/file")).content == content
    part = await client.proxy.get("/file", headers={"Range": "bytes=1000000-1999999"})
    assert part.content == content[1_000_000:2_000_000]


@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
async def test_headers_are_not_doubled_and_only_a_stop_ends_a_worker(start, notes, kind):
    client = await start(kind=kind)
    for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        os.kill(pids(client)[0], number)
    headers = (await client.proxy.get("/dated")).headers
    assert (headers["date"], headers["server"], len(pids(client))) == ("today", "mine", 1)
    assert (await client.proxy.get("/missing")).headers["date"].endswith("GMT")
    client.process.terminate()
    assert await asyncio.to_thread(client.process.wait, 30) == 0
    assert notes() == ["term", "exit"]


def pending_signals(pid):
    return int(re.search(r"ShdPnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())[1], 16)


@pytest.mark.parametrize("starved", [False, True])
@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
async def test_exit_handlers_run_although_a_request_is_cut_off(start, notes, kind, starved):
    client = await start("--drain-timeout=0", kind=kind)
    await client.get("/hold")
    await eventually(notes)
    [worker] = pids(client)
    if starved:  # It gets no processor time until it has been told twice to stop.
        os.kill(worker, signal.SIGSTOP)
        await eventually(lambda: "(stopped)" in Path(f"/proc/{worker}/status").read_text())
    client.process.terminate()
    if starved:
        await eventually(lambda: pending_signals(worker).bit_count() == 2)
        os.kill(worker, signal.SIGCONT)
    await asyncio.to_thread(client.process.wait, 30)
    assert notes() == ["held", "exit"]
    assert "was killed" not in client.child.output


async def test_a_stop_waits_for_close(start, notes, tmp_path):
    client = await start("--drain-timeout=60s")
    await client.proxy.get("/slow-close")
    client.process.terminate()
    await eventually(lambda: "stopping" in client.child.output)
    (tmp_path / "go").touch()
    assert await asyncio.to_thread(client.process.wait, 30) == 0
    assert notes() == ["view", "closed", "term", "exit"]


async def test_websockets_need_nothing_more_installed(start):
    client = await start(kind="asgi")
    async with connect(client.proxy_url.replace("http", "ws") + "/echo", proxy=None) as peer:
        await peer.send("hello")
        assert await peer.recv() == "hello 127.0.0.1"


async def test_only_a_worker_at_normal_priority_is_blocked_if_it_is_slow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, silent = socket.socketpair()
    blocked, origin = [], WorkerOrigin("unix:socket")
    monitor = WorkerMonitor(ours, [1.0], lambda: blocked.append(True), lambda: None)
    with ours, silent, socket.create_server("socket", family=socket.AF_UNIX):
        with origin.monitored(monitor, ours):
            origin.low_priority = True
            (await origin.connect()).close()
            assert not blocked
            origin.low_priority = False
            with pytest.raises(OSError, match="blocked"):
                await origin.connect()
        assert blocked
