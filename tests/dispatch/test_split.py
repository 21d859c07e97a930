"""Requests are divided between the ordinary backends and those for large requests."""

import numpy as np
import pytest

from nudge_scheduler.backends.spec import BackendSpec
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.split import SplitLearner, boundary_of
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.split import SizeSplit
from nudge_scheduler.settings.declarations import Settings
from tests.support.dispatch import Harness

SMALL, LARGE = 0.1, 5.0


def divided(slots=1, **figures):
    harness = Harness(2, slots, Policy(split=SizeSplit(1.0, **{"backlog": 3, **figures})))
    harness.backends[1].for_large = True
    harness.pool.recount()
    return harness, *harness.backends


def test_each_side_keeps_its_own_order_and_never_waits_for_the_other():
    harness, ordinary, large = divided(backlog=9)
    tickets = [harness.submit(name, size=LARGE if name < "a" else SMALL) for name in "ABCabc"]
    assert (tickets[0].backend, tickets[3].backend) == (large, ordinary)
    for n in (3, 4, 5, 0, 1):
        harness.finish(tickets[n])
    assert harness.started == list("AabcBC")
    assert (ordinary.starts, large.starts) == (3, 3)


def test_a_job_is_set_apart_whatever_its_size():
    harness, _, large = divided()
    assert harness.submit("job", size=SMALL, job=True).backend is large


def test_large_requests_borrow_only_the_spare_slots_and_after_the_small_ones():
    harness, ordinary, _ = divided(slots=2, spare=1, backlog=99)
    large = [harness.submit(name, size=LARGE) for name in "ABCD"]
    assert (large[2].backend, large[3].backend) == (ordinary, None)
    small = [harness.submit(name, size=SMALL) for name in "ab"]
    harness.finish(large[2])
    assert (small[1].backend, large[3].backend) == (ordinary, None)
    harness.finish(small[0])
    assert large[3].backend is ordinary


def test_small_requests_overflow_only_once_they_have_a_backlog():
    harness, _, large = divided()
    tickets = [harness.submit(name, size=SMALL) for name in "abc"]
    assert not large.busy
    harness.submit("d", size=SMALL)
    assert tickets[1].backend is large


def test_in_an_overload_of_small_requests_a_large_one_takes_its_turn():
    harness, ordinary, _ = divided(overloaded=True)
    first = harness.submit("a", size=SMALL)
    *_, waiting = (harness.submit(name, size=LARGE) for name in "AB")
    harness.submit("b", size=SMALL)
    harness.finish(first)
    assert waiting.backend is ordinary


@pytest.mark.parametrize("lost", [0, 1])
def test_either_kind_serves_everything_while_the_other_is_down(lost):
    harness, *backends = divided(backlog=9)
    for name in "ABab":
        harness.submit(name, size=LARGE if name < "a" else SMALL)
    harness.health.unreachable(backends[lost], "refused the connection")
    assert sorted(harness.finish_all()) == list("ABab")
    assert backends[lost].starts == 1


@pytest.mark.parametrize(
    ("sizes", "largest_small", "least_large"),
    [
        ([0.005] * 78 + [0.03] * 15 + [0.0] * 5 + [0.6] * 2, 0.03, 0.6),
        ([0.01] * 50 + [0.1] * 50, 0.01, 0.1),
        ([0.002] * 999 + [30], 0.002, 30),
        ([0.0] * 30 + np.linspace(0.01, 0.03, 70).tolist(), 0.03, np.inf),
    ],
)
def test_the_boundary_falls_between_the_kinds_of_request(sizes, largest_small, least_large):
    assert 1.5 * largest_small < boundary_of(np.array(sizes)) < least_large / 1.25


def test_the_spare_room_follows_the_small_requests():
    learner, splits = SplitLearner(), []
    for second, load in enumerate([4.0] * 10 + [0.0] * 2 + [40.0] * 2 + [40.0] * 8):
        learner.small += load
        splits.append(learner.review(second, capacity=16))
    figures = [(splits[n].spare, splits[n].overloaded) for n in (9, 11, 13, -1)]
    assert figures == [(8, False), (16, False), (0, False), (0, True)]
    assert SplitLearner().review(0, capacity=4, reserve=1).spare == 3


@pytest.mark.parametrize("options", ["size=large", "slots=2&size=large", "size=large&slots=auto"])
def test_the_mark_is_kept_when_a_backend_is_printed(options):
    spec = BackendSpec.parse(f"dns+http://api:9000#{options}")
    assert spec.for_large and spec.source == "dns+http://api:9000"
    assert BackendSpec.parse(str(spec)) == spec


@pytest.mark.parametrize(
    ("options", "cause"),
    [("size=small", "followed by large"), ("size=large&weight=2", "slots= and size=")],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        BackendSpec.parse(f"http://api#{options}")


def test_not_every_backend_can_be_for_large_requests():
    with pytest.raises(ValueError, match="needs another --backend"):
        Settings(backend="http://api#size=large")


def test_a_large_request_does_not_starve_behind_a_long_job():
    harness, ordinary, _ = divided(backlog=9)
    harness.submit("job", job=True)
    first, second = (harness.submit(name, size=LARGE) for name in "AB")
    harness.finish(harness.submit("a", size=SMALL))
    assert not first.backend
    harness.clock.advance(20 * LARGE)
    harness.finish(harness.submit("b", size=SMALL))
    assert (first.backend, second.backend) == (ordinary, None)
    small = harness.submit("c", size=SMALL)
    harness.finish(first)
    assert small.backend is ordinary


def test_jobs_that_came_while_the_large_backend_was_down_move_there():
    harness, ordinary, large = divided()
    harness.health.unreachable(large, "refused the connection")
    jobs = [harness.submit(name, job=True) for name in "ABC"]
    harness.health.reachable(large)
    harness.finish(jobs[0])
    assert (jobs[1].backend, ordinary.busy) == (large, 0)
