"""`--affinity` in the real dispatcher, learning loop and FCFS shadow, on a fake clock."""

import itertools
import random

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.policy.affinity import REMEMBERED
from nudge_scheduler.policy.shares import Share
from tests.support.dispatch import Harness
from tests.support.model_pool import ModelPool, mean_and_p99


def trained(**options):
    pool = ModelPool(**options)
    pool.run(300, 0.4, models=3, size=lambda rng, model: 0.2)
    pool.loads = 0
    pool.started.clear()
    return pool


def test_the_first_burst_is_grouped_before_anything_is_learned():
    pool = ModelPool(cost=0.8)
    for model in "ab" * 12:
        pool.submit(model, 0.24)
    pool.drain()
    assert "".join(ticket.model for ticket in pool.started) == "a" * 12 + "b" * 12


def test_an_arrival_prefers_the_idle_backend_that_has_its_key():
    pool = ModelPool(backends=3)
    for model in "abc" + "ccabbbacca":
        pool.submit(model, 0.1)
        pool.drain()
    assert pool.loads == 3


def test_no_slot_idles_for_affinity():
    pool = ModelPool(backends=2)
    tickets = [pool.submit("a", 1), pool.submit("a", 1)]
    assert all(ticket.backend for ticket in tickets)


def test_one_key_cannot_crowd_a_backend_that_has_many_slots():
    harness = Harness(backends=2, slots=100)
    for number in range(7):
        harness.submit(number, size=2.0, affinity_key="a")
    assert [backend.busy for backend in harness.backends] == [6, 1]  # The reach is five sizes.


def test_a_rare_key_does_not_starve_behind_an_endless_stream():
    pool = trained()
    pool.submit("a", 5)
    rare = pool.submit("b", 0.2)
    for _ in range(1000):
        pool.submit("a", 0.2)
        pool.clock.advance(0.2)
    assert 5 < rare.record.wait < 5 + 1 + pool.learned.reach * 1.1


def test_a_request_is_not_passed_if_that_would_make_it_late():
    pool = trained()
    pool.submit("a", 0.2)
    urgent = pool.submit("b", 0.2, deadline=4.0)
    for _ in range(30):
        pool.submit("a", 0.2)
    pool.drain()
    assert urgent.record.on_time
    assert pool.started.index(urgent) > 3


def test_requests_that_are_late_anyway_are_still_grouped():
    pool = trained()
    for model in "ab" * 50:
        pool.submit(model, 0.2, deadline=3.0)
    pool.drain()
    assert pool.loads <= 5


@pytest.mark.parametrize("rate", [1.5, 2.4, 4.0])
def test_more_deadlines_are_met_than_without_affinity(rate):
    def met(affinity):
        records = ModelPool(3, affinity=affinity).run(1500, rate, deadline=8.0)
        return sum(record.on_time for record in records)

    assert met(True) > met(False)


def test_tenants_with_different_models_keep_their_shares_and_are_still_grouped():
    pool = trained()
    for tenant, weight in (("a", 3.0), ("b", 1.0)):
        for _ in range(1000):
            pool.submit(tenant, 0.2, share=Share(tenant=tenant, weight=weight))
    pool.clock.advance(250)
    assert sum(t.model == "a" for t in pool.started) / len(pool.started) == approx(0.75, abs=0.05)
    assert pool.loads < len(pool.started) / 20


def test_a_warm_key_never_passes_a_higher_priority():
    pool = trained()
    pool.submit("a", 0.2, share=Share(2))
    pool.submit("a", 0.2, share=Share(2))
    pool.submit("b", 0.2, share=Share(0))
    pool.drain()
    assert [ticket.model for ticket in pool.started] == ["a", "b", "a"]


@pytest.mark.parametrize("holds", [1, 2, 4])
@pytest.mark.parametrize("cost", [1.0, 20.0])
def test_the_cost_and_the_number_of_warm_keys_are_learned(cost, holds):
    pool = ModelPool(2, cost, holds)
    pool.run(1000, 1 / (1 + cost))
    assert pool.learned.warm_keys == holds
    assert pool.learned.cost == approx(cost, rel=0.25)


def test_a_varying_cost_is_kept_out_of_the_size_estimates():
    pool = ModelPool(cost=30, jitter=0.2)
    records = pool.run(1500, 0.02, size=lambda rng, model: 0.2)
    assert records[-1].estimate.size == approx(0.2, rel=0.3)


@pytest.mark.parametrize(
    "size",
    [
        lambda rng, model: rng.expovariate(1),
        lambda rng, model: rng.lognormvariate(-1.1, 1.5),
        lambda rng, model: rng.uniform(0.5, 1.5) * (5 if model == "m7" else 0.8),
    ],
    ids=["exponential", "heavy tail", "a rare slow model"],
)
def test_where_a_change_is_free_nothing_moves(size):
    pool = ModelPool(3, cost=0)
    records = pool.run(2000, 2.4, size=size)
    assert not any(record.passed for record in records[300:])


def test_a_change_that_becomes_slow_is_noticed():
    pool = ModelPool(3, cost=0)
    pool.run(1200, 1.5)
    pool.cost = 1
    pool.run(1200, 1.5)
    assert pool.learned.cost == approx(1, rel=0.25)


def test_what_was_learned_survives_a_restart():
    before, after = trained(holds=2), ModelPool()
    after.controller.restore(before.controller.dump(0))
    after.clock.advance(1)
    assert after.learned == before.learned
    assert (after.learned.warm_keys, after.learned.cost) == (2, approx(1, rel=0.1))


@pytest.mark.parametrize(("backends", "holds", "rate"), [(1, 1, 0.45), (3, 1, 1.5), (3, 2, 1.6)])
def test_the_shadow_pays_for_the_changes_of_its_own_order(backends, holds, rate):
    ours, fcfs = (ModelPool(backends, 1, holds, affinity) for affinity in (True, False))
    real, baseline = (mean_and_p99(pool.run(2500, rate)) for pool in (ours, fcfs))
    assert (real < 0.85 * baseline).all()
    assert np.mean(ours.shadow_times) == approx(baseline[0], rel=0.2)


def test_memory_is_bounded_however_many_keys_there_are():
    harness, rng, names = Harness(backends=2), random.Random(0), itertools.count()
    for _ in range(2000):
        for _ in range(rng.randrange(5)):
            harness.submit(name := next(names), affinity_key=f"session {name}")
        harness.finish_all()
    warm = harness.pool.warm
    assert [len(keys) for keys in warm._recent.values()] == [REMEMBERED] * 2
    assert len(warm._backends) == 2
    assert not harness.dispatcher.queue._by_affinity._groups
