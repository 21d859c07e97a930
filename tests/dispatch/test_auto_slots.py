"""`--slots auto` on real sockets, before an imitation that time-shares without using a core."""

import asyncio
import math
import random

import pytest
from pytest import approx

from loadgen.backends.imitation import Imitation
from nudge_scheduler import Gate, NudgeMiddleware
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.capacity.failures import FailureLimit
from nudge_scheduler.learning.capacity.governor import _RULES, Mode
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.settings.sources import Sources
from nudge_scheduler.telemetry.direct_shadow import DirectShadow
from tests.support.apps import served
from tests.support.client import eventually

pytestmark = pytest.mark.slow

ONE_CORE = BackendModel(Speed(1), shares={"": 1.0})


def imitate(backend, model):
    """Make the scripted backend take the time that each request's X-Work header asks for."""
    imitation, tasks = Imitation(model), set()

    async def serve(call):
        call.respond(200 if await imitation.work(float(call.headers["x-work"])) else 429)

    backend.handler = lambda call: tasks.add(asyncio.create_task(serve(call)))
    return imitation


async def bursts(send, until, at_once=6, most_rounds=150):
    """Send small bursts of requests of mixed sizes, until a check passes."""
    rng = random.Random(0)
    for _ in range(most_rounds):
        if result := await until():
            return result
        await asyncio.gather(
            *(send(rng.choice([0.01, 0.02, 0.1])) for _ in range(rng.randint(1, at_once)))
        )
    raise AssertionError("it was never learned")


def sender(*replicas):
    async def send(work):
        headers = [f"X-Work: {work}"]
        client = await random.choice(replicas).get("/", size=work, headers=headers)
        status = await client.status()
        client.close()
        return status

    return send


def limited(nudge, most):
    async def check():
        status = await nudge.status()
        return status["backends"][0]["slots"] <= most and status

    return check


def learned_one_core(nudge):
    """An early estimate can be nearer to two cores on a busy machine, so this waits for one."""

    async def check():
        backend = (status := await nudge.status())["backends"][0]
        return backend["slots"] <= 2 and "shares about 1" in (backend["learned"] or "") and status

    return check


def teach(nudge, cores=1, routes=("GET /", "GET /*", "GET /hold", "GET /hold/*")):
    """Give a scheduler a checkpoint, as if it had learned that those routes only compute."""
    core = nudge.scheduler.core
    model = {"speed": [cores, 0], "workers": math.inf, "shares": dict.fromkeys(routes, 1.0)}
    machine = model | {"fails_above": math.inf, "group": ""}
    name = core.dispatcher.pool.backends[0].machine_name
    core.controller.planner.restore({"machines": {name: machine}})
    core.control.review()


def test_auto_implies_the_auto_policy_unless_one_is_given():
    assert (Settings(slots="auto").policy, Settings(slots="auto").max_slots) == ("auto", 256)
    assert Settings(slots="auto", policy="nudge").policy == "nudge"
    assert Settings(slots="3").policy == "nudge"


@pytest.mark.parametrize("slots", ["0", "many", "1.5", True])
def test_a_bad_number_of_slots_is_refused_with_auto_named(slots):
    with pytest.raises(InputError, match=r"--slots: .*auto"):
        Sources({"backend": ["http://a"], "slots": slots}).load()


async def shadowed(nudge):
    return (await nudge.metrics())["nudge_direct_shadow_response_seconds_count"] > 20


async def test_a_backend_that_time_shares_is_learned_limited_and_remembered(
    serve, backend, tmp_path
):
    imitate(backend, BackendModel(Speed(1)))
    options = {"slots": "auto", "store": str(tmp_path / "jobs.db")}
    nudge = await serve(**options)
    before = await nudge.status()
    assert (before["backends"][0]["slots"], before["auto_slots"]) == (256, True)
    assert "not known yet" in before["backends"][0]["learned"]
    await bursts(sender(nudge), learned_one_core(nudge))

    async def compared():  # The shadow of no proxy has only the requests that follow a model.
        recent = (await nudge.status())["recent"]
        return recent["direct"] and recent

    recent = await bursts(sender(nudge), compared)
    assert recent["direct"].keys() == recent["fcfs"].keys()
    metrics = await nudge.metrics()
    assert metrics[f"nudge_backend_slots{{{backend.url}}}"] <= 4
    await bursts(sender(nudge), lambda: shadowed(nudge))
    await nudge.stop()
    assert "shares about 1" in (await (await serve(**options)).status())["backends"][0]["learned"]


