"""A store that has been deleted, emptied or damaged loses as little as it can, and says so."""

import contextlib
import json
import shutil
import sqlite3

import pytest
from redis import Redis

from tests.support.client import eventually
from tests.support.webhooks import SECRET, verified

pytestmark = pytest.mark.slow


def query(store, sql, *values):
    with contextlib.closing(sqlite3.connect(store)) as db, db:
        return db.execute(sql, values).fetchall()


def change_record(store, job, change):
    if "redis" in store:
        with Redis.from_url(store) as client:
            key = f"{{nudge}}:job:{job}"
            client.hset(key, "record", change(client.hget(key, "record")))
    else:
        [(record,)] = query(store, "SELECT record FROM jobs WHERE id = ?", job)
        query(store, "UPDATE jobs SET record = ? WHERE id = ?", change(record), job)


def note(store, name, content=None):
    if "redis" in store:
        with Redis.from_url(store) as client:
            key = f"{{nudge}}:note:{name}"
            return client.set(key, content) if content else client.get(key)
    if content:
        return query(store, "REPLACE INTO notes VALUES (?, ?)", name, content)
    return query(store, "SELECT content FROM notes WHERE name = ?", name)[0][0]


@pytest.mark.parametrize("deleted", ["folder", "jobs.db", "jobs.db-wal"])
async def test_a_deleted_store_is_written_again(serve_process, backend, tmp_path, deleted):
    folder = tmp_path / "folder"
    flags = "--backend", backend.url, f"--store={folder}/jobs.db"
    nudge = await serve_process(*flags)
    await nudge.api.post("/v1/pause")
    jobs = [await nudge.submit("/before", body="x" * 300_000)]
    shutil.rmtree(folder) if deleted == "folder" else (folder / deleted).unlink()
    jobs.append(await nudge.submit("/after"))
    nudge.child.expect("has been written again")
    nudge.process.kill()
    nudge.process.wait()
    nudge = await serve_process(*flags)
    await nudge.api.post("/v1/resume")
    assert [(await nudge.ended(job)).get("state") for job in jobs] == ["succeeded"] * 2
    assert len(backend.calls[0].body) == 300_000


async def test_a_file_in_the_stores_place_is_left_alone_and_jobs_are_refused(serve, tmp_path):
    nudge = await serve(store=str(store := tmp_path / "jobs.db"))
    job = await nudge.submit("/", delay="1h")
    (other := tmp_path / "other").write_text("a backup")
    other.replace(store)
    refused = await nudge.api.post("/v1/jobs", json={"path": "/"})
    assert (refused.status_code, "another file" in refused.text) == (503, True)
    assert (store.read_text(), (await nudge.status())["state"]) == ("a backup", "critical")
    store.unlink()
    await nudge.submit("/")
    assert job in (await nudge.api.get("/v1/jobs")).text


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record[:40] + b"\xff",
        lambda record: record.replace(b'"medium"', b'"mediun"'),
        lambda record: record.replace(b'"retry_at":null', b'"retry_at":1e30'),
    ],
    ids=["cut", "word", "time"],
)
async def test_a_damaged_job_fails_and_the_others_run(serve, durable_store, damage, caplog):
    nudge = await serve(store=durable_store)
    done = (await nudge.ended(await nudge.submit("/")))["id"]
    await nudge.api.post("/v1/pause")
    first, damaged, last = [await nudge.submit("/") for _ in range(3)]
    await nudge.stop()
    change_record(durable_store, damaged, damage)
    change_record(durable_store, done, damage)
    nudge = await serve(store=durable_store)
    await nudge.api.post("/v1/resume")
    assert [(await nudge.ended(job))["state"] for job in (first, last)] == ["succeeded"] * 2
    [failed] = (await nudge.api.get("/v1/jobs?state=failed")).json()["jobs"]
    assert (failed["id"], "damaged" in failed["error"], damaged in caplog.text) == (damaged, 1, 1)
    evidence = (await nudge.scheduler.jobs.store.get(damaged)).damaged_record
    assert evidence.startswith(f'{{"id":"{damaged[:20]}')
    assert len((await nudge.api.get("/v1/jobs")).json()["jobs"]) == 4
    assert (await nudge.metrics())["nudge_store_losses_total{damaged}"] == 1


async def test_a_job_whose_request_is_gone_fails_instead_of_waiting_for_ever(serve, tmp_path):
    nudge = await serve(store=(store := str(tmp_path / "jobs.db")))
    await nudge.api.post("/v1/pause")
    job = await nudge.submit("/")
    await nudge.stop()
    query(store, "DELETE FROM requests")
    nudge = await serve(store=store)
    await nudge.api.post("/v1/resume")
    ended = await nudge.job(job, wait=10)
    assert (ended["state"], "lost the job's request" in ended["error"]) == ("failed", True)


