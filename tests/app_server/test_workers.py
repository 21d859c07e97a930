import asyncio
import json
import os
import re
import signal
import tempfile
from pathlib import Path

import httpx
import pytest

from nudge_scheduler.children import NUDGE, free_port
from tests.support.client import eventually
from tests.support.programs import nudge, program, refusal, run, wait_for_port

pytestmark = pytest.mark.slow

APP = """
import asyncio, os, pathlib, re, subprocess, time
from fastapi import FastAPI, Request

while pathlib.Path("loading").exists():
    time.sleep(0.01)
if pathlib.Path("broken").exists():
    raise RuntimeError("no model")
app = FastAPI()

@app.get("/")
async def work(request: Request, block: float = 0, wait: float = 0):
    time.sleep(block)
    await asyncio.sleep(wait)
    return {"pid": os.getpid(), "client": request.client and request.client.host}

@app.get("/spin")
async def spin():
    pathlib.Path("child").write_text(str(subprocess.Popen(["sleep", "100"]).pid))
    re.match("(a+)+b", "a" * 100)  # no other thread runs meanwhile
"""
WITH_BACKGROUND = """
import asyncio, contextlib
from fastapi import BackgroundTasks, FastAPI

async def end(what, after):
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.sleep(after)
        with open("ended", "a") as file:
            file.write(f"{what} ")

async def lifespan(app):
    yield
    await end("lifespan", 0)

app = FastAPI(lifespan=contextlib.asynccontextmanager(lifespan))

@app.get("/")
def begin(tasks: BackgroundTasks, seconds: float = 2):
    tasks.add_task(end, "task", seconds)
"""
MORE_ROUTES = """
import logging
from fastapi import BackgroundTasks

async def wait_for(name, sleep):
    while not os.path.exists(name):
        await sleep(0.01)

async def block(seconds):
    pathlib.Path("blocked").touch()
    time.sleep(seconds)

@app.get("/background")
async def background(tasks: BackgroundTasks, how: str = "block", after: str = "."):
    await wait_for(after, asyncio.sleep)
    if how == "await first":
        tasks.add_task(asyncio.sleep, 0.001)
    if how == "create_task":
        app.state.task = asyncio.create_task(wait_for("done", block))
    else:
        tasks.add_task(wait_for, "done", asyncio.sleep if how == "await" else block)
    return {"pid": os.getpid()}

@app.get("/until")
async def until(name: str):
    await wait_for(name, asyncio.sleep)

@app.get("/speak")
def speak():
    print("printed")
    logging.getLogger("uvicorn.error").info("logged")

@app.get("/orphan")
def orphan():
    return int(subprocess.check_output("sleep 0.05 & echo $!", shell=True))

@app.get("/exists")
def exists(pid: int):
    return os.path.exists(f"/proc/{pid}")
"""


@pytest.fixture
def start(serve_process, tmp_path, monkeypatch):
    (tmp_path / "main.py").write_text(APP + MORE_ROUTES)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))

    async def start(workers, *flags, ready=True, **options):
        client = await serve_process("--app=main:app", f"--workers={workers}", *flags, **options)
        if ready:
            await client.status_becomes(lambda s: all(b["healthy"] for b in s["backends"]))
        return client

    return start


def pids(client):
    return [int(pid) for pid in re.findall(r"as process (\d+)", client.child.output)]


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


async def stop_timing_out(client, config):
    """Lift a short timeout once it has done its work, since any later request may be slow."""
    config.write_text('request_timeout = "1h"')
    client.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "reloaded" in client.child.output)


async def test_requests_wait_while_workers_load_and_none_waits_behind_a_busy_one(start, tmp_path):
    (tmp_path / "loading").touch()
    client = await start(2, "--outage-grace=10ms", ready=False)
    slow = await client.enqueue("/?block=60")
    await asyncio.sleep(0.2)
    assert await client.depth() == 1
    (tmp_path / "loading").unlink()
    answers = [(await client.proxy.get("/")).json() for _ in range(5)]
    assert len({answer["pid"] for answer in answers}) == 1
    assert (await client.status())["slots"] == {"total": 2, "busy": 1}
    slow.close()
    client.process.kill()


@pytest.mark.parametrize(
    ("trusted", "seen"), [("10.0.0.0/8", "127.0.0.1"), ("127.0.0.1", "192.0.2.7")]
)
async def test_the_app_sees_the_clients_address(start, trusted, seen):
    client = await start(1, f"--trusted-proxy={trusted}")
    answer = await client.proxy.get("/", headers={"X-Forwarded-For": "192.0.2.66, 192.0.2.7"})
    assert answer.json()["client"] == seen


