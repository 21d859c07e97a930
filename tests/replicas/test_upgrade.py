"""Stores that earlier releases wrote.

The `learned-*` fixtures were left by a release that ran `--policy auto` and served 120 requests for
/quick (2 ms) and 30 for /slow (40 ms). Only /quick had enough samples for an estimate. Under 0.2.0,
the controller was then given a refinement and a step back. Release 0.1.0 stored learned sizes, but
no learned policy.
"""

import gzip
import json
import math
from pathlib import Path

import pytest
from redis import Redis

from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from tests.support.client import eventually
from tests.support.webhooks import SECRET

pytestmark = pytest.mark.slow


def fixture(name):
    return gzip.decompress((Path(__file__).parents[1] / "fixtures" / name).read_bytes())


def load_into_redis(url, name):
    with Redis.from_url(url) as client:
        for command in json.loads(fixture(name)):
            client.execute_command(command[0], *(w.encode("latin-1") for w in command[1:]))


def written_by_0_2_0(store, tmp_path, prefix=""):
    """Fill a store of the same kind as `store` from a fixture, and return its location."""
    if "redis" in store:
        load_into_redis(store, f"{prefix}redis-0.2.0.json.gz")
        return store
    (path := tmp_path / "jobs.db").write_bytes(fixture(f"{prefix}store-0.2.0.db.gz"))
    return str(path)


async def samples_by_route(nudge):
    return {r["route"]: r["samples"] for r in (await nudge.status())["estimates"]["routes"]}


async def test_what_the_first_release_stored_opens_whole(serve, redis, backend):
    """It was killed with one job ended, one running and one waiting."""
    with Redis(port=redis.port) as client:
        for key, dumped in json.loads(fixture("redis-0.1.0.json.gz")).items():
            client.restore(key, 0, bytes.fromhex(dumped))
    values = {"webhook_allow": backend.url, "webhook_secret": SECRET, "result_ttl": "87600h"}
    nudge = await serve(store=redis.url, lease="2s", **values)
    jobs = (await nudge.api.get("/v1/jobs")).json()["jobs"]
    assert [(await nudge.ended(job["id"]))["state"] for job in jobs] == ["succeeded"] * 3
    assert sorted(backend.targets) == ["/running?work=60s", "/waiting"]
    waiting = backend.calls[backend.targets.index("/waiting")]
    assert (waiting.headers["a"], waiting.body) == ("b", b"x" * 300_000)
    again = {"json": {"path": "/done?work=1ms"}, "headers": {"Idempotency-Key": "k"}}
    done = (await nudge.api.post("/v1/jobs", **again)).headers["Location"]
    assert (await nudge.api.get(f"{done}/result")).json() == {"worked": 0.001}
    assert redis.ask("get", "{nudge}:format") == "2"


async def test_what_the_second_release_stored_opens_whole(serve, store, backend, tmp_path):
    """It was paused and then killed, with a job in each stage and a webhook to retry."""
    store = written_by_0_2_0(store, tmp_path)
    # The stored webhook's URL is not allowed here, so its retry fails without a connection.
    values = {"webhook_allow": f"{backend.url}/x", "webhook_secret": SECRET, "result_ttl": "87600h"}
    nudge = await serve(store=store, lease="2s", **values)
    await nudge.status_becomes(lambda status: status["paused"])
    assert (await samples_by_route(nudge))["POST /chat"] == 60
    jobs = {job["path"]: job["id"] for job in (await nudge.api.get("/v1/jobs")).json()["jobs"]}
    assert list(jobs) == ["/delayed", "/urgent", "/large", "/hold", "/told", "/done"]
    await nudge.depth_becomes(4)
    await nudge.api.post("/v1/resume")
    (await backend.held()).respond()
    assert {(await nudge.ended(job))["state"] for job in jobs.values()} == {"succeeded"}
    calls = {call.target: call for call in backend.calls}
    assert sorted(backend.targets) == ["/delayed", "/hold", "/large?q=1", "/urgent"]
    assert (await nudge.job(jobs["/urgent"]))["priority"] == "high"
    assert backend.targets.index("/urgent") < backend.targets.index("/large?q=1")
    assert calls["/urgent"].body == "é".encode()
    assert (calls["/large?q=1"].headers["a"], calls["/large?q=1"].body) == ("b", b"x" * 1_500_000)
    assert calls["/hold"].headers["x-nudge-attempt"] == "2"
    again = {"json": {"path": "/done"}, "headers": {"Idempotency-Key": "k"}}
    done = (await nudge.api.post("/v1/jobs", **again)).json()
    assert (done["id"], done["withheld_headers"]) == (jobs["/done"], [["set-cookie", "a=b"]])
    result = await nudge.api.get(f"/v1/jobs/{done['id']}/result")
    assert (result.status_code, result.text, result.headers["ETag"]) == (201, "made", '"1"')

    async def retried():
        return (await nudge.job(jobs["/told"]))["webhook"]["attempts"] == 2

    await eventually(retried)


