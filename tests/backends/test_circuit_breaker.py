"""`CircuitBreaker`, on a fake clock."""

import pytest
from pytest import approx

from nudge_scheduler.backends.circuit_breaker import CircuitBreaker
from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.record import Outcome
from tests.support.dispatch import Harness

STEP = 0.025  # The breaker looks for a probe this often.


class OpenCircuit(Harness):
    """A harness whose circuit has just been opened by failures of the given kinds of request."""

    def __init__(self, failed_kinds=("bad",), retry_after=0, outage_grace=10_000):
        super().__init__(slots=4, outage_grace=outage_grace)
        self.succeeded = []
        self.failure = Failure("status", "answered 503", retry_after=retry_after)
        self.breaker = CircuitBreaker(self.dispatcher, set(failed_kinds), self.succeeded.append)
        self.breaker.failed(self.ticket("bad"), self.failure)

    def next_probe(self):
        for _ in range(round(400 / STEP)):
            self.clock.advance(STEP)
            if self.dispatcher.running:
                [probe] = self.dispatcher.running
                return probe
        return None

    def fail(self, probe):
        self.breaker.failed(probe, self.failure)
        self.dispatcher.end(probe, Outcome.BACKEND_ERROR)


@pytest.mark.parametrize(
    ("retry_after", "pauses"),
    [
        (0, [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2]),
        (1, [1, 1, 1, 1, 1.6, 2, 2]),
        (3600, [10, 20, 40, 80, 160, 300, 300]),
    ],
)
def test_probes_back_off_and_obey_a_long_retry_after_only_if_it_is_repeated(retry_after, pauses):
    harness = OpenCircuit(retry_after=retry_after)
    for pause in pauses:
        failed_at = harness.clock.now()
        harness.submit("bad")
        probe = harness.next_probe()
        assert probe.record.started - failed_at == approx(pause, abs=2 * STEP)
        harness.fail(probe)


def test_one_probe_runs_at_a_time_until_the_circuit_closes():
    harness = OpenCircuit()
    for name in "abc":
        harness.submit(name, kind="bad")
    harness.clock.advance(1.5)
    assert harness.started == ["c"]  # The newest is the furthest from those that failed.
    harness.breaker.close()
    assert (harness.started, harness.clock.pending) == (["c", "a", "b"], 0)


def test_a_new_kind_of_request_is_tried_without_a_pause():
    harness = OpenCircuit(retry_after=10)
    harness.submit("bad"), harness.submit("new"), harness.submit("bad")
    harness.clock.advance(2 * STEP)
    assert harness.started == ["new"]


def test_once_many_kinds_have_failed_a_new_kind_is_still_preferred_but_waits():
    harness = OpenCircuit(failed_kinds="abcde", retry_after=10)
    harness.submit("a"), harness.submit("new"), harness.submit("b")
    probe = harness.next_probe()
    assert (probe.name, probe.record.wait) == ("new", approx(10, abs=2 * STEP))


def test_the_job_with_the_fewest_failed_attempts_is_the_probe():
    harness = OpenCircuit()
    for name, attempts in (("a", 2), ("b", 1), ("c", 2)):
        harness.submit(name, kind="bad", job=True).failed_attempts = attempts
    assert harness.next_probe().name == "b"


def test_a_jobs_last_attempt_is_not_spent_during_the_grace_period():
    harness = OpenCircuit(outage_grace=15)
    harness.submit("bad", job=True).last_attempt = True
    assert harness.next_probe().record.wait == approx(15, abs=2 * STEP)


def test_after_the_grace_period_clients_get_through_without_a_pause():
    harness = OpenCircuit(retry_after=10, outage_grace=1)
    harness.submit("client", kind="bad"), harness.submit("job", kind="bad", job=True)
    probe = harness.next_probe()
    assert (probe.name, probe.record.wait) == ("client", approx(1, abs=2 * STEP))


def test_a_probe_that_is_cancelled_is_replaced():
    harness = OpenCircuit()
    harness.submit("a"), harness.submit("b")
    harness.dispatcher.end(harness.next_probe(), Outcome.CANCELLED)
    assert harness.next_probe().name == "b"


@pytest.mark.parametrize(("failure_took", "enough"), [(0, 2), (1.5, 3)])
def test_a_probe_that_runs_much_longer_than_any_failure_counts_as_a_success(failure_took, enough):
    harness = OpenCircuit()
    harness.submit("a"), harness.submit("b")
    failing = harness.next_probe()
    harness.clock.advance(failure_took)
    harness.fail(failing)
    probe = harness.next_probe()
    harness.clock.advance(enough - 0.2)
    assert harness.succeeded == []
    harness.clock.advance(0.4)
    assert set(harness.succeeded) == {probe}
