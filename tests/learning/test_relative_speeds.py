"""Learning the backends' relative speeds, with estimates that are learned at the same time."""

import math
import random
from collections import Counter

import pytest
from pytest import approx

from nudge_scheduler.learning.relative_speeds import RelativeSpeeds


class IdlePool:
    """Sends each request to the backend that is thought fastest. Equals take turns."""

    def __init__(self, noise, **times):
        self.times, self.speeds = times, RelativeSpeeds()
        self._noise, self._rng, self._turns = noise, random.Random(0), list(times)
        self.log_estimate = 0.0

    def serve(self, count):
        served, speeds = Counter(), self.speeds
        for n in range(count):
            if n % 20 == 0:
                speeds.set_backends(self.times)
            name = min(self._turns, key=speeds.slowness)
            self._turns.append(self._turns.pop(self._turns.index(name)))
            size = self.times[name] * self._rng.lognormvariate(0, self._noise)
            speeds.add(name, size, math.exp(self.log_estimate))
            self.log_estimate += (math.log(size / speeds.slowness(name)) - self.log_estimate) / 20
            served[name] += 1
        return served


@pytest.mark.parametrize("noise", [0.05, 0.5, 1.2])
def test_a_slow_backend_is_avoided_and_kept_out_of_the_estimates(noise):
    pool = IdlePool(noise, fast=0.02, slow=0.3)
    pool.serve(200)
    assert 0 < pool.serve(3000)["slow"] < 3000 * 0.04
    assert math.exp(pool.log_estimate) == approx(0.02, rel=0.5)


@pytest.mark.parametrize("noise", [0.05, 0.5, 1.2])
@pytest.mark.parametrize(("first", "second"), [(0.02, 0.002), (3.0, 0.3)])
def test_a_change_in_which_is_faster_is_noticed(noise, first, second):
    pool = IdlePool(noise, first=0.02, second=0.3)
    pool.serve(1000)
    pool.times.update(first=first, second=second)
    pool.serve(1000)
    assert pool.serve(1000)["second"] > 900


@pytest.mark.parametrize("noise", [0.05, 0.5, 1.2])
def test_equal_backends_get_equal_shares(noise):
    served = IdlePool(noise, a=0.1, b=0.1, c=0.1).serve(6000)
    assert min(served[name] for name in "abc") > 1800


def test_a_departed_backend_is_forgotten():
    pool = IdlePool(0.05, fast=0.02, slow=0.3)
    pool.serve(100)
    assert pool.speeds.slowness("slow") > 3
    pool.speeds.set_backends(["fast", "other"])
    pool.speeds.set_backends(["fast", "slow"])
    assert pool.speeds.slowness("slow") == 1
