"""A 202 means that Redis will keep the job."""

import signal

import pytest

from tests.support.client import eventually

VOLATILE = "--appendonly", "no"


async def post(nudge):
    return await nudge.api.post("/v1/jobs", json={"path": "/"})


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (VOLATILE, "set appendonly yes"),
        (("--maxmemory-policy", "allkeys-lru"), "noeviction"),
        (("--maxmemory-policy", "volatile-lru"), "noeviction"),
        (("--rename-command", "INFO", ""), "allow this user the command INFO"),
    ],
)
async def test_a_redis_that_could_lose_jobs_gets_none(serve, redis_servers, backend, flags, cure):
    redis = redis_servers(*flags)
    nudge = await serve(store=redis.url)
    assert (await nudge.status())["state"] == "healthy"
    refused = await post(nudge)
    assert (refused.status_code, cure in refused.text, "--redis-wait 0" in refused.text) == (
        503,
        1,
        1,
    )
    assert cure in (await nudge.status())["problems"][0]["text"]
    assert (await nudge.proxy.get("/proxied")).status_code == 200
    assert (backend.targets, redis.ask("keys", "*:job:*")) == (["/proxied"], "")
    assert (await post(await serve(store=redis.url, redis_wait=0))).status_code == 202


async def test_a_change_of_its_settings_counts_at_once(serve, redis):
    nudge = await serve(store=redis.url)
    for setting, status in (("no", 503), ("yes", 202)):
        redis.ask("config", "set", "appendonly", setting)
        assert (await post(nudge)).status_code == status


@pytest.mark.slow
@pytest.mark.parametrize("appendonly", ["yes", "no"])
async def test_a_redis_replica_is_waited_for_if_there_is_one(serve, redis_servers, appendonly):
    master = redis_servers("--appendonly", appendonly, "--repl-diskless-sync-delay", "0")
    nudge = await serve(store=master.url)
    standby = redis_servers("--replicaof", "127.0.0.1", master.port)
    await eventually(lambda: "state=online" in master.ask("info"))
    job = await eventually(lambda: accepted(nudge))
    assert standby.ask("exists", f"{{nudge}}:job:{job}") == "1"
    standby.child.process.send_signal(signal.SIGSTOP)
    refused = await post(nudge)
    standby.kill()
    assert (refused.status_code, "0 of 1" in refused.text) == (503, True)
    await eventually(lambda: "connected_slaves:0" in master.ask("info"))
    assert (await post(nudge)).status_code == (202 if appendonly == "yes" else 503)


async def accepted(nudge):
    return (await post(nudge)).json().get("id")
