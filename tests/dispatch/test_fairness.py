import asyncio
import json

import pytest
from pydantic import ValidationError

from nudge_scheduler import Gate
from nudge_scheduler.analytic import Choice, Workload, read_trace, simulate
from nudge_scheduler.ingress.tenancy import Tenancy
from nudge_scheduler.settings.declarations import Settings
from tests.dispatch.test_deadlines import held, served
from tests.support.client import eventually

FLOOD, LIGHT = ["Authorization: Bearer flooding-key"], ["Authorization: Bearer light-key"]


@pytest.mark.slow
@pytest.mark.usefixtures("clients_first")
async def test_a_flood_does_not_hold_up_another_tenant_and_no_name_gets_out(
    serve, backend, store, tmp_path, caplog, request
):
    log, file = tmp_path / "log", tmp_path / "jobs.db"
    settings = {"store": store if "://" in store else str(file), "request_log": str(log)}
    nudge = await serve(**settings, tenant="header:Authorization", tenant_weight=["shown=2"])
    await nudge.get("/hold", headers=FLOOD)
    holder = await backend.held()
    for _ in range(5):
        await nudge.enqueue("/flood", headers=FLOOD)
    await nudge.submit("/flood", headers={"Authorization": "Bearer flooding-key"})
    await nudge.depth_becomes(6)
    await nudge.enqueue("/light", headers=LIGHT)
    await nudge.submit("/named", tenant="shown")
    status = await nudge.status_becomes(lambda status: status["queue"]["depth"] == 8)
    assert [(t["name"][0], t["waiting"]) for t in status["tenants"]] == [
        ("#", 6),
        ("#", 1),
        ("s", 1),
    ]
    assert (await nudge.metrics())["nudge_tenants_waiting"] == 3
    assert (await served(backend, holder, 8))[0] == "/light"
    await nudge.stop()
    kept = json.dumps(status) + caplog.text + log.read_text()
    if "://" in store:
        kept += request.getfixturevalue("redis").ask("keys", "*")
    else:
        kept += file.read_bytes().decode("latin-1")
    assert "-key" not in kept


async def test_in_a_full_queue_the_tenant_with_the_most_loses_a_request_but_never_a_job(
    serve, backend, store
):
    nudge = await serve(store=store, tenant="header:Authorization", max_queue=3)
    holder = await held(nudge, backend)
    jobs = [await nudge.submit("/job", tenant="Bearer flooding-key") for _ in range(3)]
    await nudge.depth_becomes(3)
    requests = [await nudge.enqueue("/flood", headers=FLOOD) for _ in range(3)]
    assert await (await nudge.get("/flood", headers=FLOOD)).status() == 429
    light = await nudge.get("/light", headers=LIGHT)
    assert await requests[2].status() == 429
    jobs.append(await nudge.submit("/job", tenant="third"))
    assert await requests[1].status() == 429
    await nudge.depth_becomes(6)
    holder.respond()
    assert await light.status() == 200
    assert {(await nudge.ended(job))["state"] for job in jobs} == {"succeeded"}


@pytest.mark.slow
@pytest.mark.parametrize(("hints", "first"), [(True, "/asks"), (False, "/pay")])
async def test_priorities_and_who_may_state_them(serve, backend, store, hints, first):
    nudge = await serve(store=store, priority=["/pay=high", "GET /report/*=low"], hints=hints)
    await nudge.get("/hold", headers=["X-Nudge-Priority: low"])
    holder = await backend.held()
    await nudge.enqueue("/report/1")
    await nudge.enqueue(
        "/asks", headers=["X-Nudge-Priority: High"] if hints else ["X-Nudge-Priority: low"]
    )
    await nudge.enqueue("/pay")
    job = await nudge.job(await nudge.submit("/job", priority="high"))
    assert job["priority"] == ("high" if hints else "normal")
    assert (await served(backend, holder, 4))[0] == first
    await nudge.ended(job["id"])
    assert (await nudge.metrics())["nudge_priority_wait_seconds_count{high}"] == (3 if hints else 1)


