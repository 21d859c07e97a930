"""The diagnosis of incidents and of ordinary traffic, from the real core on a virtual clock."""

import pytest
from pytest import approx

from loadgen.services import Route
from nudge_scheduler.backends.failures import note_status
from tests.telemetry.ordinary import alarms
from tests.telemetry.simulated import MODES, Simulated, service

pytestmark = pytest.mark.slow
in_every_mode = pytest.mark.parametrize("mode", MODES)

SEARCH, PAGE = Route("search", 12.5, 0.02), Route("page", 12.4, 0.05)  # loads 0.25 and 0.62


def warmed(mode, *routes, seconds=100):
    scheduler = Simulated(mode, service())
    scheduler.run(service(*routes, seconds=seconds, seed=99))
    return scheduler


def states(readings):
    return {each.state for each in readings}


def asks_for_capacity(readings):
    return any(each.overloaded or "capacity" in each.text for each in readings)


@in_every_mode
def test_an_overload_of_slow_requests_is_critical_from_a_cold_start(mode):
    traffic = [service(Route("slow", 2.5, 1), seconds=30, seed=seed) for seed in range(20)]
    at_30_s = [Simulated(mode, each).run(each)[-1] for each in traffic]
    assert [each.state for each in at_30_s] == ["critical"] * 20
    assert all(each.load is None or each.load > 1.5 for each in at_30_s)


@in_every_mode
def test_an_overload_names_what_brings_the_work_and_its_load_is_right_or_unknown(mode):
    scheduler = warmed(mode, SEARCH, Route("report", 0.7, 0.5))
    readings = scheduler.run(service(SEARCH, Route("report", 3.4, 0.5), seconds=65))
    assert states(readings[30:]) == {"critical"}
    assert not any("shrinking" in each.text for each in readings)
    last = readings[-1]
    assert "work is GET /report. Most of it comes from 10.0.0.9." in last.text
    assert last.overloaded
    assert "Add backend capacity" in last.text
    # A thousand slots say nothing of what the backend can do.
    assert last.load == (None if mode == "wide" else approx(1.95, rel=0.2))

    after = scheduler.run(service(seconds=15))
    assert states(after) == {"critical"}
    assert not asks_for_capacity(after[2:])


@pytest.mark.parametrize("seed", range(3))
def test_an_overload_is_seen_in_the_queue_before_the_capacity_is_known(seed):
    """With tenants, a limit applies from the start. This backend queues requests itself."""
    scheduler = Simulated("auto", service(kind="queues"), tenant="ip")
    scheduler.run(service(SEARCH._replace(rate=2), Route("report", 1, 0.4), seconds=5, seed=99))
    readings = scheduler.run(service(SEARCH, Route("report", 5.5, 0.4), seconds=40, seed=seed))
    assert states(readings[20:]) == {"critical"}
    assert all(each.overloaded for each in readings[20:])
    assert not any("work is GET /search" in each.text for each in readings)


@pytest.mark.parametrize("mode", ["fixed", "auto", "observe"])
def test_the_load_is_right_although_the_quick_requests_finish_first(mode):
    varied = Route("page", 12, 0.05, spread=1, predictable=True)
    readings = warmed(mode, varied).run(service(varied._replace(rate=39), seconds=62))
    assert readings[-1].load == approx(1.95, rel=0.2)


@in_every_mode
@pytest.mark.parametrize("timeout", [0.5, 3])
def test_it_is_critical_while_most_clients_give_up(mode, timeout):
    slow = Route("slow", 0.5, 1)
    readings = warmed(mode, slow).run(service(slow._replace(rate=3), seconds=40), timeout)
    assert states(readings[15:]) == {"critical"}
    assert "clients gave up" in readings[-1].text


@in_every_mode
@pytest.mark.parametrize("seed", range(3))
def test_a_rush_at_load_062_does_not_ask_for_capacity(mode, seed):
    scheduler = warmed(mode, PAGE, seconds=60)
    readings = scheduler.run(service(PAGE._replace(rate=100), seconds=3, seed=seed))
    readings += scheduler.run(service(PAGE, seconds=50, seed=seed + 10))
    assert "critical" in states(readings)
    assert readings[-1].state == "healthy"
    assert not asks_for_capacity(readings)


@in_every_mode
@pytest.mark.parametrize(("warm_up", "within"), [(10, 5), (100, 5), (0, 37)])
def test_a_backend_that_hangs_with_three_clients_is_critical(mode, warm_up, within):
    scheduler = warmed(mode, PAGE, seconds=warm_up)
    scheduler.run(service(seconds=5))
    scheduler.hung = True
    scheduler.send(PAGE, 3)
    readings = scheduler.run(service(seconds=50))
    assert states(readings[within:]) == {"critical"}
    assert "The backend has finished nothing" in readings[-1].text
    assert not asks_for_capacity(readings)


@pytest.mark.parametrize("mode", ["wide", "auto", "observe"])
@pytest.mark.parametrize("others", [[], [PAGE]])
def test_long_polls_raise_no_alarm_even_when_they_are_new(mode, others):
    traffic = service(Route("poll", 2, 0.001, 25, spread=0.05), *others, seconds=120)
    readings = Simulated(mode, traffic).run(traffic)
    assert states(readings) == {"healthy"}
    assert not asks_for_capacity(readings)


def test_streams_raise_no_alarm():
    scheduler = warmed("observe", PAGE, seconds=10)
    scheduler.hung = True
    scheduler.send(PAGE, 20)
    for ticket in [*scheduler.core.dispatcher.running]:
        note_status(ticket.record, 200)
    assert len(scheduler.core.dispatcher.running) > 3
    assert states(scheduler.run(service(seconds=50))) == {"healthy"}


@pytest.mark.parametrize(
    ("kind", "mode", "seed"),
    [("pages", "wide", 0), ("exports", "fixed", 1), ("slow", "observe", 2), ("mixed", "auto", 3)],
)
def test_an_hour_of_ordinary_traffic_raises_no_alarm(kind, mode, seed):
    assert alarms(kind, mode, seed) == []
