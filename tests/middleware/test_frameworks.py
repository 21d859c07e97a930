"""The middleware under the servers, frameworks and other middleware that it meets."""

import asyncio
import contextlib
import json
import logging
import sys
import tomllib

import httpx
import pytest
from fastapi import FastAPI
from litestar import Litestar, get
from litestar.middleware import DefineMiddleware
from packaging.requirements import Requirement

from nudge_scheduler import NudgeMiddleware
from nudge_scheduler.children import free_port
from tests.support.apps import served
from tests.support.client import eventually
from tests.support.programs import ROOT

PRELOADED = """
import asyncio, os, pathlib, time
from nudge_scheduler import Gate, NudgeMiddleware

async def answer(scope, receive, send):
    await asyncio.sleep(0.02)
    await send({{"type": "http.response.start", "status": 200}})
    await send({{"type": "http.response.body", "body": b"%d" % os.getpid()}})

settings = dict(store={store!r}, slots=1, queue_timeout="10s")
gate, wrapped = Gate(**settings), NudgeMiddleware(answer, **settings)

async def gated(scope, receive, send):
    async with gate.slot():
        await answer(scope, receive, send)

async def app(scope, receive, send):
    assert scope["type"] == "http"
    # Blocking the loop leaves the next connections to the other workers.
    if not (mark := pathlib.Path(f"worker-{{os.getpid()}}")).exists():
        mark.touch()
        while len(list(pathlib.Path().glob("worker-*"))) < 3:
            time.sleep(0.01)
    await {inner}(scope, receive, send)
"""


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["gated", "wrapped"])
async def test_workers_forked_after_preloading_answer_every_request(
    children, redis, tmp_path, inner
):
    (tmp_path / "main.py").write_text(PRELOADED.format(store=redis.url, inner=inner))
    address = f"127.0.0.1:{free_port()}"
    flags = "--preload", "--workers=3", "--worker-class=uvicorn.workers.UvicornWorker"
    gunicorn = children(
        sys.executable, "-m", "gunicorn", *flags, f"--chdir={tmp_path}", "-b", address, "main:app"
    )
    await eventually(lambda: gunicorn.output.count("Application startup complete") == 3)
    async with httpx.AsyncClient(base_url=f"http://{address}", timeout=60, trust_env=False) as http:
        requests = []
        for n in range(21):
            requests.append(asyncio.create_task(http.get("/")))
            await eventually(lambda n=n: len(list(tmp_path.glob("worker-*"))) > min(n, 2))
        responses = await asyncio.gather(*requests)
    assert [response.status_code for response in responses] == [200] * 21
    assert len({response.text for response in responses}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("root", ["", "/outer"])
async def test_patterns_match_the_path_without_the_root_path(app, cleanup, tmp_path, root):
    log = tmp_path / "requests.jsonl"
    patterns = {"priority": ["/urgent/*=high"], "route": ["/urgent/{name}"]}
    middleware = NudgeMiddleware(app, mount="/_nudge", request_log=str(log), **patterns)
    nudge = await cleanup.enter_async_context(served(middleware, root_path=root))
    for path in ["/usual"] + ["/urgent/b"] * 40:
        await nudge.proxy.get(path)
    routes = (await nudge.status())["estimates"]["routes"]
    await middleware._queue.stop()
    priorities = [json.loads(line)["priority"] for line in log.read_text().splitlines()]
    assert priorities[:2] == ["normal", "high"]
    assert "GET /urgent/{name}" in [route["route"] for route in routes]
    assert app.paths[0] == f"{root}/usual"


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["uploading", "waiting", "running"])
async def test_an_outer_middleware_gets_a_response_when_the_client_leaves(wrap, app, caplog, stage):
    entered, statuses = [], []

    def outer(inner):
        api = FastAPI()
        api.mount("/", inner)

        @api.middleware("http")
        async def record(request, call_next):
            entered.append(request.url.path)
            status = None
            try:
                status = (response := await call_next(request)).status_code
                return response
            finally:
                if request.url.path == "/hold/leaves":
                    statuses.append(status)

        return api

    nudge = await wrap(outer=outer, close_abandoned=True)
    if stage == "waiting":
        await nudge.get("/hold")
        holder = await app.held()
        connection = await nudge.enqueue("/hold/leaves")
    else:
        head = b"POST /hold/leaves HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n"
        connection = await nudge.connect(head % (stage == "uploading"))
        await (app.held() if stage == "running" else eventually(lambda: entered))
    connection.close()
    assert await eventually(lambda: statuses) == [499]
    if stage == "waiting":
        holder.set()
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


