import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.classes import UNKNOWN, Estimate, SizeClass
from tests.support.literal import OurQueue, PaperQueue, plain_queue, pop, schedule

NUDGE = Choice("nudge", 1, 2, 4).fit()
SIZES = {"s": Estimate(0.5), "m": Estimate(1.5), "L": Estimate(3), "V": Estimate(9), "?": UNKNOWN}

# Quarters, so that sizes land on thresholds and arrivals on departures.
quarters = st.integers(1, 20).map(lambda n: n / 4)
jobs = st.lists(st.tuples(st.sampled_from([0, 0.25, 0.5, 1, 4]), quarters), min_size=8, max_size=80)
thresholds = st.tuples(quarters, quarters, quarters | st.just(math.inf)).map(sorted)


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 2, 5])
@settings(max_examples=200)
@given(jobs, thresholds)
def test_the_order_is_the_papers(slots, jobs, thresholds):
    gaps, sizes = zip(*jobs, strict=True)
    arrivals = list(itertools.accumulate(gaps))
    paper, ours = PaperQueue(*thresholds), OurQueue(Choice("nudge", *thresholds).fit())
    expected = schedule(paper, arrivals, sizes, slots)
    assert list(schedule(ours, arrivals, sizes, slots).items()) == list(expected.items())
    assert ours.swaps == paper.swaps


def lined_up(kinds, policy=NUDGE):
    queue = plain_queue()
    for number, kind in enumerate(kinds):
        queue.push(number, policy.place(SIZES[kind]), number)
    return queue


def drained(queue, now=0):
    return [pop(queue, now) for _ in range(len(queue))]


@pytest.mark.parametrize(
    ("kinds", "order"),
    [
        ("Ls", [1, 0]),
        ("LLs", [0, 2, 1]),
        ("Lss", [1, 0, 2]),
        ("Lms", [0, 1, 2]),
        ("Vs", [0, 1]),
        ("L?", [0, 1]),
        ("?s", [0, 1]),
    ],
)
def test_only_a_small_job_passes_and_only_one_large_one(kinds, order):
    assert [number for number, _ in drained(lined_up(kinds))] == order


def test_fcfs_ignores_sizes():
    assert drained(lined_up("Ls", Choice("fcfs", 1).fit())) == [(0, False), (1, False)]


def test_passing_a_cancelled_job_is_no_swap_and_earns_no_second_pass():
    queue = lined_up("LLs")
    queue.remove(1)
    assert drained(queue) == [(0, False), (2, False)]


def test_cancelled_jobs_do_not_pile_up():
    queue = lined_up("m" * 5000)
    for number in range(1, 4999):
        queue.remove(number)
    assert len(queue._only_queue._on_time) < 30
    assert drained(queue) == [(0, False), (4999, False)]


@pytest.mark.parametrize(
    ("size", "expected"),
    [(0.99, "SMALL"), (1, "MEDIUM"), (2, "LARGE"), (3.99, "LARGE"), (4, "VERY_LARGE")],
)
def test_a_threshold_belongs_to_the_class_above(size, expected):
    assert NUDGE.place(Estimate(size)).size_class is SizeClass[expected]


@pytest.mark.parametrize(
    ("sizes", "load", "x1"),
    [([1, 3], 0.4, 0.4), ([1, 3], 0.8, 2), ([0, 0, 0, 8], 0.4, 2), ([0, 0, 0, 8], 0.8, 2)],
)
def test_the_rule_of_thumb(sizes, load, x1):
    parameters = Choice().fit(Traffic(np.array(sizes * 100, float), load)).parameters
    assert parameters[:3] == (x1, x1, math.inf)


def test_fcfs_until_there_are_enough_samples():
    policy = Choice().fit(Traffic(np.ones(99), 0.8))
    assert drained(lined_up("Ls", policy)) == [(0, False), (1, False)]


def test_a_learned_x1_never_passes_a_given_x2():
    assert Choice(x2=0.5).fit(Traffic(np.ones(100), 0.8)).parameters[:2] == (0.5, 0.5)
