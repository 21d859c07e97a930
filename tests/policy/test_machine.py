import pytest
from pytest import approx

from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.machine import Machine, MachineLimit, SlotPlan, Speed
from nudge_scheduler.policy.ranks import Parameters, Policy


def machine_running(*sizes, slots=1, ceiling=8, cores=1):
    machine = Machine("m", MachineLimit(slots, ceiling, Speed(cores)))
    for number, size in enumerate(sizes):
        machine.add(number, size, now=0.0)
    return machine


def test_work_is_the_time_that_a_request_would_have_taken_alone():
    machine = machine_running(9, 9, 9, 9, cores=2)
    assert machine.remove(0, now=2.0) == approx(1.0)
    assert machine.remove(1, now=5.0) == approx(3.0)
    assert machine.remove(2, now=6.0) == approx(4.0)


def test_batching_raises_throughput_by_less_than_the_concurrency():
    assert 16 * Speed(cores=1, batching=0.5).rate(16) == approx(4)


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
    assert machine_running(*running).admits_beside(size, now=0.0) is admitted


def test_a_request_that_was_underestimated_counts_as_larger_once_it_has_run_for_long():
    machine = machine_running(1)
    assert not machine.admits_beside(1, now=3.9)
    assert machine.admits_beside(1, now=4.0)


def test_only_probes_exceed_the_slots_of_a_plan_without_passing():
    plan = SlotPlan({}, passing=False, probe_run=2, probe_every=5)
    assert [plan.pass_size(3.0, number) for number in range(6)] == [0, 0, None, None, None, 0]
    assert SlotPlan({}, passing=True).pass_size(3.0, 0) == 3.0


@pytest.mark.parametrize(("name", "size"), [("boost", 9), ("fcfs", 2)])
def test_estimates_that_do_not_order_the_queue_do_not_decide_who_passes(name, size):
    policy = Policy(name, Parameters(mean_size=2), slot_plan=SlotPlan({}, passing=True))
    assert policy.place(Estimate(9)).size == size
