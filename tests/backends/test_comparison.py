"""Which status codes count against a backend, on a fake clock."""

import random
from itertools import count

import pytest

from nudge_scheduler.backends.failures import Failure, note_status
from nudge_scheduler.dispatch.ticket import Traits
from nudge_scheduler.policy.machine import Machine, MachineLimit
from tests.support.dispatch import FakeTicket, Harness


class Request(FakeTicket):
    """A ticket whose traits can be set."""

    traits = None


class Answers(Harness):
    """A harness that is told what each backend answers."""

    def request(self, route="/", caller="ann", content=""):
        self.clock.advance(0.01)
        ticket = Request(route, [], kind=(route, caller), started=self.clock.now())
        ticket.traits = Traits(route, caller, content)
        return ticket

    def answer(self, index, status, ticket=None, retry_after=0, **traits):
        ticket = ticket or self.request(**traits)
        ticket.backend = self.backends[index]
        note_status(ticket.record, status)
        if status == 200:
            return self.health.served(ticket)
        failure = Failure("status", f"answered {status}", status != 500, retry_after)
        return self.health.failed(ticket, failure)

    @property
    def out(self):
        return [n for n, backend in enumerate(self.backends) if not backend.healthy]


def varied(*names):
    return ({name: f"{name} {n}" for name in names} for n in count())


@pytest.mark.parametrize(
    "differing", [(), ("route",), ("caller",), ("route", "caller"), ("content",)]
)
def test_five_failures_eject_a_backend_whose_peer_succeeds(differing):
    pool, requests = Answers(backends=2), varied(*differing)
    for _ in range(5):
        assert not pool.out
        pool.answer(0, 503, **next(requests))
        pool.answer(1, 200, **next(requests))
    assert pool.out == [0]


def test_two_bad_backends_do_not_excuse_each_other():
    pool = Answers(backends=3)
    for _ in range(6):
        for index, status in enumerate((503, 503, 200)):
            pool.answer(index, status)
    assert pool.out == [0, 1]


@pytest.mark.parametrize("reached", [1, 3])
@pytest.mark.parametrize(
    ("status", "cause", "differing"),
    [(500, "route", "caller"), (429, "caller", "route"), (500, "content", None)],
)
def test_one_view_caller_or_request_ejects_nothing(status, cause, differing, reached):
    pool, requests = Answers(backends=3), varied(*filter(None, [differing]))
    for n in range(100):
        traits = next(requests)
        pool.answer(n % reached, status, **traits, **{cause: "bad"})
        pool.answer(2, 200, **traits)
        assert not pool.out


def test_a_success_that_began_before_the_failures_is_no_comparison():
    pool = Answers(backends=2)
    admitted = pool.request()
    for _ in range(10):
        pool.answer(0, 429)
    pool.answer(1, 200, admitted)
    assert not pool.out


@pytest.mark.parametrize("rate", [0.2, 0.5, 0.8])
def test_a_bug_that_depends_on_the_content_seldom_ejects(rate):
    ejections = 0
    for seed in range(20):
        pool, rng = Answers(backends=3), random.Random(seed)
        for n in range(300):
            pool.answer(n % 3, 500 if rng.random() < rate else 200, content=n)
        ejections += bool(pool.out)
    assert ejections <= 2


def test_a_backend_that_fails_everything_is_found_among_peers_that_fail_half():
    pool = Answers(backends=2)
    for n in range(30):
        pool.answer(0, 500, content=n)
        pool.answer(1, (200, 500)[n % 2], content=-n)
    assert pool.out == [0]


@pytest.mark.parametrize(("route", "out"), [("/", [0]), ("/broken", [])])
def test_back_from_ejection_one_failure_is_enough_if_a_peer_does_better(route, out):
    pool = Answers(backends=2)
    for _ in range(5):
        pool.answer(0, 503, retry_after=20), pool.answer(1, 200)
    for wait, expected in ((19, [0]), (1, [])):
        pool.clock.advance(wait)
        pool.health.reachable(pool.backends[0])
        pool.answer(1, 200)
        assert pool.out == expected
    pool.answer(0, 500, route=route), pool.answer(1, 200)
    assert pool.out == out


def test_a_failing_backend_backs_off_until_a_peer_has_answered_the_same():
    pool = Answers(backends=2)
    assert [pool.answer(0, 500) for _ in range(10)] == [0, 0, 0, 0, 0.1, 0.2, 0.4, 0.8, 1, 1]
    pool.answer(1, 500)
    assert pool.answer(0, 500) == 0


@pytest.mark.parametrize(("status", "out"), [(200, []), (503, [0])])
def test_a_rejection_counts_only_once_the_requests_before_it_have_failed(status, out):
    pool = Answers(backends=2, slots=9)
    earlier = pool.submit("earlier")
    pool.backends[0].machine = Machine("", MachineLimit(9))
    for _ in range(20):
        pool.answer(0, 503), pool.answer(1, 200)
    assert not pool.out
    pool.answer(0, status, earlier)
    assert pool.out == out


def test_a_throttled_caller_that_sometimes_gets_through_stops_opening_the_circuit():
    pool, requests = Answers(), varied("route")
    for _ in range(5):
        pool.answer(0, 429, **next(requests))
    pool.answer(0, 200, caller="bob")
    for n in range(50):
        pool.answer(0, 429 if n % 10 else 200, **next(requests))
        assert not pool.dispatcher.circuit_open
    for _ in range(5):
        pool.answer(0, 503, caller="bob")
    assert pool.dispatcher.circuit_open
