"""`Dispatcher` with `LocalAllocator`, on a fake clock."""

import pytest

from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.policy.ranks import LONGEST_RESERVE_DELAY, Parameters, Policy
from nudge_scheduler.policy.shares import Share
from tests.support.dispatch import Harness

HEAVY, LIGHT = Share(tenant="heavy"), Share(tenant="light")


@pytest.mark.parametrize(
    ("policy", "order"),
    [
        ("fcfs", ["first", "large 1", "large 2", "small"]),
        ("nudge", ["first", "large 1", "small", "large 2"]),
        ("nudge-k", ["first", "small", "large 1", "large 2"]),
    ],
)
def test_requests_start_in_the_policys_order(policy, order):
    harness = Harness(policy=Policy(policy, Parameters(x1=1, x2=1, k=2)))
    for name in ("first", "large 1", "large 2"):
        harness.submit(name, size=5)
    small = harness.submit("small", size=0.1)
    assert harness.finish_all() == order
    assert small.record.passed == (policy != "fcfs")


def test_requests_spread_over_the_backends_and_never_exceed_the_slots():
    harness = Harness(backends=2, slots=2)
    tickets = [harness.submit(str(n)) for n in range(5)]
    assert [ticket.backend for ticket in tickets] == [*harness.backends * 2, None]


def test_a_release_starts_the_next_request_before_the_first_has_ended():
    harness = Harness()
    first, second = harness.submit("first"), harness.submit("second")
    harness.clock.advance(3)
    harness.dispatcher.release(first)
    assert (harness.started, first.outcomes) == (["first", "second"], [])
    assert (first.record.service, second.record.wait) == (3, 3)


def test_the_queue_timeout_ends_only_waiting_requests_that_are_not_jobs():
    harness = Harness(queue_timeout=10)
    first, running = harness.submit("first"), harness.submit("running")
    harness.finish(first)
    waiting, job = harness.submit("waiting"), harness.submit("job", job=True)
    harness.clock.advance(9.5)
    assert waiting.outcomes == []
    harness.clock.advance(0.5)
    assert waiting.outcomes == [Outcome.QUEUE_TIMEOUT]
    harness.clock.advance(1000)
    assert running.outcomes == job.outcomes == []


def test_a_request_is_rejected_once_it_cannot_meet_its_deadline():
    harness = Harness(queue_timeout=60, reject_late=True)
    harness.submit("first")
    ticket = harness.submit("urgent", size=2, deadline=5)
    harness.clock.advance(2.5)
    assert ticket.outcomes == []
    harness.clock.advance(0.5)
    assert ticket.outcomes == [Outcome.LATE]


def test_by_default_a_late_request_is_demoted_and_still_served():
    harness = Harness(queue_timeout=60)
    harness.submit("first")
    harness.submit("late", size=2, deadline=5)
    harness.clock.advance(4)
    harness.submit("on time", size=2, deadline=5)
    assert harness.finish_all() == ["first", "on time", "late"]


@pytest.mark.parametrize(("hint", "outcomes"), [(9, [Outcome.LATE]), (1, []), (None, [])])
def test_a_free_slot_is_denied_only_if_the_hint_too_exceeds_the_deadline(hint, outcomes):
    assert Harness(reject_late=True).submit("a", size=9, hint=hint, deadline=5).outcomes == outcomes


def test_a_full_queue_counts_the_room_that_is_kept_for_jobs():
    harness = Harness(max_queue=2)
    harness.submit("running"), harness.submit("waiting")
    assert harness.dispatcher.admit() is None
    harness.dispatcher.room_for_jobs = 1
    assert harness.dispatcher.admit(job=True) is Outcome.QUEUE_FULL
    assert harness.dispatcher.admit() is None


def test_a_queue_of_no_length_admits_requests_while_a_slot_is_free():
    harness = Harness(max_queue=0)
    assert harness.dispatcher.admit() is None
    harness.submit("running")
    assert harness.dispatcher.admit() is Outcome.QUEUE_FULL


def test_a_full_queue_evicts_the_newest_request_of_the_heaviest_tenant_but_no_job():
    harness = Harness(max_queue=2)
    harness.submit("running")
    older, newer = harness.submit("older", share=HEAVY), harness.submit("newer", share=HEAVY)
    job = harness.submit("job", share=HEAVY, job=True)
    assert harness.dispatcher.admit(share=HEAVY) is Outcome.QUEUE_FULL
    assert harness.dispatcher.rejection(share=LIGHT) is None
    assert newer.outcomes == []
    assert harness.dispatcher.admit(share=LIGHT) is None
    assert (older.outcomes, newer.outcomes, job.outcomes) == ([], [Outcome.QUEUE_FULL], [])


