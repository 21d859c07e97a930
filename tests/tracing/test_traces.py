"""The spans that reach a collector from `nudge serve`, and the context that reaches a backend."""

import asyncio
import contextlib
import hashlib
import json

import pytest
from fastapi import FastAPI, Response
from opentelemetry import propagate
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve as serve_websockets

from nudge_scheduler.api.schemas import Submission
from tests.support.apps import served
from tests.support.client import eventually

TRACE, PARENT = "ab" * 16, "cd" * 8
TRACEPARENT = f"00-{TRACE}-{PARENT}-01"
OTHER_TRACEPARENT = f"00-{'12' * 16}-{PARENT}-01"


@pytest.fixture
async def traced_backend(receiver, cleanup):
    """A FastAPI app with FastAPI's own instrumentation. It responds with `statuses`, then 200."""
    provider = receiver.provider("backend")
    cleanup.callback(provider.shutdown)
    app = FastAPI(telemetry={"tracer_provider": provider, "operation_spans": False})
    statuses = []

    @app.post("/work")
    async def work():
        return Response(status_code=statuses.pop() if statuses else 200)

    client = await cleanup.enter_async_context(served(app))
    client.statuses = statuses
    return client


@contextlib.contextmanager
def client_span(receiver):
    provider, headers = receiver.provider("client"), {}
    with provider.get_tracer("test").start_as_current_span("call"):
        propagate.inject(headers)
        yield headers
    provider.shutdown()


async def test_a_request_is_one_trace(traced_backend, serve, store, receiver):
    nudge = await serve(backend=traced_backend.proxy_url, store=store)
    with client_span(receiver) as headers:
        await nudge.proxy.post("/work", headers=headers)
    assert await receiver.tree(4) == [
        "client:call",
        "client:call > nudge-scheduler:POST",
        "client:call > nudge-scheduler:POST > backend:POST /work",
        "client:call > nudge-scheduler:POST > nudge-scheduler:queue",
    ]


@pytest.mark.parametrize("name", ["POST /v1/jobs", "POST"], ids=["job API", "respond-async"])
async def test_a_job_and_its_retry_are_one_trace(traced_backend, serve, store, receiver, name):
    nudge = await serve(
        backend=traced_backend.proxy_url, store=store, respond_async=True, retry_backoff=0.01
    )
    traced_backend.statuses.append(503)
    with client_span(receiver) as headers:
        if name == "POST":
            await nudge.proxy.post("/work", headers={**headers, "Prefer": "respond-async"})
        else:
            await nudge.api.post("/v1/jobs", json={"path": "/work"}, headers=headers)
    submission = f"client:call > nudge-scheduler:{name}"
    assert await receiver.tree(8) == [
        "client:call",
        submission,
        *[f"{submission} > backend:POST /work"] * 2,
        *[f"{submission} > nudge-scheduler:job attempt"] * 2,
        *[f"{submission} > nudge-scheduler:queue"] * 2,
    ]
    assert [
        (span.attributes["nudge.job.attempt"], span.attributes["nudge.outcome"], span.failed)
        for span in await receiver.named("job attempt")
    ] == [(1, "retried", True), (2, "ok", False)]


@pytest.mark.slow
async def test_a_job_stays_in_its_trace_when_its_process_is_killed(
    serve_process, store, tmp_path, backend, receiver
):
    """On Redis the second process is another replica, which adopts the job."""
    lasting = store if "redis" in store else tmp_path / "jobs.db"
    flags = f"--backend={backend.url}", f"--store={lasting}", "--lease=2s"
    first = await serve_process(*flags)
    headers = {"traceparent": TRACEPARENT, "tracestate": "a=b", "baggage": "c=d"}
    await first.api.post("/v1/jobs", json={"path": "/hold"}, headers=headers)
    await backend.held()
    [submission] = await receiver.named("POST /v1/jobs")
    first.process.kill()
    first.process.wait()
    await serve_process(*flags)
    (call := await backend.held()).respond()
    assert call.headers["traceparent"] == f"00-{TRACE}-{submission.id}-01"
    assert (call.headers["tracestate"], call.headers["baggage"]) == ("a=b", "c=d")
    attempt = (await receiver.named("job attempt"))[-1]
    assert (attempt.trace, attempt.parent) == (TRACE, submission.id)


