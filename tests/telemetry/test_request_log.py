"""The request log as an access log: every request has one line, with what its client got."""

import asyncio
import contextlib
import gzip
import json
import os
import re
import signal
import subprocess

import pytest

from nudge_scheduler import Gate, NudgeMiddleware
from nudge_scheduler.children import NUDGE, free_port
from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.reader import read_trace
from tests.proxy.test_websockets import HANDSHAKE, SWITCH
from tests.support.apps import ScriptedApp, served
from tests.support.client import Client, eventually
from tests.support.programs import ROOT

pytestmark = pytest.mark.slow

FIXTURES = ROOT / "tests/fixtures"
CHATTY_APP = """
import os

def app(environ, start_response):
    print("half a line", end="", flush=True)
    start_response("200 OK", [])
    return [str(os.getpid()).encode()]
"""


@pytest.fixture
def log(tmp_path):
    return tmp_path / "requests.jsonl"


def lines_of(log):
    return [json.loads(line) for line in log.read_text().splitlines()]


def by_path(log, *fields):
    lines = lines_of(log)
    assert len({line["path"] for line in lines}) == len(lines)
    assert len({tuple(line) for line in lines}) == 1  # All have the same fields.
    return {line["path"]: tuple(line[field] for field in fields) for line in lines}


async def test_every_request_has_a_line_with_what_its_client_got(serve, backend, store, log):
    limits = {"max_queue": 1, "max_body": 10, "queue_timeout": "1s", "bypass": "/free"}
    nudge = await serve(store=store, request_log=str(log), **limits)
    sizes = {}

    async def send(method, path, **options):
        sizes[path] = len((await nudge.proxy.request(method, path, **options)).content)

    await send("GET", "/ok")
    await send("HEAD", "/head")
    socket = await nudge.connect(HANDSHAKE % b"/hold-socket")
    (await backend.held()).send(SWITCH)
    assert await socket.status() == 101
    stream = await nudge.get("/hold-stream")
    call = await backend.held()
    call.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n")
    await stream.until(b"abc")
    (await nudge.enqueue("/left")).close()
    await nudge.depth_becomes(0)
    timed_out = asyncio.create_task(send("GET", "/timeout"))
    await nudge.depth_becomes(1)
    await send("GET", "/full")
    await send("GET", "/free")
    await send("POST", "/big", content=b"x" * 11)
    await timed_out
    call.reset()
    with contextlib.suppress(OSError):
        await stream.rest()
    bad = await nudge.connect(b"GET ftp://ann:s3cret@h/ HTTP/1.1\r\nHost: h\r\n\r\n")
    assert await bad.status() == 400
    sizes[None] = len(await bad.rest())
    await nudge.stop()

    assert by_path(log, "kind", "outcome", "status", "client_status") == {
        "/ok": ("queued", "ok", 200, 200),
        "/head": ("queued", "ok", 200, 200),
        "/hold-socket": ("bypassed", "ok", 101, 101),
        "/hold-stream": ("queued", "bad_gateway", 200, 200),
        "/left": ("queued", "cancelled", None, None),
        "/timeout": ("queued", "queue_timeout", None, 503),
        "/full": ("rejected", "queue_full", None, 429),
        "/free": ("bypassed", "ok", 200, 200),
        "/big": ("rejected", "too_large", None, 413),
        None: ("rejected", "bad_request", None, 400),
    }
    sizes |= {"/hold-socket": 0, "/hold-stream": 3, "/left": 0}
    assert by_path(log, "bytes", "client") == {p: (n, "127.0.0.1") for p, n in sizes.items()}
    assert by_path(log, "served_by")["/free"] == (backend.url,)
    assert "s3cret" not in log.read_text()

    queued = log.with_name("queued.jsonl")
    queued.write_text("".join(f"{json.dumps(x)}\n" for x in lines_of(log) if x["kind"] == "queued"))
    whole, part = read_trace(log), read_trace(queued)
    assert (whole.sizes.tolist(), whole.routes) == (part.sizes.tolist(), part.routes)
    [note] = [each for each in whole.notes if "never joined" in each]
    assert "(2 bypassed, 3 rejected)" in note


