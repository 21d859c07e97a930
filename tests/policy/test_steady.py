import math
import random

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import GUARDED
from nudge_scheduler.learning.traffic import History, Traffic
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.queue import RESERVED
from nudge_scheduler.policy.ranks import RULES
from tests.policy.test_nudge import drained
from tests.support.literal import plain_queue, pop

SIZES = np.random.default_rng(0).exponential(1, 2000)


@pytest.mark.parametrize("seed", range(10))
def test_requests_with_one_ordering_key_keep_their_order_across_refits(seed):
    rng, queue = random.Random(seed), plain_queue()
    for number in range(300):
        kind, x1 = rng.randrange(3), rng.uniform(0.5, 5)
        policy = Choice(rng.choice(list(RULES)), x1, k=5, gamma=10 ** rng.uniform(-2, 1)).fit()
        estimate = Estimate((1 + kind) * rng.uniform(0.3, 3))
        queue.push((kind, number), policy.place(estimate), number, ordering_keys=(kind,))
    order = [item for item, _ in drained(queue)]
    assert order != sorted(order, key=lambda item: item[1])
    for kind in range(3):
        twins = [number for each, number in order if each == kind]
        assert twins == sorted(twins)


def test_a_lower_gamma_lets_no_usual_request_pass_another():
    queue, usual = plain_queue(), Estimate(SIZES.mean())
    for now, gamma in enumerate([10, 1, 0.1, 0.01]):
        queue.push(now, Choice("boost", gamma=gamma).fit(Traffic(SIZES, 0.8)).place(usual), now)
    assert [item for item, _ in drained(queue)] == [0, 1, 2, 3]


def test_gamma_is_sane_near_and_over_load_one_and_does_not_follow_noise():
    controller = Controller(Choice("boost"), Objective())
    gammas = {
        controller.refit(Traffic(SIZES, load)).parameters.gamma for load in (0.97, 0.84, 0.999, 3)
    }
    assert list(gammas) == [approx(0.15, rel=0.15)]
    assert controller.refit(Traffic(SIZES, 0.5)).parameters.gamma == approx(0.5, rel=0.15)


def test_idle_time_lowers_the_average_load_but_not_the_load_that_is_fitted_for():
    history, restored = History(), History()
    for number in range(2000):  # Each rush lasts 500 s, and one starts every 2000 s.
        history.arrived(now := number // 400 * 2000 + number % 400 * 1.25)
        history.served(now, 1.0, Estimate(1.0))
    saved = history.dump(10_000)
    restored.restore(saved)
    for each in (history, restored):
        assert each.traffic(10_000, 1, math.inf).load == approx(0.2)
        assert each.traffic(10_000, 1, math.inf).steady_load == approx(0.8)


def test_one_rush_is_not_a_regression_and_a_fallback_is_temporary():
    controller = Controller(Choice("boost"), Objective())
    fcfs = np.random.default_rng(0).exponential(1, 5000)

    def steps_after(*batches):
        for ours in batches:
            for pair in zip(ours, fcfs, strict=True):
                controller.recent.add(*pair)
        return controller.guard.check(GUARDED)

    bold = controller.refit(Traffic(SIZES, 0.8)).parameters.gamma
    assert not steps_after(fcfs + 5 * (np.arange(5000) < 200))
    assert steps_after(1.3 * fcfs, 1.3 * fcfs)
    assert controller.refit(Traffic(SIZES, 0.8)).parameters.gamma > 2 * bold
    assert not steps_after(1.3 * fcfs, 1.3 * fcfs)  # These waited under the policy that fell.
    assert steps_after(fcfs, fcfs, fcfs)
    assert controller.refit(Traffic(SIZES, 0.8)).parameters.gamma == bold
    assert controller.explain() is None


def test_a_reserved_slot_goes_to_the_small_or_to_one_that_has_been_delayed_long_enough():
    policy = Choice("fcfs", x1=1, reserve=1).fit(Traffic(SIZES, 0.8, slots=2, max_delay=30))
    queue = plain_queue()
    for name, size in (("large", 5), ("unknown", math.nan)):
        queue.push(name, policy.place(Estimate(size)), now=0)
    assert pop(queue, 1, RESERVED) == ("unknown", True)
    assert pop(queue, 29, RESERVED) is None
    assert queue.deferred_until == 30
    assert pop(queue, 30, RESERVED) == ("large", False)