async def test_a_dead_worker_is_restarted_ever_more_slowly(start, tmp_path):
    client = await start(1)
    (tmp_path / "main.py").write_text("import os\nif os.path.exists('broken'): os._exit(1)\n" + APP)
    (tmp_path / "broken").touch()
    os.kill(pids(client)[0], signal.SIGKILL)
    await eventually(lambda: "again in 0.4 s" in client.child.output)
    assert "worker 1 ended with signal 9; it starts again in 0.1 s" in client.child.output
    waiting = await client.enqueue("/")
    (tmp_path / "broken").unlink()
    assert await waiting.status() == 200


async def test_a_stuck_worker_is_replaced(start, tmp_path):
    (config := tmp_path / "nudge.toml").write_text('request_timeout = "1s"')
    client = await start(1, f"--config={config}")
    assert (await client.proxy.get("/spin")).status_code == 504
    await stop_timing_out(client, config)
    replacement = (await client.proxy.get("/")).json()["pid"]
    stuck, child = pids(client)[0], int((tmp_path / "child").read_text())
    assert replacement != stuck
    await eventually(lambda: not (alive(stuck) or alive(child)))
    assert re.search(r'main.py", line \d+ in spin', client.child.output)


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
async def test_no_worker_outlives_the_scheduler(start, tmp_path, ending):
    client = await start(2, "--drain-timeout=0")
    await client.get("/spin")
    child = int(await eventually(lambda: "".join(p.read_text() for p in tmp_path.glob("child"))))
    client.process.send_signal(ending)
    await eventually(lambda: not any(map(alive, [*pids(client), child])))


async def test_a_worker_has_its_own_process_group_in_the_schedulers_session(start):
    client = await start(1)
    (worker,) = pids(client)
    assert (os.getpgid(worker), os.getsid(worker)) == (worker, os.getsid(client.process.pid))


async def test_every_thread_of_a_large_worker_has_a_low_priority(start):
    client = await start(1, "--large-workers=1")
    names = [backend["url"] for backend in (await client.status())["backends"]]
    assert names == ["worker 1", "large worker 1"]
    ours = os.getpriority(os.PRIO_PROCESS, 0)
    for name, expected in zip(names, (ours, min(ours + 10, 19)), strict=True):
        pid = re.search(rf"(?<!large ){name} is ready, as process (\d+)", client.child.output)[1]
        threads = map(int, os.listdir(f"/proc/{pid}/task"))
        assert {os.getpriority(os.PRIO_PROCESS, thread) for thread in threads} == {expected}


async def test_each_replica_on_redis_has_workers_of_its_own(start, redis):
    replicas = await asyncio.gather(*(start(1, f"--store={redis.url}") for _ in range(2)))
    for replica in replicas:
        await replica.get("/?wait=60")
    for replica in replicas:
        await replica.status_becomes(lambda s: s["slots"]["busy"] == 1 < s["sharing"]["replicas"])
        assert (await replica.metrics())["nudge_slots"] == 1
    for replica in replicas:
        replica.process.kill()


@pytest.mark.parametrize(
    ("app", "said"),
    [
        ("main:app", r'(?s)File ".*main.py", line 8.*RuntimeError: no model'),
        ("missing:app", 'Could not import module "missing"'),
        ("os:sep", "no ASGI app"),
        ("main", "must be MODULE:NAME"),
    ],
)
def test_an_app_that_cannot_be_imported_says_why_once(start, tmp_path, app, said):
    (tmp_path / "broken").touch()
    ports = "--listen=127.0.0.1:0", "--api-listen=127.0.0.1:0"
    result = nudge("serve", f"--app={app}", "--workers=3", "--store=:memory:", *ports, timeout=60)
    assert (result.returncode, len(re.findall(said, result.stderr))) == (2, 1), result.stderr
    assert result.stderr.count("Traceback") == (app == "main:app")
    assert "nudge_scheduler" not in result.stderr
    assert "is ready" not in result.stderr


def test_the_flags_must_agree():
    assert "not both" in refusal(nudge("serve", "--app=a:b", "--backend=http://a"))
    assert "needs --app" in refusal(nudge("serve", "--workers=2", "--backend=http://a"))
    assert "needs --app" in refusal(nudge("serve", "--large-workers=1", "--backend=http://a"))


async def test_a_backend_on_a_unix_socket(serve, backend, cleanup):
    path = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/tmp")) + "/Socket"
    client = await serve(backend=f"unix:{path}")
    waiting = await client.get("/a")
    status = await client.status_becomes(lambda status: not status["backends"][0]["healthy"])
    assert "No such file" in status["backends"][0]["trouble"]
    cleanup.callback((await asyncio.start_unix_server(backend._converse, path)).close)
    assert await waiting.status() == 200
    assert (await client.ended(await client.submit("/job")))["state"] == "succeeded"
    assert [call.headers["host"] for call in backend.calls] == ["test", "localhost"]


