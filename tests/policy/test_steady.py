import math
import random

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.learning.comparison import Pair
from nudge_scheduler.learning.controller import Aim, Steering
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.queue import Line
from nudge_scheduler.policy.ranks import RULES
from tests.policy.test_nudge import drained

SIZES = np.random.default_rng(0).exponential(1, 2000)


@pytest.mark.parametrize("seed", range(10))
def test_no_refit_and_no_drift_reorders_twins(seed):
    rng, line = random.Random(seed), Line()
    for number in range(300):
        kind, x1 = rng.randrange(3), rng.uniform(0.5, 5)
        policy = Choice(rng.choice(list(RULES)), x1, k=5, gamma=10 ** rng.uniform(-2, 1)).fit()
        estimate = Estimate((1 + kind) * rng.uniform(0.3, 3))
        line.push((kind, number), policy.place(estimate), number, kin=(kind,))
    order = [item for item, _ in drained(line)]
    assert order != sorted(order, key=lambda item: item[1])
    for kind in range(3):
        twins = [number for each, number in order if each == kind]
        assert twins == sorted(twins)


def test_a_bolder_gamma_lets_no_usual_request_pass_another():
    line, usual = Line(), Estimate(SIZES.mean())
    for now, gamma in enumerate([10, 1, 0.1, 0.01]):
        line.push(now, Choice("boost", gamma=gamma).fit(Traffic(SIZES, 0.8)).place(usual), now)
    assert [item for item, _ in drained(line)] == [0, 1, 2, 3]


def test_gamma_is_sane_near_and_over_load_one_and_does_not_follow_noise():
    steering = Steering(Choice("boost"), Aim())
    gammas = {
        steering.refit(Traffic(SIZES, load)).parameters.gamma for load in (0.97, 0.84, 0.999, 3)
    }
    assert list(gammas) == [approx(0.15, rel=0.15)]
    assert steering.refit(Traffic(SIZES, 0.5)).parameters.gamma == approx(0.5, rel=0.15)


def test_one_rush_is_no_evidence_of_harm_and_a_fall_is_not_for_ever():
    steering, fcfs = Steering(Choice("boost"), Aim()), np.random.default_rng(0).exponential(1, 5000)
    bold = steering.refit(Traffic(SIZES, 0.8)).parameters.gamma
    assert not steering.judge(Pair.of(fcfs + 5 * (np.arange(5000) < 200), fcfs))
    assert steering.judge(Pair.of(1.3 * fcfs, fcfs))
    assert steering.refit(Traffic(SIZES, 0.8)).parameters.gamma > 2 * bold
    assert not steering.pairs_wanted(5000)  # they waited under the policy that fell
    assert steering.pairs_wanted(20_000)
    assert steering.judge(Pair.of(fcfs, fcfs))
    assert steering.refit(Traffic(SIZES, 0.8)).parameters.gamma == bold
    assert steering.explain() is None


def test_a_reserved_slot_goes_to_the_small_or_to_one_that_has_been_held_long_enough():
    policy = Choice("fcfs", x1=1, reserve=1).fit(Traffic(SIZES, 0.8, slots=2, patience=30))
    line = Line()
    for name, size in (("large", 5), ("unknown", math.nan)):
        line.push(name, policy.place(Estimate(size)), now=0)
    assert line.pop(1, reserved=True) == ("unknown", True)
    assert line.pop(29, reserved=True) is None
    assert line.held_until == 30
    assert line.pop(30, reserved=True) == ("large", False)
