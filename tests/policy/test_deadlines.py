import math
import os
import random

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Choice, Workload, read_trace, simulate, tune
from nudge_scheduler.learning.client_timeouts import ClientTimeouts, TimeoutEstimator
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.machine import SlotPlan
from nudge_scheduler.policy.queue import OVERDUE_EVERY
from nudge_scheduler.policy.ranks import RULES, Parameters, Policy
from tests.policy.test_nudge import drained
from tests.support.literal import plain_queue, pop


def order(jobs, now=0, policy=Policy()):  # noqa: B008
    """Each job is a size and a deadline, and may have a spread. All came at time 0."""
    queue = plain_queue()
    for number, (size, deadline, *spread) in enumerate(jobs):
        queue.push(number, policy.place(Estimate(size, *spread), deadline), 0)
    return [number for number, _ in drained(queue, now)]


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("seed", range(3))
def test_with_nobody_at_risk_the_order_is_the_policys_own(name, seed):
    rng, policy = random.Random(seed), Choice(name, 1, k=3, gamma=0.5).fit()
    sizes = [rng.expovariate(1) for _ in range(50)]
    with_deadlines = [(size, rng.uniform(200, 900)) for size in sizes]
    assert order(with_deadlines, 5, policy) == order([(s, math.inf) for s in sizes], 5, policy)


def test_a_request_that_cannot_meet_its_deadline_is_demoted():
    assert order([(1, 3), (1, 9), (1, math.inf)], now=2.5) == [1, 2, 0]


def test_the_spread_of_a_size_counts():
    assert order([(2, 3, 0.0), (1, 9)], now=0.5) == [0, 1]
    assert order([(2, 3, 0.7), (1, 9)], now=0.5) == [1, 0]


def test_a_fresh_request_is_on_time_however_uncertain_its_size():
    policy = Policy(parameters=Parameters(all_slots=4, mean_size=1, cautious_size=10))
    queue = plain_queue()
    for name, arrived in (("old", 0), ("fresh", 4)):
        queue.push(name, policy.place(Estimate(math.nan), 5), arrived)
    assert pop(queue, 4.25)[0] == "fresh"


def test_a_deadline_allows_for_the_slowdown_from_sharing_cores():
    shared = Policy(slot_plan=SlotPlan({}, slowdown=2))
    assert order([(1, 3), (1, 9)], now=1.5) == [0, 1]
    assert order([(1, 3), (1, 9)], now=1.5, policy=shared) == [1, 0]


def test_the_fewest_and_largest_are_demoted():
    assert order([(2, 10), (7, 10), (1, 10), (2, 10), (2, 10)]) == [0, 2, 3, 4, 1]


@pytest.mark.parametrize("seed", range(20))
def test_a_short_deadline_buys_no_way_past_the_queue(seed):
    rng = random.Random(seed)
    others = [(rng.expovariate(1), rng.choice([20, math.inf])) for _ in range(30)]
    honest = order([*others, (0.1, 20)]).index(30)
    assert all(order([*others, (0.1, stated)]).index(30) >= honest for stated in (0.01, 1, 5, 15))


def test_late_requests_are_served_even_if_the_queue_never_empties():
    queue, policy = plain_queue(), Policy(parameters=Parameters(max_delay=30))
    queue.push("late", policy.place(Estimate(9), 2), 0)
    for now in range(1, 100):
        queue.push(now, policy.place(Estimate(1), 2), now)
        if pop(queue, now)[0] == "late":
            break
    assert now == 30 + OVERDUE_EVERY - 1


def learned_from(waits, timeouts):
    seen = TimeoutEstimator()
    for wait, timeout in zip(waits, timeouts, strict=True):
        seen.add(min(wait, timeout), disconnected=timeout < wait)
    seen.update()
    return seen