async def test_three_replicas_learn_together_and_a_new_leader_keeps_it(serve, backend, redis):
    imitate(backend, BackendModel(Speed(1)))
    replicas = [await serve(slots="auto", store=redis.url) for _ in range(3)]
    await bursts(sender(*replicas), learned_one_core(replicas[2]))
    await replicas[2].status_becomes(lambda status: status["recent"] and status["recent"]["direct"])
    await eventually(lambda: replicas[1].scheduler.core.controller.planner.shares_cores)
    await replicas[0].stop()
    await replicas[1].status_becomes(lambda status: status["sharing"]["leads"])
    await replicas[1].status_becomes(
        lambda s: "shares about 1" in (s["backends"][0]["learned"] or "")
    )


async def test_sizes_are_learned_from_work_and_not_from_elapsed_time(serve, backend, store):
    imitate(backend, BackendModel(Speed(1)))
    nudge = await serve(slots="auto", store=store)
    teach(nudge, cores=1)
    await eventually(limited(nudge, 1))
    send = sender(nudge)
    large = asyncio.create_task(send(2.0))
    await eventually(lambda: backend.calls)
    assert await send(0.3) == await large == 200
    records = nudge.scheduler.core.measurements.latest_records
    await eventually(lambda: len(records) == 2)
    assert records[0].service > 0.55
    assert records[0].size / records[0].service == approx(0.5, abs=0.05)


async def test_a_small_request_runs_beside_a_large_one_and_another_large_one_waits(
    serve, backend, store, monkeypatch
):
    # With slack, each small request that joined the queue would let the front of it start.
    monkeypatch.setitem(_RULES, Mode.STEADY, _RULES[Mode.STEADY]._replace(slack=0))
    nudge = await serve(slots="auto", store=store, learn_sizes=False, max_slots=3)
    teach(nudge)
    await eventually(limited(nudge, 1))
    await nudge.get("/hold/large", size=1000)
    calls = [await backend.held()]
    await nudge.enqueue("/hold/also-large", size=900)
    for name in ("small", "smaller"):
        await nudge.get(f"/hold/{name}", size={"small": 100, "smaller": 10}[name])
        calls.append(await backend.held())
    await nudge.enqueue("/hold/tiny", size=0.001)  # --max-slots keeps this one out.
    assert backend.targets == ["/hold/large", "/hold/small", "/hold/smaller"]
    calls[1].respond()
    assert (await backend.held()).target == "/hold/tiny"


async def test_waiting_routes_pass_and_the_limit_grows_with_the_queue(serve, backend, store):
    nudge = await serve(slots="auto", store=store, learn_sizes=False, policy="fcfs")
    teach(nudge)
    await eventually(limited(nudge, 1))
    await nudge.get("/hold/first")
    await backend.held()
    assert (await nudge.proxy.get("/a/new/route")).status_code == 200
    await nudge.enqueue("/hold/second")
    await nudge.get("/hold/third")
    assert (await backend.held()).target == "/hold/second"


async def test_jobs_start_a_few_at_a_time_and_clients_pass_them(serve, backend, store):
    nudge = await serve(slots="auto", store=store)
    await eventually(lambda: nudge.scheduler.core.dispatcher.policy.slot_plan)
    await asyncio.gather(*(nudge.submit("/hold") for _ in range(100)))
    assert (await nudge.proxy.get("/")).status_code == 200
    assert 2 < len(backend.calls) < 30


async def test_the_status_the_log_and_the_gauge_give_one_reason(serve, backend, caplog):
    caplog.set_level("DEBUG", "nudge_scheduler.control")
    nudge = await serve(slots="auto")
    teach(nudge)
    governor = (await nudge.status())["backends"][0]["governor"]
    assert governor == {"mode": "steady", "reason": "slows"}
    assert f"slots: {backend.url} is steady (slows): limit 1," in caplog.text
    assert f"slots for {backend.url}: It shares about 1 core" in caplog.text
    labels = f'machine="{backend.url}",mode="steady",reason="slows"'
    assert f"nudge_governor{{{labels}}} 1" in (await nudge.api.get("/metrics")).text


async def test_a_backend_that_drops_connections_past_six_is_learned(serve, backend):
    nudge, running, tasks = await serve(slots="auto"), set(), set()

    async def work(call):
        await asyncio.sleep(0.2)
        running.remove(call)
        call.respond()

    def handle(call):
        if len(running) == 6:
            call.reset()
        else:
            running.add(call)
            tasks.add(asyncio.create_task(work(call)))

    backend.handler, send = handle, sender(nudge)
    await bursts(send, limited(nudge, 6), at_once=16, most_rounds=20)
    assert (await asyncio.gather(*(send(0.01) for _ in range(40)))).count(200) >= 39


