"""A Redis at its maxmemory rejects new jobs, and nothing else."""

import pytest

from tests.support.client import eventually


async def fill(nudge):
    jobs = []
    while True:
        key = {"Idempotency-Key": str(len(jobs))}
        job = {"path": "/", "body": "x" * 10_000}
        answer = await nudge.api.post("/v1/jobs", json=job, headers=key)
        if answer.status_code != 202:
            assert (answer.status_code, "maxmemory" in answer.text) == (503, True)
            return jobs
        jobs.append(answer.json()["id"])


async def test_a_full_redis_rejects_jobs_but_keeps_the_queue(serve, redis):
    nudge = await serve(store=redis.url, redis_outage="refuse")
    job = await nudge.ended(await nudge.submit("/"))
    redis.ask("config", "set", "maxmemory", 1)
    assert (await nudge.api.post("/v1/jobs", json={"path": "/"})).status_code == 503
    assert (await nudge.proxy.get("/")).status_code == 200
    assert await nudge.job(job["id"]) == job


@pytest.mark.slow
@pytest.mark.parametrize("result", [2, 30_000])
async def test_a_full_redis_still_runs_its_stored_jobs(serve, backend, redis_servers, result):
    redis = redis_servers("--maxmemory", "3mb")
    backend.handler = lambda call: call.respond(body=bytes(result))
    await backend.stop()
    nudge = await serve(store=redis.url)
    jobs = await fill(nudge)
    redis.ask("config", "set", "maxmemory", "2500kb")  # This leaves no room by chance.
    repeat = {"json": {"path": "/", "body": "x" * 10_000}, "headers": {"Idempotency-Key": "0"}}
    assert (await nudge.api.post("/v1/jobs", **repeat)).json()["id"] == jobs[0]
    assert (await nudge.api.delete(f"/v1/jobs/{jobs.pop()}")).json()["state"] == "cancelled"
    newcomer = await serve(store=redis.url)
    await nudge.stop()
    await backend.start()
    for job in jobs:
        assert len((await newcomer.api.get(f"/v1/jobs/{job}/result?wait=30")).content) == result
    assert len(backend.calls) == len(jobs) > 50


@pytest.mark.slow
@pytest.mark.usefixtures("patient_with_redis")
async def test_results_may_exceed_maxmemory_by_a_bounded_amount(serve, backend, redis, caplog):
    backend.handler = lambda call: call.respond(body=bytes(50 * 2**20))
    await backend.stop()
    nudge = await serve(store=redis.url, max_result="64MiB")
    jobs = [await nudge.submit("/") for _ in range(3)]
    redis.ask("config", "set", "maxmemory", 1)
    await backend.start()
    await eventually(lambda: "no room for more results" in caplog.text)
    assert redis.ask("zcard", "{nudge}:jobs:succeeded") == "2"
    redis.ask("config", "set", "maxmemory", 0)
    assert {(await nudge.ended(job))["state"] for job in jobs} == {"succeeded"}


async def test_replicas_that_start_while_it_is_full_hear_of_their_grants(serve, backend, redis):
    """Redis 8, and the latest patches of 6.2 and 7.2, reject SUBSCRIBE when they are full."""
    first = await serve(store=redis.url, redis_outage="refuse")
    redis.ask("config", "set", "maxmemory", 1)
    second = await serve(store=redis.url, redis_outage="refuse")
    await first.get("/hold")
    holder = await backend.held()
    waiting = await second.enqueue("/waiting")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "1")
    await first.get("/last")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "2")
    holder.respond()
    assert await waiting.status() == 200
    assert backend.targets[1] == "/waiting"
    redis.ask("config", "set", "maxmemory", 0)
    await eventually(lambda: redis.ask("pubsub", "numsub", "{nudge}:ended").split()[1] == "2")
