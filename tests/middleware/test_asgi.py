import asyncio
import contextlib
import threading

import pytest
from fastapi import FastAPI, WebSocket
from fastapi.responses import StreamingResponse
from starlette.testclient import TestClient

from nudge_scheduler import NudgeMiddleware
from nudge_scheduler.errors import InputError
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually


def busy(count):
    return lambda status: status["slots"]["busy"] == count


@pytest.mark.slow
async def test_the_papers_order_for_all_four_classes(wrap, app, store):
    nudge = await wrap(x1="1s", x2="2s", x3="4s", store=store)
    await nudge.get("/hold")
    holder = await app.held()
    sizes = [3, 0.1, 0.1, 3, 3, 0.1, 9, 0.1, 3, 1.5, 0.1]
    connections = [await nudge.enqueue(f"/{n}", size) for n, size in enumerate(sizes, 1)]
    holder.set()
    for connection in connections:
        assert b"server-timing: queue;dur=" in await connection.head()
    assert [int(path[1:]) for path in app.paths[1:]] == [2, 1, 3, 4, 6, 5, 7, 8, 9, 10, 11]
    assert ((await nudge.metrics())["nudge_swaps_total"], app.peak) == (2, 1)
    await nudge.status_becomes(lambda status: status["recent"] and status["recent"]["count"] == 12)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0, 1_000_000])
async def test_a_client_that_leaves_while_waiting_never_reaches_the_app(wrap, app, store, length):
    nudge = await wrap(store=store)
    await nudge.get("/hold")
    holder = await app.held()
    head = b"POST /gone HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n" % length
    leaver = await nudge.connect(head + bytes(length))
    await nudge.depth_becomes(1)
    leaver.close()
    await nudge.depth_becomes(0)
    body = bytes(range(256)) * 4000
    stayer = asyncio.create_task(nudge.proxy.post("/stays", content=body))
    await nudge.depth_becomes(1)
    holder.set()
    assert (await stayer).content == body
    assert app.paths == ["/hold", "/stays"]


EXPECTING = b"POST / HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"


async def test_a_large_body_or_a_full_queue_is_rejected_before_the_body_is_read(wrap, app):
    nudge = await wrap(max_queue=1, max_body=10)
    assert await (await nudge.connect(EXPECTING % 11)).status() == 413

    async def chunks():
        yield bytes(11)

    assert (await nudge.proxy.post("/", content=chunks())).status_code == 413
    await nudge.get("/hold")
    holder = await app.held()
    waiting = await nudge.enqueue("/waits")
    assert await (await nudge.connect(EXPECTING % 5)).status() == 429
    holder.set()
    assert await waiting.status() == 200
    assert app.paths == ["/hold", "/waits"]


async def test_a_slow_body_times_out(wrap, app):
    slow = await (await wrap(body_timeout="50ms")).connect(EXPECTING % 5)
    assert [await slow.status(), await slow.status()] == [100, 408]
    assert not app.paths


async def test_a_long_wait_times_out(wrap, app):
    nudge = await wrap(queue_timeout="50ms")
    await nudge.get("/hold")
    holder = await app.held()
    response = await nudge.proxy.get("/")
    assert (response.status_code, response.json()["outcome"]) == (503, "queue_timeout")
    holder.set()
    assert app.paths == ["/hold"]


async def test_a_stream_holds_its_slot_to_its_end_or_until_its_client_leaves(wrap):
    app, pieces = FastAPI(), asyncio.Queue()

    @app.get("/")
    def stream():
        async def content():
            while piece := await pieces.get():
                yield piece

        return StreamingResponse(content())

    nudge = await wrap(app)
    first = await nudge.get("/")
    await first.head()
    second = await nudge.enqueue("/")
    pieces.put_nowait("piece")
    await first.until(b"piece")
    assert await nudge.depth() == 1
    pieces.put_nowait("")
    await second.head()
    second.close()
    status = await nudge.status_becomes(busy(0))
    assert (status["outcomes"]["ok"], status["outcomes"]["cancelled"]) == (1, 1)


