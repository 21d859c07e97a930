"""`--mode` on real sockets, alone and among replicas."""

import asyncio

import pytest

from nudge_scheduler import NudgeMiddleware
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.settings.sources import Sources
from tests.api.test_status_page import see
from tests.dispatch.test_auto_slots import bursts, imitate, limited, sender, teach
from tests.support.client import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr("nudge_scheduler.telemetry.effect.experiment.BLOCK_REQUESTS", 5)
    monkeypatch.setattr("nudge_scheduler.telemetry.effect.experiment._BLOCK_SECONDS", 0.2)


def set_mode(nudge, mode):
    core = nudge.scheduler.core
    core.apply(core.settings.model_copy(update={"mode": mode}))


async def until_measured(replicas, shown_at):
    async def check():
        await asyncio.gather(*(each.proxy.get("/") for each in replicas))
        return (await shown_at.status())["measured"]

    return await eventually(check)


@pytest.mark.parametrize("mode", ["observe", "compare"])
def test_a_trial_needs_a_learned_limit(mode):
    with pytest.raises(InputError, match=f"--mode {mode} needs --slots auto"):
        Sources({"backend": ["http://a"], "mode": mode}).load()


def test_the_middleware_takes_a_mode():
    middleware = NudgeMiddleware(None, slots="auto", mode="observe")
    assert middleware._queue.dispatcher.policy.slot_plan.observing


async def test_observing_holds_nothing_under_max_slots_and_a_reload_enforces(serve, backend, store):
    nudge = await serve(slots="auto", mode="observe", store=store, max_slots=9, late="refuse")
    teach(nudge)
    await nudge.status_becomes(lambda status: not status["enforcing"])
    for _ in range(4):
        await nudge.get("/hold", size=5, headers=["X-Nudge-Deadline: 1s"])
        await nudge.submit("/hold")
    await nudge.get("/hold")
    calls = [await backend.held() for _ in range(9)]
    await nudge.enqueue("/hold")
    status = await nudge.status_becomes(lambda status: status["backends"][0]["governor"])
    assert status["backends"][0]["governor"] == {"mode": "open", "reason": "observing"}
    for call in calls:
        call.respond()
    (await backend.held()).respond()
    set_mode(nudge, "enforce")
    assert (await eventually(limited(nudge, 2)))["enforcing"]


async def test_observing_learns_and_predicts(serve, backend, store, monkeypatch):
    monkeypatch.setattr("nudge_scheduler.telemetry.effect.prediction.LEAST_REQUESTS", 100)
    imitate(backend, BackendModel(Speed(1)))
    nudge = await serve(slots="auto", mode="observe", store=store)

    async def predicts_a_change():
        predicted = (status := await nudge.status())["predicted"]
        return predicted and abs(predicted["mean"]["ratio"] - 1) > 0.01 and status

    status = await bursts(sender(nudge), predicts_a_change)
    assert (status["measured"], status["verdict"]["source"]) == (None, "predicted")
    assert (status["backends"][0]["slots"], status["swaps"]) == (256, 0)
    assert (await nudge.metrics())["nudge_effect_ratio{low,mean,predicted}"] > 0


async def test_the_verdict_and_the_times_with_no_proxy_agree_about_the_hop(
    serve, backend, monkeypatch
):
    monkeypatch.setattr("nudge_scheduler.telemetry.effect.prediction.LEAST_REQUESTS", 100)
    imitate(backend, BackendModel(Speed(1)))
    nudge = await serve(slots="auto", mode="observe")

    async def predicts():
        return (await nudge.status())["predicted"]

    def overview(hop):
        monkeypatch.setattr("nudge_scheduler.telemetry.hop.Hop.seconds", hop)
        return nudge.scheduler.core.status_builder.overview()

    await bursts(sender(nudge), predicts)
    unknown, known = overview(None), overview(1e-4)
    assert "leaves out the extra hop" in unknown.verdict.text
    assert "counts about 0.1 ms for the extra hop" in known.verdict.text
    assert known.recent.response == unknown.recent.response
    assert known.recent.direct.p99 == pytest.approx(unknown.recent.direct.p99 - 1e-4)


async def test_a_measurement_survives_a_restart_and_comes_first_on_the_page(
    serve, tmp_path, short_blocks, browser
):
    options = {"slots": "auto", "mode": "compare", "store": str(tmp_path / "jobs.db")}
    nudge = await serve(**options)
    await asyncio.to_thread(browser.get, nudge.api_url)
    await asyncio.to_thread(see, browser, "summary", "Comparing: enforcement is turned on and off")
    first = await until_measured([nudge], nudge)
    await nudge.stop()
    nudge = await serve(**options | {"mode": "enforce"})
    status = await nudge.status()
    assert status["measured"]["requests"] >= first["requests"]
    assert (status["verdict"]["source"], status["seconds_needed"]) == ("measured", None)
    metrics = await nudge.metrics()
    assert metrics["nudge_effect_ratio{ratio,p99,measured}"] == status["measured"]["p99"]["ratio"]
    await asyncio.to_thread(browser.get, nudge.api_url)
    await asyncio.to_thread(see, browser, "summary", "Measured over")
    await asyncio.to_thread(see, browser, "effect", "measured")
    core = nudge.scheduler.core
    core.apply((measured_with := core.settings).model_copy(update={"max_slots": 3}))
    assert (await nudge.status())["measured"] is None
    core.apply(measured_with)
    assert (await nudge.status())["measured"] == status["measured"]


async def test_replicas_run_one_experiment_and_a_new_leader_goes_on(
    serve, redis, short_blocks, monkeypatch
):
    # So only the leader's last save, as it stops, can give its successor the tally.
    monkeypatch.setattr("nudge_scheduler.runtime.core._CHECKPOINT_INTERVAL", 3600)
    replicas = [await serve(slots="auto", mode="compare", store=redis.url) for _ in range(3)]
    first = await until_measured(replicas[1:], replicas[2])
    records = replicas[2].scheduler.core.measurements.latest_records
    assert {record.observed for record in records} == {True, False}
    await replicas[0].stop()
    experiment = replicas[1].scheduler.core.control.experiment
    inherited = await eventually(lambda: experiment.measured)  # No request is sent meanwhile.
    assert inherited.requests >= first["requests"]

    async def grown():
        return (await until_measured(replicas[1:], replicas[1]))["requests"] > inherited.requests

    await eventually(grown)


async def test_the_leader_hears_of_requests_that_another_replica_turned_away(serve, backend, redis):
    leader, other = [await serve(store=redis.url, max_queue=0) for _ in range(2)]
    await other.get("/hold")
    await backend.held()
    assert (await other.proxy.get("/")).status_code == 429
    await eventually(lambda: leader.scheduler.core.dispatcher.allocator.turned_away == 1)


async def test_a_reload_to_a_fixed_limit_ends_the_experiment(serve):
    nudge = await serve(slots="auto", mode="compare")
    core = nudge.scheduler.core
    assert b'"running":true' in core.control.experiment.dump()
    core.apply(core.settings.model_copy(update={"mode": "enforce", "slots": 2}))
    assert b'"running":false' in core.control.experiment.dump()


async def test_the_circuit_breaker_stays_closed_while_observing(serve, backend):
    backend.handler = lambda call: call.respond(502)
    nudge = await serve(slots="auto", mode="observe")
    for _ in range(20):
        assert (await nudge.proxy.get("/")).status_code == 502
        assert not (await nudge.status())["queue"]["held"]
