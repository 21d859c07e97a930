"""Each reloadable setting must take effect in the part that uses it."""

import asyncio
import math

import pytest

from nudge_scheduler.learning.target import Target
from nudge_scheduler.runtime.scheduler import RELOADABLE
from nudge_scheduler.settings.declarations import Settings
from tests.support.client import eventually
from tests.support.tls import Authority

RELOADABLE_IN_0_2_0 = """
    auto_interval backend backend_ca bypass close_abandoned connect_timeout cors_origin deadline
    demote_after demote_by drain_delay drain_timeout gamma guard health_header health_interval
    health_path k late max_boost max_queue outage_grace policy priority queue_only queue_timeout
    request_timeout reserve slots stall_timeout target tenant tenant_weight x1 x2 x3
"""
BOOST = {"policy": "boost", "gamma": 1}


def parameter(name):
    return lambda scheduler: getattr(scheduler.core.dispatcher.policy.parameters, name)


def limit(name):
    return lambda scheduler: getattr(scheduler.core.dispatcher.limits, name)


def both_limits(name):
    return lambda s: (limit(name)(s), getattr(s.core.bypass.limits, name))


def objective(name):
    return lambda scheduler: getattr(scheduler.core.controller.objective, name)


def bypasses(scheduler):
    selection = scheduler.core.inspector.selection
    return bool(selection and selection.bypasses("GET", b"/a", {}))


def share(scheduler):
    return scheduler.core.inspector.tenancy.of("GET", b"/a", {b"x-team": b"red"}, "127.0.0.1")


# For each setting: the other settings that it needs, its new value, how to read it from the part
# that uses it, and what must be read there after the reload.
READINGS = {
    "policy": ({}, "nudge-k", lambda s: s.core.dispatcher.policy.name, "nudge-k"),
    "x1": ({}, 2, parameter("x1"), 2),
    "x2": ({"x1": 1}, 3, parameter("x2"), 3),
    "x3": ({"x1": 1}, 4, parameter("x3"), 4),
    "k": ({"policy": "nudge-k"}, 5, parameter("k"), 5),
    "gamma": (BOOST, 6, parameter("gamma"), 6),
    "max_boost": (BOOST, 7, parameter("max_boost"), 7),
    "demote_after": (BOOST, 8, parameter("demote_after"), 8),
    "demote_by": (BOOST | {"demote_after": 1}, 9, parameter("demote_by"), 9),
    "reserve": ({"slots": 4}, 2, parameter("reserve"), 2),
    "deadline": ({}, 3, lambda s: s.core.dispatcher.policy.deadline_for("GET /"), (3, True)),
    "target": ({}, "mean", objective("target"), Target.parse("mean")),
    "guard": ({}, False, objective("guard"), False),
    "auto_interval": ({}, 7, objective("interval"), 7),
    "max_slots": ({"slots": "auto"}, 7, lambda s: s.core.dispatcher.pool.slots, 7),
    "mode": ({"slots": "auto"}, "observe", lambda s: s.core.dispatcher.policy.name, "fcfs"),
    "max_queue": ({}, 7, limit("max_queue"), 7),
    "queue_timeout": ({}, 7, both_limits("queue_timeout"), (7, 7)),
    "request_timeout": ({}, 7, both_limits("request_timeout"), (7, 7)),
    "outage_grace": ({}, 7, both_limits("outage_grace"), (7, 7)),
    "stall_timeout": ({}, 7, both_limits("stall_timeout"), (7, math.inf)),
    "close_abandoned": ({}, True, limit("close_abandoned"), True),
    "late": ({}, "refuse", limit("reject_late"), True),
    "bypass": ({}, ["/a"], bypasses, True),
    "queue_only": ({}, ["/b"], bypasses, True),
    "tenant": ({}, "header:X-Team", lambda s: bool(share(s).tenant), True),
    "affinity": ({}, "json:model", lambda s: str(s.core.inspector.affinity), "json:model"),
    "tenant_weight": ({"tenant": "header:X-Team"}, ["red=3"], lambda s: share(s).weight, 3),
    "priority": ({}, ["/a=high"], lambda s: share(s).priority, 0),
    "connect_timeout": (
        {},
        7,
        lambda s: s.core.dispatcher.pool.backends[0].origin.connect_timeout,
        7,
    ),
}