async def test_a_rejecting_backend_is_learned_without_opening_the_circuit(
    serve, backend, store, monkeypatch
):
    monkeypatch.setattr(FailureLimit, "allow_probe", lambda *_: None)  # A probe would get 429.
    imitation = imitate(backend, BackendModel(rejects_above=2))
    nudge = await serve(slots="auto", store=store)
    send, statuses = sender(nudge), []

    # One burst may not show the limit, if the backend takes it in another order than it was sent.
    async def learned():
        statuses.extend(await asyncio.gather(*(send(0.3) for _ in range(12))))
        return await limited(nudge, 2)()

    status = await eventually(learned)
    assert set(statuses) == {200, 429}
    assert not status["queue"]["held"]
    assert (status["recent"] or {}).get("direct") is None
    assert set(await asyncio.gather(*(send(0.01) for _ in range(30)))) == {200}
    assert imitation.peak == 2


async def test_a_rejection_that_arrives_in_one_piece_is_not_held_against_a_full_backend(
    serve, backends
):
    full, other = await backends(), await backends()
    nudge = await serve(slots="auto", backend=[full.url, other.url])
    full.handler = lambda call: call.respond(429)
    for _ in range(4):
        await nudge.get("/hold")
    held = [await each.held() for each in (full, full, other, other)]
    while len(full.calls) < 10:
        await nudge.proxy.get("/")
        assert (await nudge.status())["backends"][0]["healthy"]
    for call in held:
        call.respond()


async def test_streams_that_fill_the_limit_do_not_block_everything(serve, backend):
    nudge = await serve(slots="auto", learn_sizes=False)
    teach(nudge)
    for _ in range(3):
        await nudge.get("/hold")
    assert len([await backend.held() for _ in range(3)]) == 3


async def test_the_middleware_learns_its_app():
    app = NudgeMiddleware(Imitation(BackendModel(Speed(1))), slots="auto", mount="/_nudge")
    async with served(app) as nudge:

        async def check():
            status = (await nudge.proxy.get("/_nudge/v1/status")).json()
            backend = status["backends"][0]
            return backend["slots"] <= 2 and "shares about 1" in backend["learned"]

        assert await bursts(sender(nudge), check)


async def test_a_gate_learns_what_its_callers_share_and_keeps_to_max_slots():
    imitation = Imitation(BackendModel(Speed(1)))
    async with Gate(slots="auto", max_slots=5) as gate:

        async def send(work):
            async with gate.slot("work", size=work):
                await imitation.work(work)

        async def check():
            return gate.status()["backends"][0]["slots"] <= 2

        await bursts(send, check, at_once=7)
    assert imitation.peak == 5


async def test_the_workers_of_an_app_share_one_limit(serve, store):
    nudge = await serve(
        backend=[], app="loadgen.bench.apps:bare", workers=3, slots="auto", store=store
    )
    await nudge.status_becomes(lambda status: all(each["healthy"] for each in status["backends"]))
    teach(nudge, cores=2)
    status = await nudge.status_becomes(lambda status: status["slots"]["total"] == 2)
    assert ["shares about 2" in each["learned"] for each in status["backends"]] == [True] * 3
    assert (await nudge.proxy.get("/")).status_code == 200


async def test_a_numeric_limit_has_no_estimate_of_no_proxy(serve):
    nudge = await serve(slots=2)
    await nudge.proxy.get("/")
    status = await nudge.status_becomes(lambda status: status["recent"])
    assert (status["recent"]["direct"], status["backends"][0]["learned"]) == (None, None)


def test_the_no_proxy_shadow_shares_the_cores_among_requests_that_we_ran_one_by_one():
    reported = []
    shadow = DirectShadow(lambda record, time: reported.append(time))
    shadow.set_models({"m": ONE_CORE})
    for arrived, started, ended in ((0, 0, 3), (1, 3, 4)):
        record = RequestRecord(Features("", ""), Prediction(UNKNOWN), arrived=arrived)
        record.started, record.ended, record.outcome = started, ended, Outcome.OK
        shadow.arrived(record)
    shadow.advance(10.0, 64)
    assert reported == approx([2, 4])


def test_the_shadow_replays_work_under_the_model_by_which_it_was_measured():
    times = []
    shadow = DirectShadow(lambda record, response: times.append(response))
    shadow.set_models({"a": BackendModel()}, 0.0)
    for _ in range(10):
        # Each ran for 1 s at what was taken for full speed, and then did 0.1 s of work on one core.
        record = RequestRecord(Features("GET", "/"), Prediction(UNKNOWN))
        record.arrived, record.started, record.ended = 0.0, 0.0, 2.0
        record.work, record.outcome = 1.1, Outcome.OK
        shadow.arrived(record)
    shadow.set_models({"a": ONE_CORE}, 1.0)
    shadow.advance(100.0, 100)
    assert times == approx([2.0] * 10)
