"""Backends that are late, or fall silent."""

import asyncio
from dataclasses import replace

import pytest

from tests.support.client import eventually
from tests.support.clock import skip_ahead
from tests.support.tls import over_tls_too

pytestmark = [pytest.mark.slow, over_tls_too]
STREAM = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


def lift_the_timeout(nudge):
    """Give later requests no time limit. One that has been sent keeps the limit that it had."""
    dispatcher = nudge.scheduler.core.dispatcher
    dispatcher.limits = replace(dispatcher.limits, request_timeout=3600)


def status_now(nudge):
    """Read the status without a request, during which another timeout could pass."""
    return nudge.scheduler.core.status_builder.status().model_dump()


async def test_the_504_is_on_time_but_the_slot_waits_for_the_backend(serve, backend, store):
    nudge = await serve(store=store, request_timeout="1s")
    late = await nudge.get("/hold")
    call = await backend.held()
    lift_the_timeout(nudge)
    following = await nudge.get("/next")
    await eventually(lambda: nudge.scheduler.core.dispatcher.queue)
    assert await late.status() == 504
    status = status_now(nudge)
    assert (status["slots"]["busy"], backend.targets) == (1, ["/hold"])
    assert status["outcomes"]["request_timeout"] == 1
    call.respond()
    assert await following.status() == 200
    assert (await nudge.status())["outcomes"]["request_timeout"] == 1


@pytest.mark.parametrize(("close_abandoned", "held_for"), [(False, 0.8), (True, 0.4)])
async def test_the_slot_waits_for_at_most_one_more_timeout(
    serve, backend, close_abandoned, held_for
):
    nudge = await serve(request_timeout="400ms", close_abandoned=close_abandoned)
    assert await (await nudge.get("/hold")).status() == 504
    assert status_now(nudge)["slots"]["busy"] == (not close_abandoned)
    await (await backend.held()).disconnected.wait()
    assert (await nudge.metrics())["nudge_slot_seconds_total"] > held_for - 0.01


async def test_a_retry_does_not_run_beside_its_first_try(serve, backend):
    nudge = await serve(request_timeout="500ms", retry_backoff="1ms")
    job = await nudge.submit("/hold")
    first = await backend.held()
    lift_the_timeout(nudge)
    await eventually(lambda: nudge.scheduler.core.dispatcher.queue)
    first.respond()
    (await backend.held()).respond()
    assert ((await nudge.ended(job))["attempts"], backend.peak) == (2, 1)


async def test_a_stream_may_be_slow_to_begin_and_long_but_not_silent(serve, backend):
    nudge = await serve(stall_timeout="500ms")
    connection = await nudge.get("/hold")
    call = await backend.held()
    await asyncio.sleep(0.6)
    call.send(STREAM)
    for _ in range(7):
        call.send(b"1\r\na\r\n")
        await connection.until(b"a\r\n")
        await asyncio.sleep(0.1)
    assert await connection.rest() == b""  # with no last chunk
    await call.disconnected.wait()
    assert (await nudge.metrics())[f"nudge_backend_failures_total{{{backend.url},stalled}}"] == 1


async def test_a_slow_reader_is_no_stall(serve, backend):
    backend.handler = lambda call: call.respond(body=bytes(30_000_000))
    nudge = await serve(stall_timeout="500ms", response_buffer="64KiB")
    connection = await nudge.get("/")
    await connection.head()
    await asyncio.sleep(0.8)
    await connection.reader.readexactly(30_000_000)
    await nudge.status_becomes(lambda status: status["outcomes"]["ok"] == 1)


async def test_slot_seconds_count_while_a_request_runs(serve, backend):
    nudge = await serve()
    await nudge.get("/hold")
    await backend.held()
    skip_ahead(nudge, 0.1)
    assert (await nudge.metrics())["nudge_slot_seconds_total"] > 0.09