@pytest.mark.slow
async def test_the_504_does_not_wait_for_an_app_that_holds_back_its_cancellation(wrap):
    app, go = FastAPI(), asyncio.Event()

    @app.get("/")
    async def stubborn():
        try:
            await go.wait()
        except asyncio.CancelledError:
            await go.wait()
        return "too late"

    nudge = await wrap(app, request_timeout=0.3)
    assert (await nudge.proxy.get("/")).status_code == 504
    assert (await nudge.status())["slots"]["busy"] == 1
    go.set()
    status = await nudge.status_becomes(busy(0))
    assert (status["outcomes"]["request_timeout"], status["outcomes"]["ok"]) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/sync", "/to_thread"])
@pytest.mark.parametrize("cut_by", ["the timeout", "an outer middleware"])
async def test_a_handler_still_in_its_thread_keeps_its_slot(wrap, path, cut_by):
    app, begun, go = FastAPI(), threading.Event(), threading.Event()
    app.get("/next")(lambda: go.is_set())

    @app.get("/sync")
    def work():
        begun.set()
        go.wait(30)

    @app.get("/to_thread")
    async def to_thread():
        await asyncio.to_thread(work)

    def impatient(inner):
        async def outer(scope, receive, send):
            task = asyncio.create_task(inner(scope, receive, send))
            await asyncio.wait([task], timeout=0.3 if scope.get("path") == path else None)
            if task.cancel():
                await send({"type": "http.response.start", "status": 504})
                await send({"type": "http.response.body"})
                await asyncio.wait([task])

        return outer

    options = {"request_timeout": 0.3} if cut_by == "the timeout" else {"outer": impatient}
    nudge = await wrap(app, **options)

    async def cut_in_its_thread():
        assert (await nudge.proxy.get(path)).status_code == 504
        return begun.is_set()  # on a busy machine, time may run out before the thread starts

    await eventually(cut_in_its_thread)
    # The next request must not time out, however slow the machine is.
    nudge.queue.settings = nudge.queue.settings.model_copy(update={"request_timeout": 60})
    following = await nudge.enqueue("/next")
    await asyncio.sleep(0.1)
    go.set()
    await following.until(b"true")


async def test_an_exception_frees_the_slot_and_reaches_the_server(wrap, caplog):
    app = FastAPI()
    app.get("/")(lambda: 1 / 0)
    nudge = await wrap(app)
    assert [await (await nudge.get("/")).status() for _ in range(2)] == [500, 500]
    await nudge.status_becomes(lambda status: status["outcomes"]["backend_error"] == 2)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("close_abandoned", [False, True])
async def test_a_client_that_leaves_the_app_at_work(wrap, app, close_abandoned):
    nudge = await wrap(close_abandoned=close_abandoned)
    connection = await nudge.get("/hold")
    holder = await app.held()
    connection.close()
    await asyncio.sleep(0.1)
    await nudge.status_becomes(busy(0 if close_abandoned else 1))
    holder.set()


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["send_timeout", "stall_timeout"])
async def test_a_stream_that_stalls_is_cut_off(wrap, limit):
    async def endless(scope, receive, send):
        assert scope["type"] == "http"
        await send({"type": "http.response.start", "status": 200})
        while True:
            await send({"type": "http.response.body", "body": bytes(1 << 20), "more_body": True})
            await asyncio.sleep(60 if limit == "stall_timeout" else 0)

    nudge = await wrap(endless, **{limit: "200ms"})
    connection = await nudge.get("/")
    await connection.head()
    await nudge.status_becomes(busy(0))
    assert not (await connection.rest()).endswith(b"0\r\n\r\n")


@pytest.mark.slow
async def test_two_workers_share_one_limit_through_redis(wrap, app, redis):
    workers = [await wrap(store=redis.url, slots=2) for _ in range(2)]
    connections = [await workers[n % 2].get("/hold") for n in range(6)]
    await workers[0].depth_becomes(4)
    for _ in connections:
        (await app.held()).set()
    assert [await connection.status() for connection in connections] == [200] * 6
    assert app.peak == 2


async def test_without_its_redis_it_rejects_and_then_recovers(wrap, redis):
    redis.kill()
    nudge = await wrap(store=redis.url)
    assert (await nudge.proxy.get("/")).status_code == 503
    await asyncio.to_thread(redis.start)
    assert (await nudge.proxy.get("/")).status_code == 200