@pytest.mark.parametrize("bypass", [[], ["/"]])
@pytest.mark.parametrize(
    ("failing", "outcome"),
    [
        ("http.response.start", "cancelled"),
        ("http.response.body", "cancelled"),
        ("the app", "backend_error"),
    ],
)
async def test_an_oserror_from_send_means_that_the_client_left(cleanup, bypass, failing, outcome):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        if failing == "the app":
            raise FileNotFoundError
        await send({"type": "http.response.body"})

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        if message["type"] == failing:
            raise BrokenPipeError

    middleware = NudgeMiddleware(app, bypass=bypass)
    cleanup.push_async_callback(middleware._queue.stop)
    with pytest.raises(OSError):
        await middleware(
            {"type": "http", "method": "GET", "path": "/", "headers": []}, receive, send
        )

    def counted():
        lines = middleware._queue.core.metrics.render().decode().splitlines()
        return [line for line in lines if "outcome=" in line and line.endswith(" 1.0")]

    (line,) = await eventually(counted)
    assert f'"{outcome}"' in line


@pytest.mark.slow
async def test_all_routes_of_a_litestar_app_share_one_limit(cleanup, caplog):
    inside, go = [], asyncio.Event()

    def route(path, **options):
        async def handler() -> None:
            inside.append(path)
            await go.wait()

        return get(path, **options)(handler)

    def limit():
        return [DefineMiddleware(NudgeMiddleware, slots=1, max_queue=1, mount="/_nudge")]

    routes = [route("/a"), route("/b", middleware=limit()), route("/c")]
    litestar = Litestar(routes, middleware=limit(), logging_config=None)
    nudge = await cleanup.enter_async_context(served(litestar))
    requests = [asyncio.create_task(nudge.proxy.get(path)) for path in ("/a", "/b", "/c")]
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(next(asyncio.as_completed(requests)), 10)
    at_once = len(inside)
    go.set()
    statuses = sorted(response.status_code for response in await asyncio.gather(*requests))
    assert (at_once, statuses) == (1, [200, 200, 429])
    assert (await nudge.proxy.get("/b")).status_code == 200
    assert caplog.text.count("mount has no effect") == 1


@pytest.mark.slow
@pytest.mark.parametrize(("declared", "at_once"), [("by a factory", 1), ("on each route", 2)])
async def test_litestar_has_one_limit_for_each_declaration(cleanup, declared, at_once):
    inside, go = [], asyncio.Event()

    def route(path):
        async def handler() -> None:
            inside.append(path)
            await go.wait()

        own = [DefineMiddleware(NudgeMiddleware, max_queue=0)] * (declared == "on each route")
        return get(path, middleware=own)(handler)

    common = [lambda app: NudgeMiddleware(app, max_queue=0)] * (declared == "by a factory")
    litestar = Litestar([route("/a"), route("/b")], middleware=common, logging_config=None)
    nudge = await cleanup.enter_async_context(served(litestar))
    requests = [asyncio.create_task(nudge.proxy.get(path)) for path in ("/a", "/b")]
    await eventually(lambda: len(inside) + sum(each.done() for each in requests) == 2)
    go.set()
    await asyncio.gather(*requests)
    assert len(inside) == at_once


def test_uvicorn_is_bounded_by_the_tested_release_since_its_internals_are_subclassed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (each.specifier for each in map(Requirement, listed) if each.name == "uvicorn")
    pins = dict(
        line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines()[1:]
    )
    major, minor, _ = pins["uvicorn"].split(".")
    assert pins["uvicorn"] in allowed
    assert f"{major}.{int(minor) + 1}.0" not in allowed