@pytest.mark.parametrize(
    ("drain", "task", "left"), [("60s", 2, "task lifespan "), ("0s", 3600, "lifespan ")]
)
async def test_background_tasks_have_the_drain_and_the_lifespan_ends(
    start, tmp_path, drain, task, left
):
    (tmp_path / "main.py").write_text(WITH_BACKGROUND)
    client = await start(1, f"--drain-timeout={drain}")
    await client.proxy.get("/", params={"seconds": task})
    client.process.terminate()
    assert await asyncio.to_thread(client.process.wait, 30) == 0
    assert (tmp_path / "ended").read_text() == left


@pytest.mark.parametrize("how", ["block", "await first", "create_task"])
async def test_an_idle_worker_is_chosen_over_one_in_a_background_task(start, tmp_path, store, how):
    client = await start(2, f"--store={store}")
    blocked = (await client.proxy.get("/background", params={"how": how})).json()["pid"]
    await eventually((tmp_path / "blocked").exists)
    for _ in range(4):
        assert (await client.proxy.get("/", timeout=10)).json()["pid"] != blocked
    (tmp_path / "done").touch()
    await client.status_becomes(lambda status: status["slots"]["total"] == 2)


async def test_a_waiting_request_is_not_handed_to_a_blocked_worker(start, tmp_path):
    client = await start(2)
    first = await client.get("/background?after=first")
    await client.get("/until?name=second")
    await client.status_becomes(lambda status: status["slots"]["busy"] == 2)
    waiting = await client.enqueue("/")
    (tmp_path / "first").touch()
    assert await first.status() == 200
    await client.status_becomes(lambda status: status["slots"]["total"] == 1)
    (tmp_path / "second").touch()
    assert await waiting.status() == 200
    (tmp_path / "done").touch()


async def test_a_worker_takes_requests_unless_its_background_task_blocks(start, tmp_path):
    client = await start(1)
    await client.proxy.get("/background?how=await")
    assert (await client.proxy.get("/background")).status_code == 200
    waiting = await client.enqueue("/")
    (tmp_path / "done").touch()
    assert await waiting.status() == 200


async def test_a_worker_that_stays_blocked_in_a_background_task_is_replaced(start):
    client = await start(1, "--request-timeout=1s")
    blocked = (await client.proxy.get("/background")).json()["pid"]
    assert (await client.proxy.get("/")).json()["pid"] != blocked


async def test_a_blocked_background_task_has_the_drain_time(start, tmp_path):
    client = await start(2, "--drain-timeout=60s")
    blocked = (await client.proxy.get("/background")).json()["pid"]
    for _ in range(2):
        await client.proxy.get("/", timeout=10)
    client.process.terminate()
    await asyncio.sleep(1)
    assert alive(blocked)
    (tmp_path / "done").touch()
    assert await asyncio.to_thread(client.process.wait, 30) == 0


@pytest.mark.parametrize("level", ["info", "warning"])
async def test_the_apps_output_is_shown_at_once(start, children, level):
    port = free_port()
    flags = f"--listen=127.0.0.1:{port}", "--api-listen=127.0.0.1:0", "--store=:memory:"
    child = children(
        *NUDGE, "serve", "--app=main:app", "--log-format=json", f"--log-level={level}", *flags
    )
    await asyncio.to_thread(wait_for_port, port)
    async with httpx.AsyncClient(timeout=60, trust_env=False) as http:
        await http.get(f"http://127.0.0.1:{port}/speak")
    lines = child.output.splitlines()
    assert "printed" in lines
    messages = {json.loads(line)["message"] for line in lines if line != "printed"}
    expected = {"logged", "Application startup complete."}
    assert messages & expected == (expected if level == "info" else set())


async def test_as_process_1_the_scheduler_reaps_orphans(start):
    as_init = program("unshare"), "--map-root-user", "--pid", "--kill-child", "--mount-proc"
    if run(*as_init, "true").returncode:
        pytest.skip("this system allows no user namespaces")
    client = await start(1, prefix=as_init)
    orphan = (await client.proxy.get("/orphan")).json()

    async def reaped():
        return not (await client.proxy.get("/exists", params={"pid": orphan})).json()

    await eventually(reaped, timeout=10)
    init = int(Path(f"/proc/{client.process.pid}/task/{client.process.pid}/children").read_text())
    os.kill(init, signal.SIGHUP)
    await eventually(lambda: "reloaded" in client.child.output)
    os.kill(init, signal.SIGUSR2)
    await eventually(lambda: "the app is reloaded" in client.child.output)
    os.kill(init, signal.SIGTERM)
    assert await asyncio.to_thread(client.process.wait, 30) == 0


async def test_a_reloaded_connect_timeout_reaches_the_workers(start, serve):
    scheduler = (await serve(backend=[], app="main:app", workers=2)).scheduler
    scheduler.reload(scheduler.core.settings.model_copy(update={"connect_timeout": 7.0}))
    workers = scheduler.core.dispatcher.pool.backends
    assert [each.origin.connect_timeout for each in workers] == [7, 7]