async def test_two_in_one_process_do_not_clash(wrap, app):
    one, other = await wrap(), await wrap(ScriptedApp(), policy="fcfs")
    await one.get("/hold")
    holder = await app.held()
    assert (await other.proxy.get("/")).status_code == 200
    assert [(await each.metrics())["nudge_slots_busy"] for each in (one, other)] == [1, 0]
    holder.set()


async def test_the_mount_is_outside_the_queue_and_may_need_a_token(wrap, app, cleanup):
    nudge = await wrap(api_token="sesame")
    await nudge.get("/hold")
    holder = await app.held()
    page = await nudge.proxy.get("/_nudge", follow_redirects=True)
    assert (page.url.path, "<h1>" in page.text, "docs" in page.text) == ("/_nudge/", True, False)
    assert (await nudge.api.get("/static/status.js")).status_code == 200
    assert (await nudge.api.get("/v1/status")).status_code == 401
    nudge.api.headers["Authorization"] = "Bearer sesame"
    assert busy(1)(await nudge.status())
    assert (await nudge.api.get("/v1/jobs")).status_code == 404
    holder.set()
    await nudge.proxy.get("/_nudgery")
    hidden = await cleanup.enter_async_context(served(NudgeMiddleware(app)))
    await hidden.api.get("/metrics")
    assert app.paths[1:] == ["/_nudgery", "/_nudge/metrics"]


async def test_the_mount_under_a_root_path(app, cleanup):
    middleware = NudgeMiddleware(app, mount="/_nudge/")
    nudge = await cleanup.enter_async_context(served(middleware, root_path="/outer"))
    assert (await nudge.status())["policy"] == "nudge"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_lifespan_and_websockets_pass_and_a_test_client_works_either_way():
    events = []

    @contextlib.asynccontextmanager
    async def lifespan(app):
        events.append("up")
        yield
        events.append("down")

    app = FastAPI(lifespan=lifespan)
    app.add_middleware(NudgeMiddleware, mount="/_nudge")
    app.get("/")(lambda: "ok")

    @app.websocket("/socket")
    async def echo(socket: WebSocket):
        await socket.accept()
        await socket.send_text(await socket.receive_text())

    for _ in range(2):  # each in an event loop of its own
        assert TestClient(app).get("/").json() == "ok"
    with TestClient(app) as client, client.websocket_connect("/socket") as socket:
        assert client.get("/").json() == "ok"
        socket.send_text("hello")
        assert socket.receive_text() == "hello"
        assert client.get("/_nudge/v1/status").json()["outcomes"]["ok"] == 3
    assert events == ["up", "down"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"slot": 2}, "did you mean 'slots'"),
        ({"backend": "http://a"}, "no use for the setting 'backend'"),
        ({"slots": 0}, "slots: must be greater than or equal to 1"),
        ({"store": "jobs.db"}, "Redis URL"),
        ({"mount": "nudge"}, "mount: must be a path"),
    ],
)
def test_a_bad_keyword_is_named(app, keywords, message, caplog):
    with pytest.raises(InputError, match=message):
        NudgeMiddleware(app, **keywords)
    assert message in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/stream", "/gives_up"])
async def test_a_thread_that_the_app_has_stopped_waiting_for_keeps_its_slot(wrap, path):
    app, begun, go = FastAPI(), threading.Event(), threading.Event()
    app.get("/next")(lambda: go.is_set())
    app.middleware("http")(lambda request, call_next: call_next(request))

    def work():
        begun.set()
        go.wait(30)

    @app.get("/stream")
    async def stream():
        async def content():
            yield await asyncio.to_thread(work)

        return StreamingResponse(content())

    @app.get("/gives_up", status_code=504)
    async def gives_up():
        waiting = asyncio.create_task(asyncio.to_thread(work))
        await eventually(begun.is_set)
        waiting.cancel()

    nudge = await wrap(app)
    connection = await nudge.get(path)
    await connection.head(), await eventually(begun.is_set)
    connection.close()
    following = await nudge.enqueue("/next")
    await asyncio.sleep(0.1)
    go.set()
    await following.until(b"true")
