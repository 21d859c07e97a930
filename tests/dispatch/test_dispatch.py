import asyncio
import re

import pytest

from nudge_scheduler.http.client.exchange import CONNECTING
from tests.support.client import eventually
from tests.support.clock import skip_ahead


async def test_requests_reach_the_backend_in_nudge_order(serve, backend):
    nudge = await serve(x1="1s", x2="2s", x3="4s")
    await nudge.get("/hold")
    holder = await backend.held()
    await nudge.enqueue("/large-1", 3)
    await nudge.enqueue("/small-2", size=0.1)
    await nudge.enqueue("/small-3", "100ms")
    await nudge.enqueue("/large-4", size=3)
    await nudge.enqueue("/large-5", size="3s")
    await nudge.enqueue("/small-6", 0.1)
    await nudge.enqueue("/very-large-7", 9)
    await nudge.enqueue("/small-8", size=0.1)
    await nudge.enqueue("/large-9", 3)
    await nudge.enqueue("/unknown-10")
    last = await nudge.enqueue("/small-11", size=0.1)
    holder.respond()
    assert await last.status() == 200

    order = [int(target.rpartition("-")[2]) for target in backend.targets[1:]]
    assert order == [2, 1, 3, 4, 6, 5, 7, 8, 9, 10, 11]
    metrics = await nudge.metrics()
    assert metrics["nudge_swaps_total"] == 2
    assert metrics["nudge_requests_total{ok}"] == metrics["nudge_response_seconds_count"] == 12
    assert backend.peak == 1


async def test_a_large_request_already_in_service_is_not_a_swap(serve, backend):
    nudge = await serve(x1=1)
    await nudge.get("/hold", 5)
    holder = await backend.held()
    small = await nudge.enqueue("/small", 0.1)
    holder.respond()
    assert await small.status() == 200
    assert (await nudge.metrics())["nudge_swaps_total"] == 0


async def test_a_request_that_has_become_late_is_demoted(serve, backend):
    nudge = await serve(policy="boost", gamma=1, max_boost="1ms", demote_after="30s")
    await nudge.get("/hold")
    holder = await backend.held()
    late = await nudge.enqueue("/late", 29.9)
    skip_ahead(nudge, 0.15)
    await nudge.enqueue("/in-time", size=1)
    holder.respond()
    assert await late.status() == 200
    assert backend.targets[1:] == ["/in-time", "/late"]


@pytest.mark.parametrize(
    ("settings", "warnings"),
    [
        ({"demote_after": 1}, ["--policy nudge does not use --demote-after"]),
        ({"policy": "auto", "x1": 1, "gamma": 3}, ["--policy auto does not use --x1, --gamma"]),
        ({"policy": "boost", "demote_by": 1}, ["--demote-by does nothing without --demote-after"]),
        ({"policy": "boost", "demote_by": 1, "demote_after": 1}, []),
        ({"policy": "auto"}, []),
    ],
)
async def test_a_parameter_that_does_nothing_is_warned_of(serve, caplog, settings, warnings):
    await serve(**settings)
    assert caplog.messages == warnings


async def test_the_next_request_is_written_before_the_last_is_recorded(serve, backend):
    nudge = await serve()
    dispatcher, written = nudge.scheduler.core.dispatcher, []
    dispatcher.reports._listeners.append(
        lambda _: written.append([t.exchange.state is not CONNECTING for t in dispatcher.running])
    )
    await nudge.get("/hold")
    holder = await backend.held()
    waiting = await nudge.enqueue("/next")
    holder.respond()
    assert await waiting.status() == 200
    assert written == [[True], []]


async def test_the_backend_is_chosen_when_a_slot_comes_free(serve, backends):
    first, second = await backends(), await backends()
    nudge = await serve(backend=[first.url, second.url], slots=2)
    for _ in range(4):
        await nudge.get("/hold")
    calls = [await backend.held() for backend in (first, first, second, second)]
    waiting = [await nudge.enqueue(f"/{n}") for n in range(3)]
    metrics = await nudge.metrics()
    assert [metrics[f"nudge_{n}"] for n in ("slots", "slots_busy", "queue_depth")] == [4, 4, 3]
    calls[3].respond()
    assert [await connection.status() for connection in waiting] == [200] * 3
    assert second.targets[2:] == ["/0", "/1", "/2"]
    assert first.peak == second.peak == 2


@pytest.mark.parametrize("max_queue", [0, 2])
async def test_a_full_queue_rejects_requests_and_jobs(serve, backend, max_queue):
    nudge = await serve(max_queue=max_queue)
    await nudge.get("/hold")
    await backend.held()
    for _ in range(max_queue):
        await nudge.enqueue("/")
    for response in (
        await nudge.proxy.get("/"),
        await nudge.api.post("/v1/jobs", json={"path": "/"}),
    ):
        assert response.status_code == response.json()["status"] == 429
        assert response.headers["content-type"] == "application/problem+json"
        assert int(response.headers["retry-after"]) >= 1
    assert (await nudge.metrics())["nudge_requests_total{queue_full}"] == 2


async def test_submissions_at_once_cannot_overfill_the_queue(serve, backend):
    nudge = await serve(max_queue=5)
    answers = await asyncio.gather(
        *(nudge.api.post("/v1/jobs", json={"path": "/hold"}) for _ in range(30))
    )
    assert [answer.status_code for answer in answers].count(202) == 6


async def test_the_queue_timeout_ends_requests_but_not_jobs(serve, backend):
    nudge = await serve(queue_timeout="50ms")
    await nudge.get("/hold")
    holder = await backend.held()
    job = await nudge.submit("/job")
    response = await nudge.proxy.get("/late")
    assert (response.status_code, response.json()["outcome"]) == (503, "queue_timeout")
    assert "retry-after" in response.headers
    holder.respond()
    assert (await nudge.ended(job))["state"] == "succeeded"
    assert backend.targets == ["/hold", "/job"]


@pytest.mark.slow
async def test_the_request_timeout_counts_only_time_at_the_backend(serve, backend):
    nudge = await serve(request_timeout="500ms")
    stuck = [await nudge.get("/hold"), await nudge.get("/hold")]
    patient = await nudge.get("/patient")
    assert [await connection.status() for connection in stuck] == [504, 504]
    head = await patient.head()
    assert b" 200 " in head
    assert float(re.search(rb"Server-Timing: queue;dur=([\d.]+)", head)[1]) > 500


@pytest.mark.slow
@pytest.mark.parametrize("hint", ["soon", "-1", "nan", "inf", "1e999", "5 parsecs", "9" * 99])
async def test_a_malformed_hint_is_ignored_and_counted(serve, hint):
    nudge = await serve()
    assert (await nudge.proxy.get("/", headers={"X-Nudge-Size": hint})).status_code == 200
    assert (await nudge.metrics())["nudge_malformed_hints_total"] == 1


@pytest.mark.slow
async def test_x1_is_learned_from_service_times(serve):
    nudge = await serve()
    assert (await nudge.status())["thresholds"] == {"x1": None, "x2": None, "x3": None}
    for _ in range(100):
        await nudge.proxy.get("/")
    await eventually(lambda: nudge.scheduler.core.dispatcher.policy.parameters.x1)
    x1 = (await nudge.status())["thresholds"]["x1"]
    mean = (await nudge.metrics())["nudge_service_seconds_sum"] / 100
    assert x1 in (pytest.approx(mean), pytest.approx(mean / 5))