async def test_a_timeout_is_logged_as_the_client_saw_it(serve, backend, log):
    nudge = await serve(request_log=str(log), request_timeout="50ms")
    assert (await nudge.proxy.get("/hold")).status_code == 504
    (await backend.held()).respond()
    await eventually(log.read_text)
    assert by_path(log, "status", "client_status") == {"/hold": (200, 504)}


async def test_the_backend_gets_the_id_that_is_logged(serve, backend, log):
    nudge = await serve(request_log=str(log), trusted_proxy="127.0.0.1", respond_async=True)
    stated = {"X-Request-Id": "mine", "X-Forwarded-For": "203.0.113.9"}
    await nudge.proxy.get("/stated", headers=stated)
    await nudge.proxy.get("/none")
    await nudge.proxy.get("/empty", headers={"X-Request-Id": ""})
    await nudge.ended(await nudge.submit("/api-job", body="x" * 20_000))
    made = await nudge.proxy.get("/job", headers={"Prefer": "respond-async"})
    await nudge.proxy.get(made.headers["location"] + "?wait=30")
    await nudge.stop()

    lines = lines_of(log)
    ids = {call.target: call.headers["x-request-id"] for call in backend.calls}
    assert len(set(ids.values())) == 5
    assert {(x["path"], x["request_id"]) for x in lines[:-1]} == ids.items()
    assert (ids["/stated"], lines[0]["client"]) == ("mine", "203.0.113.9")
    assert [(x["path"], x["kind"], x["client_status"]) for x in lines[3:]] == [
        ("/api-job", "job", None),
        *(("/job", x["kind"], {"job": None, "other": 202}[x["kind"]]) for x in lines[4:6]),
        ("/_nudge/jobs/{id}", "other", 200),
    ]
    assert lines[3]["bytes"] == len('"/api-job"')


async def test_without_a_log_no_id_is_added(serve, backend):
    await (await serve()).proxy.get("/")
    assert "x-request-id" not in backend.calls[0].headers


async def test_rejections_have_the_mode_too_and_alone_are_no_trace(serve, log):
    nudge = await serve(request_log=str(log), slots="auto", mode="observe", max_body=1)
    await nudge.proxy.post("/", content=b"xx")
    await nudge.stop()
    assert by_path(log, "mode") == {"/": ("observe",)}
    with pytest.raises(InputError, match="has no request that was given a slot"):
        read_trace(log)


async def test_the_middleware_logs_the_same(log):
    scripted, ids = ScriptedApp(), {}

    async def app(scope, receive, send):
        ids[scope["path"]] = dict(scope["headers"])[b"x-request-id"].decode()
        if scope["path"] == "/crash":
            raise ValueError("on purpose")
        if scope["type"] == "websocket":
            await send({"type": "websocket.accept"})
        else:
            await scripted(scope, receive, send)

    async def ignore(*_):
        pass

    limits = {"max_queue": 1, "max_body": 10, "queue_timeout": "1s", "bypass": "/free"}
    middleware = NudgeMiddleware(app, mount="/_nudge", request_log=str(log), **limits)
    async with served(middleware, lifespan="off") as nudge:
        assert (await nudge.proxy.get("/crash")).status_code == 500
        held = asyncio.create_task(nudge.proxy.post("/hold", content=b"abc"))
        release = await scripted.held()
        (await nudge.enqueue("/left")).close()
        await nudge.depth_becomes(0)
        timed_out = await nudge.enqueue("/timeout")
        await nudge.proxy.get("/full")
        await nudge.proxy.post("/free", content=b"abcde", headers={"X-Request-Id": "mine"})
        assert await timed_out.status() == 503
        release.set()
        await held
        big = await nudge.proxy.post("/big", content=b"x" * 11)
        await middleware({"type": "websocket", "path": "/socket", "headers": []}, ignore, ignore)
    await middleware._queue.stop()

    assert by_path(log, "kind", "outcome", "status", "client_status") == {
        "/crash": ("queued", "backend_error", None, 500),
        "/hold": ("queued", "ok", 200, 200),
        "/left": ("queued", "cancelled", None, None),
        "/timeout": ("queued", "queue_timeout", None, 503),
        "/full": ("rejected", "queue_full", None, 429),
        "/free": ("bypassed", "ok", 200, 200),
        "/big": ("rejected", "too_large", None, 413),
        "/socket": ("bypassed", "ok", 101, 101),
    }
    lines = by_path(log, "request_id", "bytes")
    assert (lines["/hold"], lines["/free"]) == ((ids["/hold"], 3), ("mine", 5))
    assert lines["/big"][1] == len(big.content)