@pytest.mark.parametrize(("max_delay", "delay"), [(1000, 2 * LONGEST_RESERVE_DELAY), (8, 8)])
def test_the_reserve_delays_a_large_request_for_a_bounded_time(max_delay, delay):
    parameters = Parameters(x1=1, x2=1, reserve=1, max_delay=max_delay)
    harness = Harness(slots=2, policy=Policy("nudge", parameters))
    harness.submit("large 1", size=2), harness.submit("large 2", size=2)
    harness.finish(harness.submit("small", size=0.1))
    harness.clock.advance(delay - 0.5)
    assert harness.started == ["large 1", "small"]
    harness.clock.advance(0.51)
    assert harness.started == ["large 1", "small", "large 2"]


def test_removing_the_reserve_starts_a_delayed_request_at_once():
    harness = Harness(slots=2, policy=Policy("nudge", Parameters(x1=1, x2=1, reserve=1)))
    harness.submit("large 1", size=2)
    delayed = harness.submit("large 2", size=2)
    assert not delayed.backend
    harness.dispatcher.allocator.propose(Policy())
    assert delayed.backend


def test_after_the_outage_grace_requests_are_rejected_and_jobs_wait():
    harness = Harness(outage_grace=15)
    harness.take_backends_out()
    request, job = harness.submit("request"), harness.submit("job", job=True)
    harness.clock.advance(14.5)
    assert (request.outcomes, harness.dispatcher.admit()) == ([], None)
    harness.clock.advance(0.5)
    assert (request.outcomes, job.outcomes) == ([Outcome.NO_BACKEND], [])
    assert "refused the connection" in request.detail
    assert harness.dispatcher.admit() is Outcome.NO_BACKEND
    assert harness.dispatcher.admit(job=True) is None
    harness.health.reachable(harness.backends[0])
    assert (harness.started, harness.dispatcher.admit()) == (["job"], None)


def test_each_outage_has_a_whole_grace_period():
    harness = Harness(outage_grace=15)
    for _ in range(2):
        harness.take_backends_out()
        request = harness.submit("request")
        harness.clock.advance(10)
        harness.health.reachable(harness.backends[0])
        harness.finish_all()
        assert request.outcomes == [Outcome.OK]


def test_a_worker_that_is_starting_is_no_outage():
    harness = Harness()
    harness.health.change_state(harness.backends[0], BackendState.STARTING)
    harness.clock.advance(1000)
    assert harness.dispatcher.admit() is None


def test_a_pause_starts_nothing_and_is_no_outage():
    harness = Harness()
    harness.dispatcher.pause(True)
    request = harness.submit("request")
    harness.take_backends_out()
    harness.clock.advance(1000)
    harness.health.reachable(harness.backends[0])
    assert (harness.started, request.outcomes) == ([], [])
    harness.dispatcher.pause(False)
    assert harness.started == ["request"]


def test_a_requeued_request_keeps_its_rank():
    harness = Harness()
    first, _ = harness.submit("first"), harness.submit("second")
    harness.dispatcher.requeue(first)
    assert harness.finish_all() == ["first", "first", "second"]


def test_a_requeued_requests_timeout_still_counts_from_its_arrival():
    harness = Harness(queue_timeout=10, outage_grace=60)
    ticket = harness.submit("request")
    harness.clock.advance(6)
    harness.take_backends_out()
    harness.dispatcher.requeue(ticket)
    harness.clock.advance(3.5)
    assert (harness.pool.busy, ticket.outcomes) == (0, [])
    harness.clock.advance(0.5)
    assert ticket.outcomes == [Outcome.QUEUE_TIMEOUT]


@pytest.mark.parametrize("waiting", [False, True])
@pytest.mark.parametrize("outcome", [Outcome.OK, Outcome.CANCELLED, Outcome.BAD_GATEWAY])
def test_a_request_ends_once_and_leaves_nothing_behind(waiting, outcome):
    harness = Harness(queue_timeout=10)
    harness.dispatcher.pause(waiting)
    ticket = harness.submit("request")
    harness.dispatcher.end(ticket, outcome)
    harness.dispatcher.end(ticket, Outcome.UNAVAILABLE)
    harness.dispatcher.release(ticket)
    assert harness.reported == []  # Reporting waits, to stay out of the handoff.
    harness.clock.advance()
    assert (ticket.outcomes, ticket.stops, harness.reported) == ([outcome], 1, [ticket.record])
    assert (harness.pool.busy, len(harness.dispatcher.queue), harness.clock.pending) == (0, 0, 0)


@pytest.mark.parametrize("way", ["dispatcher", "bypass"])
def test_the_grace_period_begins_when_a_client_waits_however_long_the_outage(way):
    harness = Harness(outage_grace=15)
    scheduler = getattr(harness, way)
    scheduler.bound = 9
    harness.take_backends_out()
    for _ in range(2):
        harness.clock.advance(3600)
        assert scheduler.admit() is None
        scheduler.submit(request := harness.ticket("request"))
        harness.clock.advance(14.5)
        assert request.outcomes == []
        harness.clock.advance(0.5)
        assert request.outcomes == [Outcome.NO_BACKEND]
        for _ in range(3):  # While clients keep coming, they do not each wait in vain.
            harness.clock.advance(10)
            assert scheduler.admit() is Outcome.NO_BACKEND
