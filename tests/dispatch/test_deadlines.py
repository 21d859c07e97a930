import asyncio
import json
import math
import time

import pytest
from pytest import approx

from nudge_scheduler import Gate, Refused
from tests.support.client import eventually
from tests.support.programs import loadgen

HOPELESS = {"size": 50, "headers": ["X-Nudge-Deadline: 40s"]}


async def held(nudge, backend):
    await nudge.get("/hold")
    return await backend.held()


async def served(backend, holder, count):
    holder.respond()
    await eventually(lambda: len(backend.calls) > count)
    return backend.targets[1:]


async def test_late_requests_and_late_jobs_wait_behind_the_rest(serve, backend, store):
    nudge = await serve(store=store, policy="fcfs")
    holder = await held(nudge, backend)
    await nudge.enqueue("/late", **HOPELESS)
    await nudge.submit("/late-job", size=50, deadline=40)
    await nudge.depth_becomes(2)
    await nudge.enqueue("/in-time", 1, ["X-Nudge-Deadline: 40s"])
    await nudge.submit("/job", size=1, deadline=40)
    await nudge.depth_becomes(4)
    order = await served(backend, holder, 4)
    assert order.index("/in-time") < order.index("/late")
    assert order.index("/job") < order.index("/late-job")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "header", "yields"),
    [
        ({"deadline": "40s"}, "X-Nudge-Deadline: 1h", True),  # the earliest counts
        ({"deadline": "1h"}, "x-envoy-expected-rq-timeout-ms: 40000", True),
        ({"policy": "auto"}, "X-Stainless-Timeout: 40.0", True),
        ({"deadline": "auto"}, "X-Stainless-Timeout: NOT_GIVEN", False),
        ({"deadline": "1h"}, "x-envoy-expected-rq-timeout-ms: 0", False),
        ({"deadline": "1h"}, "X-Stainless-Read-Timeout: 40", False),  # only its start must be soon
        ({"deadline": "1h"}, "X-Stainless-Read-Timeout: 0.000001", True),
        ({}, "X-Stainless-Timeout: 40", False),
        ({"hints": False}, "X-Nudge-Deadline: 1us", False),
        ({}, "X-Nudge-Deadline: soon", False),
    ],
)
async def test_where_a_deadline_comes_from(serve, backend, settings, header, yields):
    nudge = await serve(**settings)
    holder = await held(nudge, backend)
    await nudge.enqueue("/first", 50, [header])
    await nudge.enqueue("/second")
    assert (await served(backend, holder, 2) == ["/second", "/first"]) == yields
    assert (await nudge.metrics())["nudge_malformed_hints_total"] == header.endswith("soon")


async def test_a_request_is_rejected_as_soon_as_it_is_known_to_be_late(serve, backend, store):
    nudge = await serve(store=store, late="refuse", deadline="100s", queue_timeout="1h")
    await nudge.status_becomes(lambda status: status["deadline"] == 100)
    assert await (await nudge.get("/hopeless", **HOPELESS)).status() == 503
    holder = await held(nudge, backend)
    too_long = await nudge.proxy.get("/waits", headers={"X-Nudge-Deadline": "200ms"})
    assert (too_long.status_code, too_long.json()["outcome"]) == (503, "late")
    assert "retry-after" in too_long.headers
    await nudge.depth_becomes(0)  # Redis hears of it after the client does
    largest = await nudge.enqueue("/largest", size=45)
    await nudge.enqueue("/a", size=30)
    await nudge.get("/b", size=30)
    assert await largest.status() == 503
    job = await nudge.submit("/job", size=50, deadline=40)
    assert [each for each in await served(backend, holder, 3) if each != "/job"] == ["/a", "/b"]
    assert (await nudge.ended(job))["state"] == "succeeded"
    assert (await nudge.metrics())["nudge_requests_total{late}"] == 3


async def test_a_gate_rejects_late_work():
    async with Gate(deadline="50ms", late="refuse") as gate, gate.slot("a"):
        with pytest.raises(Refused, match="deadline"):
            await asyncio.create_task(gate.slot("b").__aenter__())


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["auto", "nudge"])
async def test_the_client_timeout_is_learned_from_disconnects(serve, backend, store, policy):
    nudge = await serve(store=store, policy=policy)
    holder = await held(nudge, backend)
    await time_out_in_the_queue(nudge, ["/"] * 30, at_least=0.3)
    if policy == "auto":
        assert (await nudge.status_becomes(lambda status: status["deadline"]))["deadline"] > 0.3
    else:
        status = await nudge.status_becomes(lambda s: "--deadline auto" in json.dumps(s["advice"]))
        assert status["deadline"] is None
    holder.respond()


