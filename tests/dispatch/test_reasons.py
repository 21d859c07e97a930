"""Each reason for waiting, from the state that really causes it."""

import pytest

from nudge_scheduler.api.requests import LISTED, RequestList
from nudge_scheduler.dispatch.reasons import Reason
from nudge_scheduler.policy.machine import MachineLimit, SlotPlan
from nudge_scheduler.policy.ranks import Parameters, Policy
from nudge_scheduler.policy.shares import Share
from tests.support.dispatch import Harness
from tests.test_docs import table


def listed(harness):
    return RequestList(harness.dispatcher, visits=None).document()


def reasons(harness):
    return [(each.path[1:], each.reason) for each in listed(harness).waiting]


def planned(limit, **plan):
    harness = Harness(slots=10)
    limits = {harness.backends[0].machine_name: limit}
    harness.dispatcher.set_policy(Policy(slot_plan=SlotPlan(limits, **plan)))
    return harness


def test_what_stops_the_whole_queue_comes_before_busy_slots():
    harness = Harness(outage_grace=60)
    _, probe, _ = map(harness.submit, "abc")
    assert reasons(harness) == [("b", "slots_busy"), ("c", "slots_busy")]
    harness.dispatcher.set_circuit(is_open=True, probe=probe)
    assert reasons(harness) == [("b", "slots_busy"), ("c", "circuit_open")]
    harness.take_backends_out()
    assert reasons(harness) == [("b", "no_backend"), ("c", "no_backend")]
    harness.dispatcher.pause(True)
    assert reasons(harness) == [("b", "paused"), ("c", "paused")]


def test_a_late_request_is_listed_last_before_the_queue_has_demoted_it():
    harness = Harness()
    _, late, _ = harness.submit("a"), harness.submit("b", deadline=3), harness.submit("c")
    assert reasons(harness) == [("b", "slots_busy"), ("c", "slots_busy")]
    harness.clock.advance(2.5)
    assert reasons(harness) == [("c", "slots_busy"), ("b", "late")]
    assert not late.entry.demoted
    assert harness.finish_all() == ["a", "c", "b"]


def test_a_tenant_is_told_when_another_passes_it():
    harness = Harness()
    for name in "a1", "a2", "b1":
        harness.submit(name, share=Share(tenant=name[0]))
    assert reasons(harness) == [("b1", "slots_busy"), ("a2", "fair_share")]


@pytest.mark.parametrize(
    ("limit", "observing", "job", "reason"),
    [
        (MachineLimit(10, weight=1, other_share=1), False, False, "learned_limit"),
        (MachineLimit(1), True, False, "slots_busy"),
        (MachineLimit(10, jobs=1), False, True, "job_limit"),
    ],
)
def test_the_limits_of_slots_auto(limit, observing, job, reason):
    harness = planned(limit, observing=observing)
    harness.submit("a")
    harness.submit("b", job=job)
    assert reasons(harness) == [("b", reason)]


def test_a_large_request_is_kept_out_of_a_reserved_slot():
    parameters = Parameters(x1=0.5, x2=0.5, reserve=1, all_slots=2, slots=2)
    harness = Harness(slots=2, policy=Policy(parameters=parameters))
    harness.submit("a")
    harness.submit("b")
    assert reasons(harness) == [("b", "reserved")]


def test_a_long_queue_gives_its_front_and_its_length():
    harness = Harness(slots=150, max_queue=20_000)
    for number in range(10_150):
        harness.submit(str(number))
        harness.clock.advance(0.001)
    document = listed(harness)
    assert (document.running_total, document.waiting_total) == (150, 10_000)
    assert [each.path for each in document.running] == [f"/{n}" for n in range(LISTED)]
    assert [each.path for each in document.waiting] == [f"/{150 + n}" for n in range(LISTED)]
    assert document.waiting[0].wait_s == pytest.approx(10)


def test_the_docs_give_every_reason_in_order():
    assert [row[0].strip(" `") for row in table("requests.md", "`reason`")] == list(Reason)