async def test_what_the_third_release_stored_opens_whole(serve, store, backend, tmp_path):
    """It ran `--slots auto`, and was paused and then killed with two jobs waiting."""
    if "redis" in store:
        load_into_redis(store, "redis-0.3.0.json.gz")
    else:
        Path(store := str(tmp_path / "jobs.db")).write_bytes(fixture("store-0.3.0.db.gz"))
    values = {"tenant_weight": "search=2", "respond_async": True, "result_ttl": "87600h"}
    nudge = await serve(store=store, slots="auto", lease="2s", **values)
    status = await nudge.status_becomes(lambda s: s["paused"] and len(s["tenants"]) == 2)
    assert "search" in [tenant["name"] for tenant in status["tenants"]]
    assert await samples_by_route(nudge) == {"GET /quick": 60, "GET /users/{id}/orders": 60}
    assert nudge.scheduler.core.controller.history.traffic(0, 1, 30).mean > 0.04
    jobs = {job["path"]: job["id"] for job in (await nudge.api.get("/v1/jobs")).json()["jobs"]}
    assert list(jobs) == ["/preferred", "/large", "/done"]
    await nudge.api.post("/v1/resume")
    assert {(await nudge.ended(job))["state"] for job in jobs.values()} == {"succeeded"}
    calls = {call.target: call for call in backend.calls}
    assert (calls["/large?q=1"].headers["a"], calls["/large?q=1"].body) == ("b", b"x" * 1_500_000)
    assert calls["/preferred"].headers["authorization"] == "Bearer a"
    again = {"json": {"path": "/done"}, "headers": {"Idempotency-Key": "k"}}
    assert (await nudge.api.post("/v1/jobs", **again)).json()["id"] == jobs["/done"]
    result = await nudge.api.get(f"/v1/jobs/{jobs['/done']}/result")
    assert (result.content, result.headers["ETag"]) == (bytes(range(256)) * 2000, '"1"')
    # That release did not record who else might have sent this, so it is neither run nor shown.
    headers = {"Prefer": "respond-async", "Idempotency-Key": "p", "Authorization": "Bearer a"}
    repeat = await nudge.proxy.post("/preferred", content=b"body", headers=headers)
    assert (repeat.status_code, len(backend.calls)) == (409, 2)


@pytest.mark.parametrize(("kind", "workers"), [("time_shares", math.inf), ("queues", 3)])
def test_the_third_releases_capacities_are_a_starting_point(kind, workers):
    commands = json.loads(fixture("redis-0.3.0.json.gz"))
    [note] = [json.loads(each[2]) for each in commands if each[1] == "{nudge}:note:steering"]
    [(name, machine)] = note["capacity"]["machines"].items()
    machine |= {"fit": [kind, [3, 0], 3], "rejects_above": 9}
    controller = Controller(Choice("auto"), Objective())
    controller.learn_slots(256)
    controller.restore(json.dumps(note).encode())
    state = controller.planner.machine(name)
    assert (state.fit.model.capacity, state.fit.model.workers) == (3, workers)
    assert state.failures.limit == 9


async def assert_knows_the_sizes(nudge, reported):
    """`reported` is the mean size of /quick that the earlier release showed in its status."""
    assert (await samples_by_route(nudge))["GET /quick"] == 120
    job = await nudge.job(await nudge.submit("/quick", method="GET", delay="1h"))
    assert job["estimated_size"] == pytest.approx(reported, rel=0.01)


async def test_the_sizes_that_the_first_release_learned_on_redis_are_kept(serve, redis):
    load_into_redis(redis.url, "learned-redis-0.1.0.json.gz")
    await assert_knows_the_sizes(await serve(store=redis.url, policy="auto"), 0.002797)


async def test_the_sizes_and_policy_that_the_second_release_learned_are_kept(
    serve, store, tmp_path
):
    nudge = await serve(store=written_by_0_2_0(store, tmp_path, "learned-"), policy="auto")
    await assert_knows_the_sizes(nudge, 0.003922 if "redis" in store else 0.002726)
    controller = nudge.scheduler.core.controller
    assert (controller.guard.steps_back, controller.guard.regressions) == (1, 2)
    # The threshold comes from the stored history, because no request has been served since.
    assert controller.policy.name == "boost"
    assert controller.policy.parameters.x1 == pytest.approx(0.012, abs=0.002)
    await nudge.status_becomes(lambda status: "Fell back toward Nudge." in status["auto"])


async def test_jobs_that_failed_under_the_third_release_are_found_and_have_no_request(
    serve, store, tmp_path
):
    if "redis" in store:
        load_into_redis(store, "failed-redis-0.3.0.json.gz")
    else:
        Path(store := str(tmp_path / "jobs.db")).write_bytes(fixture("failed-store-0.3.0.db.gz"))
    nudge = await serve(store=store, redis_prefix="nudge", result_ttl="87600h")
    await nudge.status_becomes(lambda status: status["jobs"]["by_state"].get("failed") == 3)
    [job] = (await nudge.api.get("/v1/jobs?path=/report&tenant=a&state=failed")).json()["jobs"]
    assert (job["path"], job["status"], job["retryable"]) == ("/report/1", 404, False)
    assert (await nudge.api.get(f"/v1/jobs/{job['id']}/result")).text == "gone"
    refusal = await nudge.api.post(f"/v1/jobs/{job['id']}/retry")
    assert refusal.status_code == 409 and "no longer has this job's request" in refusal.text
    assert (await nudge.api.post("/v1/jobs/retry")).json() == {"count": 0}
    assert (await nudge.api.delete("/v1/jobs?state=failed&path=/report")).json() == {"count": 2}