@pytest.mark.parametrize("seed", range(10))
def test_a_timeout_is_learned_and_a_few_closed_tabs_are_not(seed):
    rng = np.random.default_rng(seed)
    waits = rng.exponential(1, 2000)
    assert learned_from(waits, rng.normal(3, 0.01, 2000)).timeout == approx(3, rel=0.02)
    assert learned_from(waits[:100], np.full(100, 3)).timeout == math.inf  # too few yet
    tabs = np.where(rng.random(2000) < 0.1, rng.exponential(1, 2000), math.inf)
    assert learned_from(waits, tabs).timeout == math.inf


def test_a_learned_timeout_stands_until_clients_outwait_it():
    seen = learned_from([5] * 50, [1] * 50)
    for waited, timeout in ((0.5, 1), (4, math.inf)):
        for _ in range(2000):
            seen.add(waited, disconnected=False)
        seen.update()
        assert seen.timeout == timeout


def after_disconnects(route="GET /complete", count=30):
    timeouts = ClientTimeouts()
    for _ in range(count):
        timeouts.add(route, 1.0, True, now=100.0)
    assert timeouts.update(100.0)
    return timeouts


def test_a_learned_deadline_applies_only_to_the_route_that_gave_the_evidence():
    policy = Policy(learned_deadlines=after_disconnects().learned)
    assert policy.deadline_for("GET /complete") == (1.0, True)
    assert policy.deadline_for("GET /complete", stated=0.5) == (0.5, True)
    assert policy.deadline_for("GET /chat") == (math.inf, True)


def test_a_learned_deadline_stops_rejecting_when_nobody_has_disconnected_for_a_while():
    timeouts = after_disconnects()
    assert not timeouts.update(109.0)
    assert timeouts.update(111.0)
    policy = Policy(learned_deadlines=timeouts.learned)
    assert policy.deadline_for("GET /complete") == (1.0, False)
    assert policy.deadline_for("GET /complete", stated=5.0) == (5.0, True)
    timeouts.add("GET /complete", 1.0, True, now=112.0)
    timeouts.update(112.0)
    assert timeouts.learned["GET /complete"].confirmed


def test_patient_clients_outweigh_any_number_of_earlier_disconnects():
    timeouts = after_disconnects(count=1500)
    for _ in range(15):
        timeouts.add("GET /complete", 2.0, False, now=101.0)
    assert timeouts.update(101.0)
    assert timeouts.learned == {}


def test_only_so_many_routes_are_remembered():
    timeouts = ClientTimeouts()
    for number in range(600):
        for _ in range(30):
            timeouts.add(f"GET /{number}", 1.0, True, now=0.0)
    timeouts.update(0.0)
    assert len(timeouts.learned) == 256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "slots", "deadline", "most"),
    [("conv", 1, 58, 0.28), ("conv", 4, 18, 0.45), ("code", 4, 149, 0.25)],
)
def test_misses_on_real_traffic_knowing_only_the_prompt(name, slots, deadline, most):
    if not (folder := os.environ.get("AZURE_TRACES")):
        pytest.skip("set AZURE_TRACES to the folder with the Azure LLM traces")
    trace = read_trace(
        f"{folder}/AzureLLMInferenceTrace_{name}.csv",
        size_columns=["ContextTokens:0.0002", "GeneratedTokens:0.02"],
        feature_columns=["ContextTokens"],
    )
    workload = Workload.replay(trace, 0.8, slots)
    misses = simulate(workload, Choice(deadline=deadline), estimates="learned").misses
    assert misses["fcfs"] == approx(0.1, abs=0.005)
    assert misses["policy"] <= most * misses["fcfs"]


@pytest.mark.slow
def test_auto_does_not_collapse_at_twice_the_capacity():
    workload = Workload.poisson("hyperexp", 2, 4)
    tuning = tune(workload, policy="auto", patience=15, noise=0.3, jobs=10_000)
    assert tuning.settings == {"policy": "auto", "deadline": "auto"}
    assert tuning.misses["fcfs"] > 0.75
    assert tuning.misses["policy"] < 0.15


def test_with_no_deadline_fcfs_misses_just_what_fcfs_does():
    misses = simulate(Workload.poisson("exp", 1.5, 2), Choice("fcfs"), patience=6, jobs=5000).misses
    assert misses["policy"] == misses["fcfs"] > 0.3