async def time_out_in_the_queue(nudge, paths, at_least=0):
    began = time.monotonic()
    clients = [await nudge.get(path) for path in paths]
    await nudge.depth_becomes(len(paths))
    # A timeout is learned only from waits that are alike, so they must dwarf the time to connect.
    await asyncio.sleep(max(5 * (time.monotonic() - began), at_least))
    for client in clients:
        client.close()


async def learn_a_deadline(nudge, backend, paths):
    holder = await held(nudge, backend)
    await time_out_in_the_queue(nudge, paths)
    status = await nudge.status_becomes(lambda status: status["deadline"])
    return holder, status


async def outwait(nudge, deadline):
    """Return once a request that arrived before this call has waited for twice the deadline."""
    waited = (await nudge.status())["running"][0]["seconds"] + 2 * deadline + 0.1
    await nudge.status_becomes(lambda status: status["running"][0]["seconds"] > waited)


@pytest.mark.slow
async def test_a_learned_deadline_rejects_only_requests_of_its_own_route(serve, backend, store):
    nudge = await serve(store=store, policy="auto", late="refuse")
    holder, status = await learn_a_deadline(nudge, backend, ["/v1/complete"] * 30)
    chats = [await nudge.get("/v1/chat") for _ in range(3)]
    assert await (await nudge.get("/v1/complete")).status() == 503
    await outwait(nudge, status["deadline"])
    holder.respond()
    assert [await chat.status() for chat in chats] == [200] * 3
    assert list(status["learned_deadlines"]) == ["GET /v1/complete"]


@pytest.mark.slow
async def test_paths_that_never_recur_share_a_learned_deadline(serve, backend):
    nudge = await serve(policy="auto")
    paths = [f"/thumb/{'x' * length}.jpg" for length in range(30)]
    holder, status = await learn_a_deadline(nudge, backend, paths)
    assert list(status["learned_deadlines"]) == ["GET /thumb/*"]
    holder.respond()


@pytest.mark.slow
async def test_a_deadline_from_before_a_restart_rejects_nobody(serve, backend, tmp_path):
    options = {"store": str(tmp_path / "jobs.db"), "policy": "auto", "late": "refuse"}
    nudge = await serve(**options)
    holder, status = await learn_a_deadline(nudge, backend, ["/chat"] * 30)
    holder.respond()
    await nudge.proxy.get("/chat")
    await nudge.stop()

    nudge = await serve(**options)
    assert (await nudge.status())["deadline"] == status["deadline"]
    holder = await held(nudge, backend)
    chats = [await nudge.get("/chat") for _ in range(20)]
    await outwait(nudge, status["deadline"])
    holder.respond()
    assert [await chat.status() for chat in chats] == [200] * 20
    await nudge.status_becomes(lambda status: status["deadline"] is None)


async def test_every_arrival_is_counted_in_the_real_queue_and_in_the_shadow(serve, backend, store):
    nudge = await serve(store=store, max_queue=3, policy="fcfs")
    holder = await held(nudge, backend)
    await nudge.enqueue("/late", headers=["X-Nudge-Deadline: 1us"])
    await nudge.enqueue("/fine")
    leaver = await nudge.enqueue("/leaves")
    assert await (await nudge.get("/no-room")).status() == 429
    leaver.close()
    await nudge.depth_becomes(2)
    holder.respond()
    arrivals = (
        await nudge.status_becomes(
            lambda s: s["arrivals"]["missed"] == 3 and s["arrivals"]["on_time"] == 2
        )
    )["arrivals"]
    assert (arrivals["fcfs_on_time"], arrivals["fcfs_missed"]) == (2, 3)
    assert 0 < arrivals["lateness"]["p99"] < math.inf
    metrics = await nudge.metrics()
    assert metrics["nudge_missed_total"] == metrics["nudge_fcfs_shadow_missed_total"] == 3
    assert metrics["nudge_on_time_total"] == metrics["nudge_fcfs_shadow_on_time_total"] == 2
    assert metrics["nudge_lateness_seconds_count"] == 1


@pytest.mark.slow
async def test_under_overload_the_counts_are_the_clients_own(serve, timed_backend):
    nudge = await serve(backend=timed_backend(), policy="auto")
    flags = "--dist=hyperexp:mean=20ms", "--load=2", "--jobs=800", "--patience=400ms"
    clients = await loadgen(nudge.proxy_url, *flags)
    counted = (
        await nudge.status_becomes(
            lambda s: s["arrivals"]["on_time"] + s["arrivals"]["missed"] == 800
        )
    )["arrivals"]
    assert counted["missed"] == approx(clients["missed"], abs=40)
    assert counted["on_time"] > 1.5 * counted["fcfs_on_time"]