async def test_a_gate_writes_to_standard_output(capfd):
    async with Gate(request_log="-") as gate, gate.slot("render"):
        pass
    line = json.loads(capfd.readouterr().out)
    assert (line["path"], line["kind"], line["bytes"]) == ("render", "queued", None)


@pytest.mark.parametrize("logs", [True, False])
async def test_sigusr1_reopens_the_log_and_stops_nothing(serve_process, log, monkeypatch, logs):
    log.with_name("chatty.py").write_text(CHATTY_APP)
    monkeypatch.chdir(log.parent)
    nudge = await serve_process("--app=chatty:app", *[f"--request-log={log}"] * logs)
    worker = int((await nudge.proxy.get("/before")).text)
    if logs:
        await eventually(log.read_text)
        log.rename(log.with_suffix(".1"))
    for pid in nudge.process.pid, worker:
        os.kill(pid, signal.SIGUSR1)
    await eventually(lambda: log.exists() == logs)
    assert int((await nudge.proxy.get("/after")).text) == worker
    nudge.process.terminate()
    assert await asyncio.to_thread(nudge.process.wait, 30) == 0
    assert not logs or list(by_path(log)) == ["/after"]


@pytest.mark.parametrize("read", [True, False])
async def test_standard_output_has_only_lines_and_a_stuck_reader_holds_nothing_up(
    tmp_path, cleanup, read
):
    (tmp_path / "chatty.py").write_text(CHATTY_APP)
    errors, address = tmp_path / "errors", f"127.0.0.1:{free_port()}"
    flags = f"--listen={address}", "--api-listen=127.0.0.1:0", "--store=:memory:"
    process = subprocess.Popen(
        [*NUDGE, "serve", "--app=chatty:app", "--request-log", "-", *flags],
        stdout=subprocess.PIPE,
        stderr=cleanup.enter_context(errors.open("w")),
        cwd=tmp_path,
    )
    cleanup.enter_context(process)
    cleanup.callback(process.kill)
    await eventually(lambda: "is ready" in errors.read_text())
    nudge = Client(f"http://{address}", "")
    cleanup.push_async_callback(nudge.close)
    for _ in range(3):  # The first round overfills the pipe.
        for _ in range(50):
            assert (await nudge.proxy.get("/" + "x" * 2000)).status_code == 200
        await asyncio.sleep(0.3)
    process.terminate()
    if read:
        output = await asyncio.to_thread(process.stdout.read)
        assert [json.loads(line)["client_status"] for line in output.splitlines()] == [200] * 150
    assert await asyncio.to_thread(process.wait, 30) == 0
    assert len(re.findall("half a line", errors.read_text())) == 150


def test_a_log_of_release_0_3_0_is_read_as_that_release_read_it():
    trace = read_trace(FIXTURES / "request-log-0.3.0.jsonl.gz")
    then = json.loads(
        gzip.decompress((FIXTURES / "request-log-0.3.0-as-read.json.gz").read_bytes())
    )
    assert then == {
        "arrivals": trace.arrivals.round(6).tolist(),
        "sizes": trace.sizes.round(6).tolist(),
        "routes": list(trace.routes),
        "notes": trace.notes,
    }
