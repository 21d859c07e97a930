import gc
import heapq
import math
import random
from collections import Counter

import pytest
from pytest import approx

from nudge_scheduler.control.simulated import at_full_speed, record_of
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.fair_queue import IDLE_KEPT
from nudge_scheduler.policy.ranks import RULES, Policy
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share
from tests.support.literal import pop, shared_queue


def ends_of(jobs, slots=1, policy=Policy(), fair=True):  # noqa: B008
    """Each job is an arrival, a size, an estimate and a share."""
    ends, queue = {}, at_full_speed(slots)
    queue.dispatcher.set_policy(policy)
    for number, (now, size, estimate, share) in enumerate(jobs):
        queue.clock.advance_to(now)
        record = record_of(Prediction(Estimate(estimate)))
        record.share = share if fair else EVERYONE
        queue.submit(
            record, size, lambda _, number=number: ends.update({number: queue.clock.now()})
        )
    queue.clock.run_out()
    return ends


def traffic(rng, shares, slots):
    now = 0
    for _ in range(400):
        now, size = now + rng.expovariate(slots), rng.expovariate(1)
        yield now, size, size, rng.choice(shares)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("seed", range(4))
def test_with_one_tenant_and_one_priority_the_schedule_is_what_it_was(name, seed):
    rng, slots, policy = random.Random(seed), 1 + seed, Choice(name, 1, k=3, gamma=0.2).fit()
    if seed % 2:
        policy = Policy(name, policy.parameters._replace(deadline=6, reserve=1, all_slots=slots))
    jobs = list(traffic(rng, [rng.choice([EVERYONE, Share(2, "a", 3)])], slots))
    assert ends_of(jobs, slots, policy) == ends_of(jobs, slots, policy, fair=False)


@pytest.mark.parametrize("seed", range(10))
def test_no_slot_idles_for_fairness(seed):
    rng, slots = random.Random(seed), 1 + seed % 3
    shares = [Share(rng.randrange(3), str(n), rng.uniform(0.1, 9)) for n in range(6)]
    jobs = list(traffic(rng, shares, slots))
    ends, free_at = ends_of(jobs, slots), [0.0] * slots
    waiting = set(range(len(jobs)))
    for number in sorted(ends, key=lambda n: ends[n] - jobs[n][1]):
        assert ends[number] - jobs[number][1] == approx(max(free_at[0], jobs[min(waiting)][0]))
        heapq.heapreplace(free_at, ends[number])
        waiting.remove(number)


@pytest.mark.slow
@pytest.mark.parametrize("lie", [1, 0, 1000, math.nan])
@pytest.mark.parametrize("seed", range(6))
def test_two_backlogged_tenants_stay_within_the_bound_whatever_one_claims(seed, lie):
    rng, slots = random.Random(seed), 1 + seed % 3
    liar, honest = Share(tenant="a", weight=rng.choice([0.5, 1, 4])), Share(tenant="b")
    sizes = [rng.uniform(0.1, 2) for _ in range(1200)]
    jobs = [(0, s, s * lie, liar) if n % 2 else (0, s, s, honest) for n, s in enumerate(sizes)]
    ends, had, count = ends_of(jobs, slots), Counter(), Counter()
    bound = slots * 2 * (1 / liar.weight + 1)
    for number in ends:
        _, size, _, share = jobs[number]
        had[share] += size / share.weight
        count[share] += 1
        if max(count.values()) > 500:
            break
        assert had[liar] - had[honest] <= bound
        assert had[honest] - had[liar] <= bound or lie != 1


def test_idleness_earns_no_credit():
    busy, rested = Share(tenant="busy"), Share(tenant="rested")
    jobs = [(0, 1, 1, rested)] + [(0, 1, 1, busy)] * 200 + [(100.5, 1, 1, rested)] * 50
    served = [jobs[number][3] for number in ends_of(jobs)][101:121]
    assert served.count(busy) == approx(10, abs=1)


def test_each_priority_gets_ten_times_the_next():
    jobs = [(0, 1, 1, Share(n % 3)) for n in range(3600)]
    served = Counter(jobs[number][3].priority for number in list(ends_of(jobs))[:1110])
    assert [served[priority] for priority in range(3)] == approx([1000, 100, 10], abs=2)


def test_nudge_holds_within_a_tenant_whoever_comes_between():
    a, b = Share(tenant="a"), Share(tenant="b")
    jobs = [(0, 1, 1, b), (0, 5, 5, a), (0, 1, 1, b), (0, 0.1, 0.1, a)]
    assert [n for n in ends_of(jobs, policy=Choice("nudge", 2).fit()) if n % 2] == [3, 1]


@pytest.mark.slow
def test_memory_is_bounded_however_many_names_come():
    queue = shared_queue(lambda n: FlowInfo(Share(tenant=str(n)), 1.0))
    placement = Policy().place(Estimate(1))
    for number in range(3 * IDLE_KEPT):
        queue.push(number, placement, 0)
        queue.settle(pop(queue, 0)[0], 1)
    assert len(queue._idle) == IDLE_KEPT
    assert not (queue._busy or queue._running or queue._clients)
    assert len(queue._priorities[1].tenants._heap) < 20


@pytest.mark.parametrize("seed", range(5))
def test_counting_in_at_an_empty_queue_leaves_the_same_debts_as_joining_it(seed):
    def order(shortcut):
        rng, started = random.Random(seed), []
        shares = [Share(rng.randrange(3), str(n), rng.uniform(0.5, 4)) for n in range(5)]
        flow_infos = [FlowInfo(rng.choice(shares), rng.uniform(0.1, 2)) for _ in range(600)]
        queue, placement = (
            shared_queue(flow_infos.__getitem__),
            Policy().place(Estimate(1)),
        )
        for item in range(600):
            if shortcut and item % 30 < 20:
                queue.count_arrival(item, placement, item)
                started.append(item)
                queue.settle(item, rng.expovariate(1))
            else:
                queue.push(item, placement, item)
            while queue and not 20 <= item % 30 < 29:
                started.append(pop(queue, item)[0])
                queue.settle(started[-1], rng.expovariate(1))
        return started

    assert order(True) == order(False) != list(range(600))


@pytest.mark.slow
def test_a_forgotten_tenant_is_freed_without_the_garbage_collector():
    queue = shared_queue(lambda tenant: FlowInfo(Share(tenant=str(tenant)), 1.0))
    placement = Policy().place(Estimate(1.0))
    gc.collect()
    gc.disable()
    try:
        for tenant in range(IDLE_KEPT + 500):
            queue.push(tenant, placement, 0.0)
            pop(queue, 0.0)
            if tenant % 2:  # the others are forgotten while their requests still run
                queue.settle(tenant, 1.0)
        for tenant in range(0, IDLE_KEPT + 500, 2):
            queue.settle(tenant, 1.0)
        assert gc.collect() == 0
    finally:
        gc.enable()