def test_no_spelling_of_a_path_escapes_a_low_priority():
    tenancy = Tenancy(rules=["/report/*=low"])
    for target in (b"/report/1", b"/%72eport/1", b"//report/1", b"/a/../report/1"):
        assert tenancy.of("GET", target, {}, "").priority == 2


@pytest.mark.parametrize(
    ("peer", "forwarded", "name"),
    [
        ("203.0.113.9", "198.51.100.1", "203.0.113.9"),
        ("10.0.0.1", "forged, 198.51.100.1, 10.0.0.2", "198.51.100.1"),
        ("::ffff:10.0.0.1", "198.51.100.1:5000", "198.51.100.1"),
        ("10.0.0.1", "[2001:db8::7]:443", "2001:db8::/64"),
        ("10.0.0.1", "", "10.0.0.1"),
    ],
)
def test_an_address_is_the_last_hop_that_is_not_a_trusted_proxy(peer, forwarded, name):
    tenancy = Tenancy("ip", trusted=Settings(trusted_proxy="10.0.0.0/8").trusted_proxy)
    assert tenancy.name({b"x-forwarded-for": forwarded.encode()}, peer) == name.encode()


@pytest.mark.slow
@pytest.mark.usefixtures("clients_first")
async def test_jobs_cannot_lock_a_live_request_out(serve, backend, store):
    nudge = await serve(store=store, queue_timeout="6s")
    holder = await held(nudge, backend)
    for _ in range(3):
        await nudge.submit("/hold/job")
    await nudge.depth_becomes(3)
    live = await nudge.enqueue("/live")
    holder.respond()
    assert await live.status() == 200
    assert backend.targets[:2] == ["/hold", "/live"]


@pytest.mark.slow
async def test_the_advice_names_the_flag_when_one_caller_fills_the_queue(serve, backend):
    nudge = await serve()
    holder = await held(nudge, backend)
    for headers in [FLOOD] * 25 + [LIGHT]:
        await nudge.get("/", headers=headers)
    status = await nudge.status_becomes(lambda s: "one_caller" in json.dumps(s["advice"]))
    assert "Add --tenant header:Authorization." in json.dumps(status["advice"])
    assert "-key" not in json.dumps(status)
    holder.respond()


async def test_a_gate_is_fair_among_tenants():
    gate, order, go = Gate(), [], asyncio.Event()

    async def work(tenant):
        async with gate.slot(tenant=tenant):
            order.append(tenant)
            await go.wait()

    async with gate, asyncio.TaskGroup() as tasks:
        for tenant in "aaab":
            tasks.create_task(work(tenant))
        await eventually(lambda: gate.status()["queue"]["depth"] == 3)
        go.set()
    assert order == list("abaa")


@pytest.mark.parametrize(
    "bad",
    [
        {"tenant": "cookie:x"},
        {"tenant_weight": ["a=0"]},
        {"tenant_weight": "a"},
        {"priority": ["/a=urgent"]},
        {"priority": ["a=low"]},
    ],
)
def test_bad_settings_are_rejected(bad):
    with pytest.raises(ValidationError, match="must be"):
        Settings(**bad)


def test_the_simulator_reads_a_column_of_tenants(tmp_path):
    rows = [f"{n * 0.01},1,flood" for n in range(100)] + [
        f"{5 + n * 9},0.2,u{n}" for n in range(30)
    ]
    (log := tmp_path / "log.csv").write_text("\n".join(["arrival_s,size_s,user", *rows]))
    workload = Workload.replay(read_trace(log, tenant_column="user"))
    tenants = simulate(workload, Choice()).tenants
    assert tenants["count"] == 31
    assert tenants["policy"] < 1.3 < 50 < tenants["fcfs"]
