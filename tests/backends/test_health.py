"""`HealthTracker`, on a fake clock."""

import pytest

from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.pool import BackendState
from tests.support.dispatch import Harness

HEALTHY, UNREACHABLE, EJECTED, STARTING, BLOCKED, STUCK, STOPPED = BackendState
BROKEN = Failure("broken", "closed the connection")
# The states from which each state can be reached.
REACHED_FROM = {
    HEALTHY: {UNREACHABLE, EJECTED, STARTING, BLOCKED},
    UNREACHABLE: {HEALTHY, EJECTED, STARTING},
    EJECTED: {HEALTHY},
    STARTING: {HEALTHY, UNREACHABLE, EJECTED, STUCK, STOPPED},
    BLOCKED: {HEALTHY},
    STUCK: {HEALTHY, UNREACHABLE, EJECTED, BLOCKED},
    STOPPED: set(BackendState),
}


def ticket_at(harness, backend, name, **options):
    ticket = harness.ticket(name, started=harness.clock.now(), **options)
    ticket.backend = backend
    return ticket


def fail(harness, backend, times, failure=BROKEN, **options):
    for _ in range(times):
        harness.health.failed(ticket_at(harness, backend, "bad", **options), failure)


@pytest.mark.parametrize("before", BackendState)
def test_only_the_allowed_changes_of_state_happen(before):
    for wanted in BackendState:
        harness = Harness(slots=3)
        [backend] = harness.backends
        harness.health.change_state(backend, before)
        harness.health.change_state(backend, wanted)
        assert backend.state is (wanted if before in REACHED_FROM[wanted] else before)
        assert harness.pool.slots == (3 if backend.state is HEALTHY else 0)


def test_five_consecutive_broken_connections_eject_a_backend():
    harness = Harness(backends=2)
    bad, good = harness.backends
    fail(harness, bad, 4)
    harness.health.served(ticket_at(harness, bad, "good"))
    fail(harness, bad, 4)
    assert bad.state is HEALTHY
    fail(harness, bad, 1)
    assert (bad.state, bad.failures, harness.pool.healthy) == (EJECTED, {"broken": 9}, [good])


def test_one_job_that_keeps_failing_ejects_nothing():
    harness = Harness(backends=2)
    fail(harness, harness.backends[0], 20, job=True)
    assert harness.pool.healthy == harness.backends


@pytest.mark.parametrize(("retry_after", "seconds"), [(0, 5), (20, 20), (3600, 60)])
def test_an_ejection_follows_retry_after_within_bounds(retry_after, seconds):
    harness = Harness(backends=2)
    bad = harness.backends[0]
    fail(harness, bad, 5, BROKEN._replace(retry_after=retry_after))
    for step, state in ((seconds - 0.5, EJECTED), (0.5, HEALTHY)):
        harness.clock.advance(step)
        harness.health.reachable(bad)
        assert bad.state is state


@pytest.mark.parametrize(("succeeds", "state"), [(False, EJECTED), (True, HEALTHY)])
def test_after_an_ejection_one_failure_ejects_again_until_a_success(succeeds, state):
    harness = Harness(backends=2)
    bad = harness.backends[0]
    fail(harness, bad, 5)
    harness.clock.advance(5)
    harness.health.reachable(bad)
    if succeeds:
        harness.health.served(ticket_at(harness, bad, "good"))
    fail(harness, bad, 1)
    assert bad.state is state


def test_an_ejection_ends_early_if_no_other_backend_is_left():
    harness = Harness(backends=2)
    bad, other = harness.backends
    fail(harness, bad, 5)
    assert not harness.outages
    harness.health.unreachable(other, "refused the connection")
    assert harness.outages
    harness.health.reachable(bad)
    assert bad.state is HEALTHY


def test_failures_before_a_backend_was_unreachable_are_forgotten():
    harness = Harness(backends=2)
    bad = harness.backends[0]
    fail(harness, bad, 4)
    harness.health.unreachable(bad, "refused the connection")
    harness.health.reachable(bad)
    fail(harness, bad, 4)
    assert bad.state is HEALTHY


@pytest.mark.parametrize("opens", [True, False])
def test_if_every_backend_fails_none_stays_ejected_and_the_circuit_may_open(opens):
    harness = Harness(backends=2)
    for backend in harness.backends:
        fail(harness, backend, 5, BROKEN._replace(opens_circuit=opens))
    assert (harness.pool.healthy, harness.dispatcher.circuit_open) == (harness.backends, opens)


def test_a_kind_of_request_that_fails_while_others_succeed_is_ignored_for_a_minute():
    harness = Harness()
    [backend] = harness.backends
    fail(harness, backend, 5)
    harness.health.served(ticket_at(harness, backend, "good"))
    for step, is_open in ((59, False), (1, True)):
        harness.clock.advance(step)
        fail(harness, backend, 5)
        assert harness.dispatcher.circuit_open == is_open


def test_a_busy_backend_that_is_removed_and_added_again_keeps_its_count():
    harness = Harness(backends=2)
    backend = harness.submit("running").backend
    harness.health.set_backends(harness.backends[1:])
    assert harness.health.backend_for(backend.origin, 1).busy == 1
