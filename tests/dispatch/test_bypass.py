"""`Bypass`, on a fake clock."""

from nudge_scheduler.dispatch.record import Outcome
from tests.support.dispatch import Harness


def bypass(harness, name):
    harness.bypass.submit(ticket := harness.ticket(name))
    return ticket


def test_a_request_starts_at_once_and_takes_no_slot():
    harness = Harness()
    harness.submit("running"), harness.submit("waiting"), bypass(harness, "bypassed")
    assert (harness.started, harness.pool.busy) == (["running", "bypassed"], 1)


def test_a_request_goes_to_the_backend_with_the_fewest_bypassed_requests():
    harness = Harness(backends=2)
    tickets = [bypass(harness, name) for name in "abcd"]
    assert [ticket.backend for ticket in tickets] == harness.backends * 2
    harness.bypass.end(tickets[1], Outcome.OK)
    assert bypass(harness, "e").backend is harness.backends[1]


def test_the_bound_covers_requests_and_websockets_together():
    harness = Harness()
    harness.bypass.bound, harness.bypass.websockets = 2, 1
    assert harness.bypass.admit() is None
    ticket = bypass(harness, "a")
    assert harness.bypass.admit() is Outcome.UNAVAILABLE
    harness.bypass.end(ticket, Outcome.OK)
    assert harness.bypass.admit() is None


def test_requests_wait_out_a_short_outage_and_start_in_arrival_order():
    harness = Harness(outage_grace=15, queue_timeout=60)
    harness.take_backends_out()
    bypass(harness, "a"), bypass(harness, "b")
    harness.clock.advance(14)
    assert harness.started == []
    harness.health.reachable(harness.backends[0])
    assert (harness.started, harness.clock.pending) == (["a", "b"], 0)


def test_after_the_outage_grace_requests_are_rejected():
    harness = Harness(outage_grace=15)
    harness.take_backends_out()
    ticket = bypass(harness, "a")
    harness.clock.advance(15)
    assert (ticket.outcomes, harness.bypass.admit()) == ([Outcome.NO_BACKEND], Outcome.NO_BACKEND)
    assert "refused the connection" in ticket.detail


def test_a_requeued_request_moves_to_a_healthy_backend():
    harness = Harness(backends=2)
    ticket = bypass(harness, "a")
    harness.health.unreachable(ticket.backend, "refused the connection")
    harness.bypass.requeue(ticket)
    assert (ticket.backend, harness.bypass.requests) == (harness.backends[1], 1)


def test_a_requeued_requests_timeout_still_counts_from_its_arrival():
    harness = Harness(outage_grace=60, queue_timeout=10)
    ticket = bypass(harness, "a")
    harness.clock.advance(6)
    harness.take_backends_out()
    harness.bypass.requeue(ticket)
    harness.clock.advance(3.5)
    assert ticket.outcomes == []
    harness.clock.advance(0.5)
    assert (ticket.outcomes, harness.bypass.requests) == ([Outcome.QUEUE_TIMEOUT], 0)


def test_a_request_ends_once():
    harness = Harness()
    ticket = bypass(harness, "a")
    harness.bypass.end(ticket, Outcome.CANCELLED)
    harness.bypass.end(ticket, Outcome.OK)
    assert (ticket.outcomes, ticket.stops) == ([Outcome.CANCELLED], 1)
    assert (harness.bypass.outcomes, harness.bypass.requests) == ({Outcome.CANCELLED: 1}, 0)