def reload(nudge, **changes):
    before = nudge.scheduler.core.settings
    given = {name: getattr(before, name) for name in before.model_fields_set}
    given |= {"listen": "127.0.0.1:0", "api_listen": "127.0.0.1:0"}
    nudge.scheduler.reload(Settings(**given | changes))


def test_every_reloadable_setting_has_a_case():
    """A case is an entry in `READINGS`, or a test that is named `test_reloading_SETTING`."""
    prefix = "test_reloading_"
    tested = {name.removeprefix(prefix) for name in globals() if name.startswith(prefix)}
    assert tested | set(READINGS) == RELOADABLE


def test_what_was_reloadable_in_0_2_0_still_is():
    assert set(RELOADABLE_IN_0_2_0.split()) <= RELOADABLE


@pytest.mark.parametrize("name", READINGS)
async def test_a_new_value_reaches_the_part_that_uses_it(serve, name):
    others, value, read, expected = READINGS[name]
    nudge = await serve(**others)
    assert read(nudge.scheduler) != expected
    reload(nudge, **{name: value})
    assert read(nudge.scheduler) == expected


async def test_reloading_backend(serve, backend, backends):
    nudge, other = await serve(), await backends()
    reload(nudge, backend=other.url)
    await nudge.proxy.get("/a")
    assert (backend.targets, other.targets) == ([], ["/a"])


async def test_reloading_max_requests(serve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nudge = await serve(backend=[], app="wsgiref.simple_server:demo_app")
    assert (await nudge.proxy.get("/")).status_code == 200
    replacements = nudge.scheduler.core.measurements.worker_replacements
    assert not replacements
    reload(nudge, max_requests=1)
    await eventually(lambda: replacements["max_requests"])


async def test_reloading_backend_ca(serve, backends, tmp_path):
    authority = Authority(tmp_path)
    secure = await backends(tls=authority.server)
    nudge = await serve(backend=secure.url)
    waiting = await nudge.get("/a")
    await eventually(lambda: not nudge.scheduler.core.dispatcher.pool.healthy)
    reload(nudge, backend_ca=authority.file)
    assert await waiting.status() == 200


async def test_reloading_slots(serve, backend):
    nudge = await serve()
    await nudge.get("/hold")
    first, waiting = await backend.held(), await nudge.enqueue("/a")
    reload(nudge, slots=2)
    assert await waiting.status() == 200
    first.respond()


async def test_reloading_cors_origin(serve, backend):
    nudge = await serve(max_queue=0)
    await nudge.get("/hold")
    await backend.held()
    reload(nudge, cors_origin=["*"])
    rejected = await nudge.proxy.get("/", headers={"Origin": "https://shop.test"})
    assert (rejected.status_code, rejected.headers["access-control-allow-origin"]) == (429, "*")


async def test_reloading_health_path(serve, backend):
    nudge = await serve(health_interval="10ms")
    reload(nudge, health_path="/health")
    await eventually(lambda: "/health" in backend.targets)


async def test_reloading_health_header(serve, backend):
    nudge = await serve(health_interval="10ms", health_path="/health")
    reload(nudge, health_header=["X-Key: new"])
    await eventually(lambda: any(call.headers.get("x-key") == "new" for call in backend.calls))


async def test_reloading_health_interval(serve, backend):
    nudge = await serve(health_interval="1s", health_path="/health")
    reload(nudge, health_interval="1ms")
    await eventually(lambda: len(backend.calls) > 40)  # The old interval would time out.


async def test_reloading_drain_delay(serve):
    nudge = await serve(drain_delay="1h")
    reload(nudge, drain_delay=0)
    await asyncio.wait_for(nudge.scheduler.drain(), 30)


async def test_reloading_drain_timeout(serve, backend):
    nudge = await serve(drain_timeout="1h")
    await nudge.get("/hold")
    await backend.held()
    reload(nudge, drain_timeout="1ms")
    await asyncio.wait_for(nudge.scheduler.drain(), 30)


async def test_any_other_setting_waits_for_a_restart(serve, caplog):
    nudge = await serve(max_attempts=2)
    reload(nudge, max_attempts=9, slots=3)
    settings = nudge.scheduler.core.settings
    assert (settings.max_attempts, settings.slots) == (2, 3)
    assert "wait for a restart: --max-attempts" in caplog.text
