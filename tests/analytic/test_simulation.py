import asyncio
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Choice, Queue, Thresholds, Workload, simulate
from nudge_scheduler.analytic.analysis import computed_point
from nudge_scheduler.analytic.families import PAPER, lognormal
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.control.advice.what_if import replay
from nudge_scheduler.learning.target import HEADLINE, Target
from nudge_scheduler.policy.ranks import RULES
from tests.support.literal import OurQueue, schedule

# Some 200 comparisons are made below, so each gets a 99.99% interval, not a 95% one.
WIDEN = 4.9 / 2.093


def covers(interval, value):
    return abs(interval.value - value) <= WIDEN * (interval.high - interval.value)


@pytest.mark.slow
@pytest.mark.parametrize("thresholds", [Thresholds(1, 1), Thresholds(0.5, 1.2, 1.8)])
@pytest.mark.parametrize("family", [*PAPER, lognormal])
def test_inversion_and_simulation_agree(family, thresholds):
    queue = Queue(family(), 0.7)
    result = simulate(Workload.poisson(family(), 0.7), Choice("nudge", *thresholds), jobs=3_000_000)
    for t in (1, 3, 10):
        point, late = computed_point(queue, thresholds, t), Target("deadline", t)
        assert covers(result.fcfs(late), point.fcfs)
        assert covers(result.policy(late), point.nudge)
        assert covers(result.ratio(late), 1 - point.tir)
    fcfs, nudge = queue.means(thresholds)
    assert covers(result.ratio("mean"), nudge / fcfs)


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize(
    "choice", [*(Choice(name, 0.7, 1, 6) for name in RULES), Choice("boost", demote_after=5)]
)
def test_the_simulator_keeps_the_servers_order_across_pieces(choice, slots):
    workload = Workload.poisson("hyperexp", 0.9, slots)
    arrivals, sizes = workload.jobs(3000, seed=2)
    policy = choice.fit(workload.traffic())
    starts = schedule(OurQueue(policy), arrivals.tolist(), sizes.tolist(), slots)
    run, responses = Run(policy, slots, 3000), np.full(3000, np.nan)
    for part in np.array_split(np.arange(3000), 40):
        numbers, times = run.feed(
            Jobs(arrivals[part], sizes[part], sizes[part], np.zeros(len(part)))
        )
        responses[numbers.astype(int)] = times
    assert responses == approx([starts[n] - arrivals[n] + sizes[n] for n in range(3000)])


def test_figures_are_those_of_the_jobs_themselves():
    workload = Workload.poisson("exp:mean=5ms", 0.8)
    arrivals, sizes = workload.jobs(200_000, seed=0)
    _, responses = Run(Choice("fcfs").fit(), 1, 200_000).feed(Jobs(arrivals, sizes, sizes, sizes))
    result = simulate(workload, Choice("fcfs"), jobs=200_000)
    exact = [responses.mean(), *np.quantile(responses, [0.5, 0.99, 0.999])]
    assert [result.fcfs(target).value for target in HEADLINE.values()] == approx(exact, rel=1e-3)
    assert result.ratio("p99") == (1, 1, 1)


@pytest.mark.slow
def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    workload = Workload.poisson("exp", 0.5)
    results = [simulate(workload, Choice("fcfs"), jobs=50_000, seed=seed) for seed in range(100)]
    intervals = [result.fcfs("p99") for result in results]
    assert 88 <= sum(low <= 2 * math.log(100) <= high for _, low, high in intervals) <= 99


def test_bad_estimates_cost_gain_and_leave_fcfs_alone():
    workload, choice = Workload.poisson("hyperexp", 0.8), Choice("nudge", 1)
    exact, noisy = (simulate(workload, choice, jobs=300_000, noise=noise) for noise in (0, 2))
    assert exact.fcfs("mean") == noisy.fcfs("mean")
    assert exact.ratio("mean").high < noisy.ratio("mean").low


@pytest.mark.slow
@pytest.mark.parametrize("max_delay", [math.inf, 3000])
@pytest.mark.parametrize("name", RULES)
def test_the_quick_simulator_holds_a_reserve_as_the_servers_queue_does(name, max_delay):
    # Times are in thousands of seconds, so that the server's timers of 1 ms count for nothing.
    workload = Workload.poisson("hyperexp:mean=1000", 0.8, 4)
    arrivals, sizes = workload.jobs(3000, seed=2)
    choice = Choice(name, 700, 1000, reserve=2, demote_after=8000)
    policy = choice.fit(replace(workload.traffic(), max_delay=max_delay))
    jobs, responses = Jobs(arrivals, sizes, sizes, 0 * sizes), np.empty(3000)
    expected = asyncio.run(replay(np.column_stack(jobs), 4, policy))
    run = Run(policy, 4, 3000)
    for part in np.array_split(np.arange(3000), 40):
        numbers, times = run.feed(Jobs(*(column[part] for column in jobs)))
        responses[numbers.astype(int)] = times
    assert responses == approx(expected)
