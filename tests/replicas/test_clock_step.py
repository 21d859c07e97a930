"""Redis has only a wall clock, which may be stepped forwards or backwards."""

from time import monotonic

import pytest

from tests.replicas.helpers import agreed
from tests.support.client import eventually
from tests.support.redis import replace_redis_clock

pytestmark = pytest.mark.slow

both_ways = pytest.mark.parametrize("seconds", [-3000, 3000])


@pytest.fixture
def step_clock(redis, monkeypatch):
    """Shifts what TIME tells the scripts, since a test cannot set the machine's clock."""
    replace_redis_clock(monkeypatch, "clock[1] = clock[1] + (call('GET', 'step') or 0)")
    return lambda seconds: redis.ask("set", "step", seconds)


@both_ways
async def test_the_leader_keeps_its_own_time(serve, backend, redis, step_clock, seconds):
    class Observer(list):
        finished = list.append

        def arrived(self, record):
            pass

    nudge, records, began = await serve(store=redis.url), Observer(), monotonic()
    nudge.scheduler.core.deployment._observers.append(records)
    await nudge.get("/hold")
    holder = await backend.held()
    step_clock(seconds)
    holder.respond()
    for _ in range(5):
        await nudge.proxy.get("/")
    await eventually(lambda: len(records) == 6)
    assert all(began < each.arrived <= each.started <= each.ended < monotonic() for each in records)
    await nudge.status_becomes(lambda status: status["recent"] and status["recent"]["count"] == 6)


@both_ways
async def test_a_tenant_is_not_charged_for_the_step(serve, backend, redis, step_clock, seconds):
    nudge = await serve(store=redis.url, tenant="header:X-Tenant")
    await nudge.get("/hold", headers=["X-Tenant: a"])
    holder = await backend.held()
    step_clock(seconds)
    holder.respond()
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "0")
    [account] = redis.ask("keys", "{nudge}:account:1?*").split()
    assert 0 <= float(redis.ask("hget", account, "settled")) < 60


@both_ways
async def test_only_the_dead_lose_their_leases(serve, redis, network, step_clock, seconds, caplog):
    replicas = [await serve(store=url, lease="2s") for url in (network.url, redis.url, redis.url)]
    await agreed(replicas)
    network.cut()
    step_clock(seconds)
    await agreed(replicas[1:])
    assert "lost its lease" not in caplog.text


async def test_a_step_back_does_not_prolong_the_pause_after_a_loss_of_data(
    serve, redis, step_clock
):
    nudge = await serve(store=redis.url, queue_timeout="10s")
    redis.ask("flushall")
    await eventually(lambda: redis.ask("hget", "{nudge}:meta", "paused_until"))
    step_clock(-3000)
    assert (await nudge.proxy.get("/")).status_code == 200