async def test_a_job_whose_own_headers_name_a_trace_stays_in_it(serve, backend, receiver):
    nudge = await serve()
    await nudge.submit("/a", headers={"Traceparent": TRACEPARENT})
    [attempt] = await receiver.named("job attempt")
    assert (attempt.trace, attempt.parent) == (TRACE, PARENT)
    assert backend.calls[0].headers["traceparent"] == TRACEPARENT


async def test_a_repeat_in_another_trace_is_the_same_job(serve):
    nudge, ids = await serve(respond_async=True), []
    for traceparent in (TRACEPARENT, OTHER_TRACEPARENT):
        traced = {"traceparent": traceparent}
        headers = {**traced, "Idempotency-Key": "k", "Prefer": "respond-async"}
        job = {"path": "/a", "headers": traced}
        responses = (
            await nudge.api.post("/v1/jobs", json=job, headers=headers),
            await nudge.proxy.post("/a", headers=headers),
        )
        ids.append([response.json()["id"] for response in responses])
    assert ids[0] == ids[1]


async def test_a_fingerprint_that_covered_trace_headers_still_matches(serve, monkeypatch):
    nudge, key = await serve(), {"Idempotency-Key": "k"}
    job = {"path": "/a", "headers": {"traceparent": TRACEPARENT}}
    released = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
    with monkeypatch.context() as patch:
        patch.setattr(Submission, "_fingerprint", lambda _: released)
        first = await nudge.api.post("/v1/jobs", json=job, headers=key)
    again = await nudge.api.post("/v1/jobs", json=job, headers=key)
    assert again.json()["id"] == first.json()["id"]
    other = await nudge.api.post("/v1/jobs", json={**job, "path": "/b"}, headers=key)
    assert other.status_code == 422


async def test_names_and_attributes_follow_the_conventions(serve, backend, receiver):
    nudge = await serve(route=["/users/{name}"])
    backend.handler = lambda call: call.respond(500 if "fail" in call.target else 404)
    await nudge.proxy.get("/users/ann?x=1")
    await nudge.proxy.post("/fail/7")
    await nudge.proxy.request("PURGE", "/a")
    [named], [failed], [other] = [
        await receiver.named(name) for name in ("GET /users/{name}", "POST", "HTTP")
    ]
    assert (named.kind, named.failed, named.parent) == ("SERVER", False, "")
    assert named.attributes == {
        "http.request.method": "GET",
        "url.scheme": "http",
        "url.path": "/users/ann",
        "http.route": "/users/{name}",
        "http.response.status_code": 404,
        "nudge.outcome": "ok",
    }
    assert failed.failed
    assert failed.attributes["error.type"] == "500"
    assert "http.route" not in failed.attributes
    assert other.attributes["http.request.method"] == "_OTHER"


async def test_no_span_holds_a_secret(serve, receiver):
    nudge = await serve(tenant="header:X-Team", affinity="query:model", respond_async=True)
    target, headers = "/a?token=hush&model=hush", {"X-Team": "hush", "Authorization": "hush"}
    await nudge.proxy.get(target, headers=headers)
    job_id = await nudge.submit(target, headers=headers)
    await nudge.ended(job_id)
    await nudge.proxy.get(f"/_nudge/jobs/{job_id}/result")
    await nudge.api.get("/metrics")
    await eventually(lambda: len(receiver.spans) >= 7)
    await nudge.stop()
    assert sorted(span.attributes.get("url.path", span.name) for span in receiver.spans) == [
        *("/_nudge/jobs/REDACTED/result", "/a", "/v1/jobs", "/v1/jobs/REDACTED"),
        *("job attempt", "queue", "queue"),
    ]
    assert b"hush" not in receiver.raw
    assert job_id.encode() not in receiver.raw


