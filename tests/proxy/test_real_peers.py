"""The proxy with httpbin as its backend, and with curl and the openai package as its clients."""

import asyncio
import json
import sys
import time

import httpx
import pytest

from nudge_scheduler import NudgeMiddleware
from nudge_scheduler.children import free_port
from tests.support.apps import served
from tests.support.client import eventually
from tests.support.programs import program, run, wait_for_port

pytestmark = pytest.mark.slow

GETS = """
    /get?a=1&a=2&b=%C3%A9 /headers /ip /user-agent /anything/a%2Fb /html /json /xml /robots.txt
    /deny /encoding/utf8 /gzip /deflate /brotli /image/png /image/svg /bytes/70000?seed=1
    /base64/aGk= /stream/5 /stream-bytes/50000?seed=2&chunk_size=999
    /drip?duration=0.1&numbytes=5&delay=0 /delay/0 /range/100 /links/3/0 /redirect/2
    /absolute-redirect/1 /relative-redirect/1 /redirect-to?url=/get /cookies
    /cookies/set?a=1&b=2 /cookies/delete?a /response-headers?X-A=1&X-A=2 /etag/a /cache/60
    /basic-auth/u/p /bearer /status/204 /status/304 /status/418 /status/500 /forms/post /missing
"""
BODIES = [{"json": {"a": "é"}}, {"data": {"a": "b c"}}, {"content": bytes(range(256)) * 2000}]


def comparable(response):
    """All but the time, the connection's own headers, and what a proxy is meant to add."""
    ignored = {"date", "connection", "server-timing", "content-length"}
    headers = [pair for pair in response.headers.multi_items() if pair[0] not in ignored]
    if "json" not in response.headers.get("content-type", "") or not response.content:
        return response.status_code, headers, response.content
    texts = response.text.splitlines() if "/stream/" in response.url.path else [response.text]
    documents = [json.loads(text) for text in texts]
    for document in documents:
        for name in ("Connection", "X-Forwarded-Host"):
            document.get("headers", {}).pop(name, None)
    return response.status_code, headers, documents


async def test_httpbin_answers_the_same_through_the_proxy(serve, children):
    port = free_port()
    children(sys.executable, "-m", "httpbin.core", "--host=127.0.0.1", f"--port={port}")
    await asyncio.to_thread(wait_for_port, port)
    nudge = await serve(backend=f"http://127.0.0.1:{port}")
    calls = [("GET", path, {}) for path in GETS.split()]
    calls += [
        (verb, f"/{verb.lower()}", body)
        for verb in ("POST", "PUT", "PATCH", "DELETE")
        for body in BODIES
    ]
    calls += [("HEAD", "/html", {}), ("GET", "/basic-auth/u/p", {"auth": ("u", "p")})]
    async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as direct:
        for method, path, options in calls:
            expected, actual = [
                comparable(
                    await client.request(
                        method, path, headers={"Host": "bin.test", "Cookie": "c=d"}, **options
                    )
                )
                for client in (direct, nudge.proxy)
            ]
            assert actual == expected, path


async def test_curl(serve, backend, tmp_path):
    nudge = await serve()
    backend.handler = lambda call: call.respond(body=b"%d" % len(call.body))
    (tmp_path / "upload").write_bytes(bytes(3_000_000))

    async def curl(*arguments):
        return (
            await asyncio.to_thread(run, program("curl"), "-sS", "--noproxy", "*", *arguments)
        ).stdout

    for flags in ([], ["--http2"], ["--http1.0"], ["-H", "Transfer-Encoding: chunked"]):
        assert (
            await curl(*flags, "--data-binary", f"@{tmp_path}/upload", nudge.proxy_url) == "3000000"
        )
    job = await curl("--http2", "-d", '{"path": "/"}', f"{nudge.api_url}/v1/jobs?wait=30")
    assert json.loads(job)["state"] == "succeeded"


@pytest.mark.parametrize("embedded", [False, True])
async def test_the_time_to_the_first_byte_is_the_openai_clients_time_to_the_first_token(
    serve, cleanup, embedded, tmp_path
):
    """The headers come early and the last token late, and neither may be taken for the first."""
    import openai

    async def model(scope, receive, send):
        if scope["type"] == "http":
            chunk = (
                b"data: %b\n\n" % json.dumps({"choices": [{"delta": {"content": "a"}}]}).encode()
            )
            times["received"] = time.monotonic()
            await send({"type": "http.response.start", "status": 200, "headers": []})
            await send({"type": "http.response.body", "body": b"", "more_body": True})
            await asyncio.sleep(0.2)
            times["first sent"] = time.monotonic()
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
            await first_read.wait()
            await asyncio.sleep(0.2)
            await send({"type": "http.response.body", "body": b"data: [DONE]\n\n"})

    times, first_read, log = {}, asyncio.Event(), tmp_path / "log.jsonl"
    if embedded:
        app = NudgeMiddleware(model, request_log=str(log))
        cleanup.push_async_callback(app._queue.stop)
        url = (await cleanup.enter_async_context(served(app))).proxy_url
    else:
        backend = await cleanup.enter_async_context(served(model))
        url = (await serve(backend=backend.proxy_url, request_log=str(log))).proxy_url
    http_client = openai.DefaultAsyncHttpxClient(trust_env=False)
    async with openai.AsyncOpenAI(base_url=url, api_key="mock", http_client=http_client) as client:
        asked = time.monotonic()
        stream = await client.chat.completions.create(model="m", messages=[], stream=True)
        await anext(stream)
        as_the_client_saw = time.monotonic() - asked
        first_read.set()
        assert [chunk async for chunk in stream] == []
    ours = json.loads(await eventually(log.read_text))["first_byte_s"]
    assert times["first sent"] - times["received"] <= ours <= as_the_client_saw


async def test_response_times_are_kept_by_the_routes_that_the_operator_names(serve):
    nudge = await serve(route=["/models/{name}/run", '/100%/"*'])
    for path in ("/models/a/run", "/models/b/run", "/chosen/by/a/client"):
        await nudge.proxy.get(path)
    counts = {
        k: v for k, v in (await nudge.metrics()).items() if "route_response_seconds_count" in k
    }
    assert {name.partition("{")[2][:-1]: count for name, count in counts.items()} == {
        "/models/{name}/run": 2,
        '/100%/"*': 0,
        "other": 1,
    }


async def test_the_openai_client_streams(serve, backend):
    import openai

    nudge = await serve()
    async with openai.AsyncOpenAI(
        base_url=f"{nudge.proxy_url}/hold",
        api_key="mock",
        http_client=openai.DefaultAsyncHttpxClient(trust_env=False),
    ) as client:
        asking = asyncio.create_task(
            client.chat.completions.create(model="m", messages=[], stream=True)
        )
        call = await backend.held()
        assert (call.headers["authorization"], json.loads(call.body)["stream"]) == (
            "Bearer mock",
            True,
        )
        call.send(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        stream = await asking
        for word in ("one", "two"):
            call.send(
                b"data: %b\n\n" % json.dumps({"choices": [{"delta": {"content": word}}]}).encode()
            )
            assert (await anext(stream)).choices[0].delta.content == word
        call.send(b"data: [DONE]\n\n")
        call.close()
        assert [chunk async for chunk in stream] == []
