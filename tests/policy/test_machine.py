import math

import pytest
from pytest import approx

from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.machine import Machine, MachineLimit, SlotPlan, Speed
from nudge_scheduler.policy.ranks import Parameters, Policy

SHARES = {"computes": 1.0, "half": 0.5, "waits": 0.0}


def machine_running(*sizes, route="computes", cores=1, **limit):
    limit = {"ceiling": 8, "weight": cores, "passing": True, "shares": SHARES} | limit
    machine = Machine("m", MachineLimit(speed=Speed(cores), **limit))
    for number, size in enumerate(sizes):
        machine.add(number, route, size, now=0.0)
    return machine


def test_work_is_the_time_that_a_request_would_have_taken_alone():
    machine = machine_running(9, 9, 9, 9, cores=2)
    assert machine.remove(0, now=2.0) == approx(1.0)
    assert machine.remove(1, now=5.0) == approx(3.0)
    assert machine.remove(2, now=6.0) == approx(4.0)


def test_a_request_that_waits_neither_slows_others_nor_is_slowed():
    machine = machine_running(9, 9)
    machine.add("poll", "waits", 0, now=0.0)
    assert [machine.remove(each, now=4.0) for each in ("poll", 0)] == approx([4, 2])


def test_batching_raises_throughput_by_less_than_the_concurrency():
    assert 16 / Speed(cores=1, batching=0.5).slowdown([(1.0, 16)]) == approx(4)


@pytest.mark.parametrize(
    ("route", "most"), [("computes", 2), ("half", 4), ("waits", 8), ("new", 8)]
)
def test_a_request_weighs_its_routes_share(route, most):
    full = (n for n in range(9) if not machine_running(*[1] * n, route=route, cores=2).admits(0))
    assert next(full) == most


def test_the_limit_grows_with_the_queue():
    machine = machine_running(1, 1, slack=0.25)
    assert [machine.admits(waiting) for waiting in (4, 5)] == [False, True]


def test_a_probe_lets_one_request_past_the_ceiling():
    machine = machine_running(1, 1, ceiling=2, weight=math.inf)
    assert not machine.admits(0)
    machine.set_limit(machine.limit._replace(probe=1), now=0.0)
    assert machine.admits(0)
    machine.add("probe", "computes", 1, now=0.0)
    machine.remove("probe", now=1.0)
    assert not machine.admits(0)


@pytest.mark.parametrize(
    ("running", "size", "admitted"),
    [
        ([4], 1, True),
        ([3.9], 1, False),
        ([4, 1], 1, True),
        ([4, 1, 1], 1, False),
        ([4, 1, 1], 0.25, True),
        ([4] * 8, 0.01, False),
    ],
)
def test_each_larger_request_makes_room_for_one_more(running, size, admitted):
    assert machine_running(*running).admits_beside(size, 0, now=0.0) is admitted


def test_a_request_that_was_underestimated_counts_as_larger_once_it_has_run_for_long():
    machine = machine_running(1)
    assert not machine.admits_beside(1, 0, now=3.9)
    assert machine.admits_beside(1, 0, now=4.0)


@pytest.mark.parametrize(("name", "size"), [("boost", 9), ("nudge", 2)])
def test_estimates_that_do_not_order_the_queue_do_not_decide_who_passes(name, size):
    policy = Policy(name, Parameters(x1=2, mean_size=2), slot_plan=SlotPlan({}, passing=True))
    assert policy.place(Estimate(9)).pass_size == size


@pytest.mark.parametrize("route", ["waits", "new"])
def test_a_request_that_hardly_computes_is_never_held(route):
    policy = Policy("fcfs", slot_plan=SlotPlan({}, shares=SHARES, other_share=0.0))
    size = policy.place(Estimate(9), route=route).pass_size
    assert machine_running(1, 1, 1, passing=False).admits_beside(size, 0, now=0.0)