async def test_only_the_trace_context_changes_on_the_way(serve, backend, receiver):
    nudge = await serve()
    sent = {"Traceparent": TRACEPARENT, "tracestate": "a=b", "baggage": "k = v;p"}
    await nudge.proxy.get("/a", headers=sent)
    await nudge.proxy.get("/a", headers={**sent, "Traceparent": "nonsense"})
    joined, new = await receiver.named("GET", 2)
    assert (joined.trace, joined.parent, new.parent) == (TRACE, PARENT, "")
    for call, span, state in zip(backend.calls, (joined, new), ("a=b", None), strict=True):
        [parent] = [value for name, value in call.fields if name.lower() == b"traceparent"]
        assert parent.decode().startswith(f"00-{span.trace}-{span.id}-")
        assert (call.headers.get("tracestate"), call.headers["baggage"]) == (state, "k = v;p")


async def test_the_queue_span_covers_the_wait(serve, backend, receiver):
    nudge = await serve(slots=1)
    await nudge.get("/hold")
    held = await backend.held()
    waiting = await nudge.enqueue("/next")
    held.respond()
    stated = float((await waiting.head()).split(b"queue;dur=")[1].split()[0])
    request = (await receiver.named("GET", 2))[1]
    [queue] = [span for span in await receiver.named("queue", 2) if span.parent == request.id]
    assert request.start <= queue.start < queue.end <= request.end
    assert (queue.end - queue.start) / 1e6 == pytest.approx(stated, abs=0.002)


async def test_every_way_of_ending_has_a_span(serve, backend, receiver):
    nudge = await serve(slots=1, max_queue=1, bypass=["/free"], max_body=10)
    running = await nudge.get("/hold")
    held = await backend.held()
    leaving = await nudge.enqueue("/leaves")
    for path, content in (("/full", b""), ("/free", b"far too much"), ("/free", b"")):
        await nudge.proxy.post(path, content=content)
    leaving.close()
    await nudge.depth_becomes(0)
    held.send(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart")
    await running.head()
    held.close()
    spans = [*await receiver.named("GET", 2), *await receiver.named("POST", 3)]
    queued = {span.parent for span in await receiver.named("queue", 2)}
    keys = "http.response.status_code", "nudge.outcome"
    assert [(*map(s.attributes.get, keys), s.failed, s.id in queued) for s in spans] == [
        (200, "bad_gateway", True, True),
        (None, "cancelled", False, True),
        (429, "queue_full", False, False),
        (413, "too_large", False, False),
        (200, "ok", False, False),
    ]


async def test_a_websockets_span_ends_with_its_handshake(serve, receiver):
    closed = asyncio.Event()

    async def echo(socket):
        async for message in socket:
            await socket.send(message)
        closed.set()

    async with serve_websockets(echo, "127.0.0.1", 0) as server:
        nudge = await serve(backend=f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with connect(nudge.proxy_url.replace("http", "ws"), proxy=None) as socket:
            [span] = await receiver.named("GET")
            await socket.send("hello")
            assert await socket.recv() == "hello"
        await eventually(closed.is_set)
    assert span.attributes["http.response.status_code"] == 101


@pytest.mark.parametrize(("trusted", "scheme"), [([], "http"), (["127.0.0.1"], "https")])
@pytest.mark.parametrize(
    "headers", [{"X-Forwarded-Proto": "HTTPS, http"}, {"Forwarded": "for=a;proto=https, for=b"}]
)
async def test_the_scheme_is_what_a_trusted_proxy_states(serve, receiver, trusted, scheme, headers):
    nudge = await serve(trusted_proxy=trusted)
    await nudge.proxy.get("/", headers=headers)
    await nudge.api.get("/v1/jobs/unknown", headers=headers)
    for name in ("GET", "GET /v1/jobs/{id}"):
        [span] = await receiver.named(name)
        assert span.attributes["url.scheme"] == scheme


async def test_the_known_methods_can_be_replaced(serve, receiver, monkeypatch):
    monkeypatch.setenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "POST, PROPFIND")
    nudge = await serve()
    await nudge.proxy.request("PROPFIND", "/")
    await nudge.proxy.get("/")
    [known], [other] = await receiver.named("PROPFIND"), await receiver.named("HTTP")
    assert known.attributes["http.request.method"] == "PROPFIND"
    assert other.attributes["http.request.method"] == "_OTHER"
    assert other.attributes["http.request.method_original"] == "GET"
