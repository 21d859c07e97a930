"""What a large result or submission takes in memory is bounded."""

import asyncio
import json
import tracemalloc

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("patient_with_redis")]

MIB = 2**20


async def peak_memory(work):
    """Return the work's result, and the most bytes that Python had allocated meanwhile."""
    tracemalloc.start()
    try:
        return await work, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


async def test_a_range_costs_no_more_than_its_own_bytes(serve, store, backend):
    content = bytes(range(256)) * (15 * MIB // 256)
    backend.handler = lambda call: call.respond(body=content)
    nudge = await serve(store=store, max_buffered="8MiB")
    path = f"/v1/jobs/{(await nudge.ended(await nudge.submit('/')))['id']}/result"
    ranges = (nudge.api.get(path, headers={"Range": f"bytes={n}-{n}"}) for n in range(60))
    answers, peak = await peak_memory(asyncio.gather(*ranges))
    assert b"".join(answer.content for answer in answers) == content[:60]
    assert peak < len(content)


@pytest.mark.parametrize("api", [True, False])
async def test_readers_that_arrive_together_share_the_budget(serve, store, backend, api):
    backend.handler = lambda call: call.respond(body=bytes(15 * MIB))
    nudge = await serve(store=store, max_buffered="50MiB", respond_async=True)
    job = (await nudge.ended(await nudge.submit("/")))["id"]
    head = f"GET /{'v1' if api else '_nudge'}/jobs/{job}/result HTTP/1.1\r\nHost: localhost\r\n\r\n"
    readers = [await nudge.connect(api=api) for _ in range(20)]
    for reader in readers:
        reader.send(head.encode())
    statuses = [await reader.status() for reader in readers]
    assert (statuses.count(200), statuses.count(503)) == (3, 17)
    assert await readers[statuses.index(200)].reader.readexactly(15 * MIB) == bytes(15 * MIB)


async def test_large_json_is_passed_on_without_being_built(serve, backend):
    nudge, value = await serve(), b"[" + b"[1],{}," * 1_000_000 + '"é"]'.encode()
    document, key = b'{"json": %b, "path": "/", "delay": 1}' % value, {"Idempotency-Key": "k"}
    answer, peak = await peak_memory(nudge.api.post("/v1/jobs", content=document, headers=key))
    assert peak < 6 * len(document)
    job = await nudge.ended(answer.json()["id"])
    [call] = backend.calls
    assert (call.body, call.headers["content-type"]) == (value, "application/json")
    assert (await nudge.api.post("/v1/jobs", content=document, headers=key)).json()["id"] == job[
        "id"
    ]
    other = document.replace(b"[1]", b"[2]", 1)
    assert (await nudge.api.post("/v1/jobs", content=other, headers=key)).status_code == 422


LONG = json.dumps([0] * 600_000).encode()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (b'"json": %b, "body": "a"' % LONG, "only one of"),
        (b'"jsno": %b' % LONG, "jsno"),
        (b'"headers": %b' % LONG, "headers"),
        (b'"body": %b' % LONG, "body"),
        (b'"json": %b, "delay": "soon"' % LONG, "delay"),
        (b'"json": [%b, NaN]' % LONG, "JSON"),
        (b'"json": [%b, "\xff"]' % LONG, "JSON"),
        (b'"json": ' + b"[" * 300_000, "JSON"),
    ],
    ids=range(8),
)
async def test_a_large_document_is_checked_like_a_small_one(serve, fields, words):
    answer = await (await serve()).api.post("/v1/jobs", content=b'{"path": "/", %b}' % fields)
    assert (answer.status_code, words in answer.json()["detail"]) == (422, True)