async def test_a_file_that_is_damaged_throughout_does_not_stop_the_proxy(serve, tmp_path):
    await (await serve(store=str(store := tmp_path / "jobs.db"))).stop()
    whole = store.read_bytes()
    store.write_bytes(damaged := whole[:100] + b"\xff" * (len(whole) - 100))
    nudge = await serve(store=str(store))
    assert (await nudge.proxy.get("/")).status_code == 200
    refused = await nudge.api.post("/v1/jobs", json={"path": "/"})
    assert (refused.status_code, "malformed" in refused.text) == (503, True)
    await nudge.stop()
    assert store.read_bytes() == damaged


@pytest.mark.parametrize(
    "damage",
    [{"curves": []}, {"curves": [[[], [[], 0.1, 0.1]]]}, {"pace": "fast"}, {"pace": 0}],
    ids=str,
)
async def test_a_damaged_route_is_learned_again_and_the_others_are_kept(
    serve, durable_store, damage, caplog
):
    nudge = await serve(store=durable_store)
    for path in ["/a", "/b"] * 32:
        await nudge.proxy.get(path)
    await nudge.stop()
    lines = [json.loads(line) for line in note(durable_store, "sizes").splitlines()]
    lines[1][2] |= damage
    note(durable_store, "sizes", damaged := "\n".join(map(json.dumps, lines)).encode())
    nudge = await serve(store=durable_store)
    assert [(await nudge.proxy.get("/a")).status_code for _ in range(20)] == [200] * 20
    assert [r["route"] for r in (await nudge.status())["estimates"]["routes"]] == ["GET /b"]
    await nudge.stop()
    assert (note(durable_store, "sizes.damaged"), "is damaged" in caplog.text) == (damaged, True)


async def test_no_damage_to_one_learned_value_stops_requests(serve, tmp_path):
    """Each value of both checkpoints is replaced in turn by each of several wrong ones."""
    values = {"store": str(tmp_path / "jobs.db"), "slots": "auto"}
    nudge = await serve(**values)
    for n in range(40):
        await nudge.proxy.get(f"/a?n={n}")
    core = nudge.scheduler.core
    core.controller.client_timeouts.restore({"GET /a": 5.0})
    core.control.review()

    def variants(value):
        if isinstance(value, dict | list):
            for key in value if isinstance(value, dict) else range(len(value)):
                for changed in variants(value[key]):
                    (copy := value.copy())[key] = changed
                    yield copy
        yield from (None, "x", -1, float("nan"), float("inf"), 1e300, [])

    header, route = list(core.estimator.dump())
    policy = json.loads(core.controller.dump(core.dispatcher.clock.now()))
    trials = [(core.estimator, header + b"\n", each) for each in variants(json.loads(route))]
    trials += [(core.controller, b"", each) for each in variants(policy)]
    for learner, start, damaged in trials:
        with contextlib.suppress(ValueError, LookupError, TypeError):
            learner.restore(start + json.dumps(damaged).encode())
        core.control.review()
        assert (await nudge.proxy.get("/a?n=1")).status_code == 200, damaged
        assert (await nudge.api.get("/v1/status")).status_code == 200, damaged


async def test_after_redis_restarts_empty_a_replica_stores_its_jobs_again(
    serve, backend, backends, redis_servers, caplog
):
    redis, receiver = redis_servers("--appendonly", "no", "--save", ""), await backends()
    hooks = {"webhook_allow": receiver.url, "webhook_secret": SECRET}
    nudge = await serve(store=redis.url, redis_wait=0, **hooks)
    repeat = {"json": {"path": "/small", "webhook": receiver.url}}
    repeat["headers"] = {"Idempotency-Key": "k"}
    running = await nudge.submit("/hold", webhook=receiver.url, body="x" * 50_000)
    call = await backend.held()
    small = (await nudge.api.post("/v1/jobs", **repeat)).json()["id"]
    large = await nudge.submit("/large", webhook=receiver.url, body="x" * 50_000)
    delayed = await nudge.submit("/delayed", delay="1h")
    await nudge.api.post("/v1/pause")
    redis.kill()
    redis.start()
    await nudge.job_becomes(delayed, "queued")
    await nudge.job_becomes(small, "queued")
    assert (await nudge.api.post("/v1/jobs", **repeat)).json()["id"] == small
    assert (redis.ask("hget", "{nudge}:meta", "paused"), backend.targets) == ("1", ["/hold"])
    await nudge.api.post("/v1/resume")
    call.respond(body=b"kept")
    await eventually(lambda: len(receiver.calls) == 3)
    told = {hook["data"]["id"]: hook["type"] for hook in map(verified, receiver.calls)}
    assert told == {running: "job.succeeded", small: "job.succeeded", large: "job.failed"}
    assert (await nudge.api.get(f"/v1/jobs/{running}/result")).text == "kept"
    assert "Redis has lost its data" in caplog.text
    metrics = await nudge.metrics()
    assert [metrics[f"nudge_store_losses_total{{{f}}}"] for f in ("restored", "lost")] == [3, 1]
