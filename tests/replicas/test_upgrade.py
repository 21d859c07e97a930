"""Stores that earlier releases wrote."""

import gzip
import json
from pathlib import Path

import pytest
from redis import Redis

from tests.support.client import eventually
from tests.support.webhooks import SECRET

pytestmark = pytest.mark.slow


def fixture(name):
    return gzip.decompress((Path(__file__).parents[1] / "fixtures" / name).read_bytes())


async def test_what_the_first_release_stored_opens_whole(serve, redis, backend):
    """It was killed with one job ended, one running and one waiting."""
    with Redis(port=redis.port) as client:
        for key, dumped in json.loads(fixture("redis-0.1.0.json.gz")).items():
            client.restore(key, 0, bytes.fromhex(dumped))
    values = {"webhook_allow": backend.url, "webhook_secret": SECRET, "result_ttl": "87600h"}
    nudge = await serve(store=redis.url, lease="2s", **values)
    # Until its lease runs out, the old replica counts as one of the queue.
    for path, sent in (("/v1/pause", None), ("/v1/jobs", {"path": "/", "webhook": backend.url})):
        assert "one still runs 0.1.0" in (await nudge.api.post(path, json=sent)).text
    jobs = (await nudge.api.get("/v1/jobs")).json()["jobs"]
    assert [(await nudge.ended(job["id"]))["state"] for job in jobs] == ["succeeded"] * 3
    assert backend.targets == ["/running?work=60s", "/waiting"]
    assert (backend.calls[1].headers["a"], backend.calls[1].body) == ("b", b"x" * 300_000)
    again = {"json": {"path": "/done?work=1ms"}, "headers": {"Idempotency-Key": "k"}}
    done = (await nudge.api.post("/v1/jobs", **again)).headers["Location"]
    assert (await nudge.api.get(f"{done}/result")).json() == {"worked": 0.001}
    assert redis.ask("get", "{nudge}:format") == "2"

    async def paused():
        return (await nudge.api.post("/v1/pause")).is_success

    await eventually(paused)


async def test_what_the_second_release_stored_opens_whole(serve, store, backend, tmp_path):
    """It was paused and then killed, with a job in each stage and a webhook to retry."""
    if "redis" in store:
        with Redis.from_url(store) as client:
            for command in json.loads(fixture("redis-0.2.0.json.gz")):
                client.execute_command(command[0], *(w.encode("latin-1") for w in command[1:]))
    else:
        store = str(tmp_path / "jobs.db")
        Path(store).write_bytes(fixture("store-0.2.0.db.gz"))
    # The stored webhook's URL is not allowed here, so its retry fails without a connection.
    values = {"webhook_allow": f"{backend.url}/x", "webhook_secret": SECRET, "result_ttl": "87600h"}
    nudge = await serve(store=store, lease="2s", **values)
    status = await nudge.status_becomes(lambda status: status["paused"])
    assert {r["route"]: r["samples"] for r in status["estimates"]["routes"]}["POST /chat"] == 60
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
