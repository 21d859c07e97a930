import asyncio
import random

import pytest
from pytest import approx

from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE
from tests.replicas.helpers import agreed
from tests.support.client import eventually
from tests.support.programs import loadgen


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["get", "submit"])
async def test_requests_at_different_replicas_share_one_nudge_order(serve, backend, redis, kind):
    a, b = [await serve(store=redis.url, x1=1) for _ in range(2)]
    await agreed([a, b])
    await a.get("/hold")
    holder = await backend.held()
    for depth, send in enumerate((getattr(each, kind) for each in (a, b, b, a)), 1):
        await send(f"/{depth}", size=5 if depth % 2 else 0.1)
        await a.depth_becomes(depth)
    holder.respond()
    await eventually(lambda: len(backend.calls) == 5)
    assert backend.targets[1:] == ["/2", "/1", "/4", "/3"]


@pytest.mark.slow
async def test_a_queue_that_is_all_late_is_demoted_a_little_at_a_time(serve, backend, redis):
    nudge = await serve(store=redis.url, policy="boost", gamma=1, demote_after="30s")
    await nudge.get("/hold")
    holder = await backend.held()
    for n in range(DEMOTIONS_AT_ONCE + 1):
        await nudge.enqueue(f"/{n}", size=60)
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == str(DEMOTIONS_AT_ONCE + 1))
    holder.respond()
    await eventually(lambda: len(backend.calls) > 2)
    assert backend.targets[1:3] == [f"/{DEMOTIONS_AT_ONCE}", "/0"]


async def test_a_job_is_submitted_at_one_replica_and_awaited_or_cancelled_at_another(
    serve, backend, redis
):
    a, b = [await serve(store=redis.url) for _ in range(2)]
    running, waiting = await a.submit("/hold"), await a.submit("/never")
    call = await backend.held()
    assert (await b.api.delete(f"/v1/jobs/{waiting}")).json()["state"] == "cancelled"
    assert (await a.job(waiting))["state"] == "cancelled"
    result = asyncio.create_task(b.api.get(f"/v1/jobs/{running}/result?wait=30"))
    call.respond(body=b"done")
    assert (await result).content == b"done"
    await b.proxy.get("/last")
    assert backend.targets == ["/hold", "/last"]


async def test_a_job_that_is_cancelled_and_deleted_never_runs_although_its_owner_is_not_told(
    serve, backend, redis, monkeypatch
):
    monkeypatch.setattr(JobService, "on_job_ended", lambda self, job_id: None)
    a, b = [await serve(store=redis.url) for _ in range(2)]
    await a.get("/hold")
    holder = await backend.held()
    job = await a.submit("/never")
    await b.depth_becomes(1)
    await b.api.delete(f"/v1/jobs/{job}")
    assert (await b.api.delete("/v1/jobs?state=cancelled")).json()["count"] == 1
    holder.respond()
    await b.proxy.get("/last")
    assert backend.targets == ["/hold", "/last"]
    assert (await b.api.get(f"/v1/jobs/{job}")).status_code == 404


@pytest.mark.slow
async def test_three_replicas_keep_the_limit_and_leave_no_slot_idle(serve_process, backend, redis):
    flags = "--backend", backend.url, "--store", redis.url, "--slots=4"
    replicas = await asyncio.gather(*(serve_process(*flags) for _ in range(3)))
    await agreed(replicas)
    for n in range(150):
        await (replicas[n % 3].submit if n % 2 else replicas[n % 3].get)("/hold")
    calls, rng = [await backend.held() for _ in range(4)], random.Random(0)
    for _ in range(146):  # each slot that comes free is filled again before the next is freed
        calls.pop(rng.randrange(4)).respond()
        calls.append(await backend.held())
    for call in calls:
        call.respond()
    await replicas[0].status_becomes(lambda status: status["slots"]["busy"] == 0)
    assert (len(backend.calls), backend.peak) == (150, 4)


@pytest.mark.slow
async def test_under_load_the_sums_are_right_and_the_shadow_is_made_once(
    serve_process, timed_backend, redis
):
    backend = timed_backend("--slots=8")
    flags = "--backend", backend, "--store", redis.url, "--slots=2", "--policy=fcfs"
    replicas = await asyncio.gather(*(serve_process(*flags) for _ in range(3)))
    await agreed(replicas)
    workload = "--dist=exp:mean=10ms", "--load=1", "--jobs=200"
    await asyncio.gather(
        *(loadgen(r.proxy_url, *workload, f"--seed={n}") for n, r in enumerate(replicas))
    )
    await agreed(replicas, lambda status: status["recent"] and status["recent"]["count"] == 600)
    assert (await replicas[0].proxy.get(f"{backend}/_stats")).json()["peak"] == 2

    metrics = [await nudge.metrics() for nudge in replicas]

    def each(name):
        return sorted(m[f"nudge_{name}"] for m in metrics)

    assert each("response_seconds_count") == [200, 200, 200]
    assert each("fcfs_shadow_response_seconds_count") == [0, 0, 600]
    assert sum(each("fcfs_shadow_response_seconds_sum")) == approx(
        sum(each("response_seconds_sum")), rel=0.05
    )
    assert sum(each("slots")) == approx(2)
    await agreed(replicas, lambda status: status["thresholds"]["x1"])  # learned by one, for all


@pytest.mark.slow
async def test_a_rolling_change_keeps_the_lower_limit_and_one_policy(serve, backend, redis):
    old = await serve(store=redis.url, slots=1, x1=1)
    new = await serve(store=redis.url, slots=3, policy="boost", gamma=2)
    await agreed(
        [old, new],
        lambda s: (s["policy"], s["thresholds"]["x1"], s["slots"]["total"]) == ("nudge", 1, 1),
    )
    await new.get("/hold")
    await backend.held()
    await old.submit("/hold/1")
    await old.submit("/hold/2")
    await new.depth_becomes(2)
    await old.stop()
    await agreed([new], lambda s: (s["policy"], s["slots"]) == ("boost", {"total": 3, "busy": 3}))
    assert {(await backend.held()).target for _ in range(2)} == {"/hold/1", "/hold/2"}


async def test_a_replica_that_reaches_no_backend_is_in_nobodys_way(serve, backends, redis):
    down, up = await backends(), await backends()
    await down.stop()
    stuck, working = [
        await serve(store=redis.url, redis_prefix="nudge", backend=b.url, health_interval="50ms")
        for b in (down, up)
    ]
    jobs = [await stuck.submit("/") for _ in range(80)]
    assert (await working.proxy.get("/")).status_code == 200
    await down.start()
    assert (await stuck.ended(jobs[-1]))["attempts"] == 1


async def test_every_key_has_the_prefix_and_an_end(serve, redis):
    nudge = await serve(store=redis.url, redis_prefix="ours")
    await nudge.api.post("/v1/jobs?wait=30", json={"path": "/"}, headers={"Idempotency-Key": "k"})

    def mortal():
        keys = redis.ask("keys", "*").split()
        assert all(key.startswith("{ours}:") for key in keys)
        return len(keys) > 5 and all(redis.ask("ttl", key) != "-1" for key in keys)

    await eventually(mortal)
    await nudge.stop()
    assert mortal()


@pytest.mark.slow
async def test_an_ejected_backend_is_granted_no_more(serve, backends, redis):
    bad, good = await backends(), await backends()
    bad.handler = lambda call: call.respond(503)
    nudge = await serve(store=redis.url, backend=[bad.url, good.url], health_interval="1h")
    for _ in range(20):
        await nudge.proxy.get("/")
    assert (len(bad.calls), len(good.calls)) == (5, 15)
