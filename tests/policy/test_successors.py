import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Queue, Workload, distribution, simulate, tune
from nudge_scheduler.analytic.theory.variants import variants
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import Target
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.classes import UNKNOWN, Estimate, SizeClass
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE, RULES
from tests.analytic.reference import ASYMPTOTICS, VARIANTS
from tests.policy.test_nudge import NUDGE, drained, lined_up
from tests.support.literal import plain_queue, pop


@pytest.mark.parametrize(
    ("policy", "kinds", "order"),
    [
        ("nudge-k", "LLLs", [0, 3, 1, 2]),
        ("nudge-k", "LmLs", [0, 1, 3, 2]),
        ("nudge-k", "LLss", [2, 0, 1, 3]),
        ("nudge-m", "LLLs", [0, 3, 1, 2]),
        ("nudge-m", "Lsss", [1, 2, 0, 3]),
    ],
)
def test_k_bounds_the_passing(policy, kinds, order):
    assert [n for n, _ in drained(lined_up(kinds, Choice(policy, 1, 2, k=2).fit()))] == order


@pytest.mark.slow
@pytest.mark.parametrize(("name", "load", "k", "nudge_k", "nudge_m"), VARIANTS)
def test_nudge_k_and_m_by_formula_by_learning_and_by_simulation(name, load, k, nudge_k, nudge_m):
    limits, workload = variants(Queue(distribution(name), load), x1=1), Workload.poisson(name, load)
    assert (limits.best_k, limits.asym_tir_nudge_k, limits.asym_tir_nudge_m) == approx(
        (k, nudge_k, nudge_m), rel=1e-4
    )
    assert Choice("nudge-m", 1).fit(workload.traffic()).parameters.k == approx(k, abs=1)
    for policy, limit in (("nudge-k", nudge_k), ("nudge-m", nudge_m)):
        result = simulate(workload, Choice(policy, 1, k=k), jobs=4_000_000)
        ratio = result.ratio(Target("deadline", result.fcfs("p99.9").value))
        assert 1 - ratio.value == approx(limit, abs=2 * (ratio.high - ratio.value))


@pytest.mark.parametrize(("name", "load", "limit"), [(*row[:2], row[-1]) for row in ASYMPTOTICS])
def test_boosts_formula(name, load, limit):
    assert variants(Queue(distribution(name), load), x1=1).asym_tir_boost == approx(limit, rel=1e-4)


@pytest.mark.slow
def test_boost_learns_theta_and_reaches_its_formula():
    result = simulate(Workload.poisson("exp", 0.8), Choice("boost"), jobs=4_000_000)
    ratio = result.ratio(Target("deadline", result.fcfs("p99.9").value))
    assert result.settings.parameters.gamma == approx(0.2, rel=0.01)
    assert 1 - ratio.value == approx(0.27827, abs=2 * (ratio.high - ratio.value))


def offset(estimate, slots=1):
    policy = Choice("boost", gamma=0.5).fit(Traffic(np.full(100, 3.0), 0.5, slots))
    return RULES["boost"].offset(0, *estimate, policy.parameters)


def test_boosts_offset():
    exact = math.log(1 / (1 - math.exp(-1))) / 0.5
    assert offset(Estimate(2)) == approx(exact)
    assert offset(Estimate(2), slots=4) == approx(exact / 4 + 2 * 3 / 4)
    assert offset(UNKNOWN) == offset(Estimate(3))
    assert offset(Estimate(0)) == offset(Estimate(1e7), slots=4) == 16
    a = np.exp(0.5 * 2 * np.random.default_rng(0).lognormal(-0.045, 0.3, 1_000_000)).mean()
    assert offset(Estimate(2, 0.3)) == approx(math.log(a / (a - 1)) / 0.5, rel=0.005)


def test_an_uncertain_size_near_a_threshold_is_medium():
    classes = [
        NUDGE.place(Estimate(*each)).size_class
        for each in [(0.5, 0.5), (0.9, 0.5), (2.1, 0.1), (3, 0.1)]
    ]
    assert classes == [SizeClass.SMALL, SizeClass.MEDIUM, SizeClass.MEDIUM, SizeClass.LARGE]


@pytest.mark.parametrize("before", ["fcfs", "nudge-m", "boost"])
@pytest.mark.parametrize("after", ["nudge-k", "nudge-m", "boost"])
def test_neither_liars_nor_overload_nor_a_change_of_policy_starve_a_large_job(before, after):
    overload = Traffic(np.random.default_rng(0).exponential(1, 1000), load=3, max_delay=30)
    queue = plain_queue()
    queue.push("large", Choice(before).fit(overload).place(Estimate(1000)), now=0)
    policy = Choice(after).fit(overload)
    for now in range(1, 200):
        queue.push(now, policy.place(Estimate(0)), now)
    assert [item for item, _ in drained(queue)].index("large") <= max(30, policy.parameters.k)
    assert policy.parameters.k < 100


def demoting(sizes, max_delay=math.inf):
    """A queue of jobs that came a second apart, with too little boost to pass each other."""
    choice = Choice("boost", gamma=1, max_boost=0.1, demote_after=10)
    policy, queue = choice.fit(Traffic(np.ones(100), 0.5, max_delay=max_delay)), plain_queue()
    for now, size in enumerate(sizes):
        queue.push(now, policy.place(Estimate(size)), now)
    return queue


@pytest.mark.parametrize(
    ("now", "max_delay", "order"),
    [
        (4, 99, [0, 1, 2, 3]),  # the first can just finish in time
        (4.5, 99, [1, 2, 3, 0]),
        (4.5, 2.5, [1, 2, 0, 3]),  # it goes back only so far, and only once
        (11.5, 99, [3, 0, 1, 2]),
        (99, 99, [0, 1, 2, 3]),
    ],
)
def test_a_job_that_is_too_late_is_demoted_behind_those_that_are_not(now, max_delay, order):
    assert [n for n, _ in drained(demoting([6, 1, 1, 1], max_delay), now)] == order


def test_one_slot_waits_for_only_so_many_demotions():
    assert pop(demoting([1] * 100), now=999) == (DEMOTIONS_AT_ONCE, True)


@pytest.mark.slow
def test_tuned_demotion_means_the_same_to_a_server_with_a_short_queue_timeout():
    workload = Workload.poisson("hyperexp", 0.8)
    tuning = tune(workload, policy="auto", guard=False, target="25s", jobs=100_000)
    served = Choice(**tuning.settings).fit(replace(workload.traffic(), max_delay=30)).parameters
    assert (served.demote_after, served.demote_by) == (25, 500)
    assert any("--queue-timeout" in note for note in tuning.notes)
