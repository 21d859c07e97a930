"""The order that /v1/requests shows is the order in which the queue really serves."""

import heapq
import math
import random

import pytest

from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.heaps import ascending
from nudge_scheduler.policy.ranks import RULES
from nudge_scheduler.policy.shares import FlowInfo, Share
from tests.support.literal import pop

NOW = 30.0


def filled(name, seed, shared, jobs=0.0):
    rng, policy, infos = random.Random(seed), Choice(name, 1, k=3, gamma=0.5).fit(), {}
    queue = FairQueue(infos.__getitem__)
    if shared:
        queue.start_sharing()
    for number in range(150):
        size, now, tenant = rng.expovariate(1), number / 5, rng.randrange(4)
        share = Share(rng.choice((0, 1, 1, 1, 2)), str(tenant), 1 + tenant)
        is_job = rng.random() < jobs
        infos[number] = FlowInfo(share.for_jobs() if is_job else share, size, is_job)
        deadline = rng.choice((math.inf, rng.uniform(2, 60)))
        queue.push(number, policy.place(Estimate(size), deadline), now)
        if rng.random() < 0.1:
            queue.remove(rng.choice(list(queue)))
        elif rng.random() < 0.1:
            entry = queue.front(now)
            queue.pick(entry)
            queue.remove(entry.item)
            queue.requeue(entry)
    return queue


def served(queue):
    return [pop(queue, NOW)[0] for _ in range(len(queue))]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_it_foretells_the_order_and_does_not_change_it(name, shared):
    for seed in range(10):
        queue, untouched = filled(name, seed, shared), served(filled(name, seed, shared))
        assert queue.upcoming(NOW, 1000) == untouched
        assert queue.upcoming(NOW, 7) == untouched[:7]
        assert served(queue) == untouched


def test_among_jobs_it_names_the_next_and_leaves_nobody_out():
    for seed in range(30):
        queue = filled("nudge", seed, shared=True, jobs=0.5)
        upcoming, order = queue.upcoming(NOW, 1000), served(queue)
        assert (upcoming[0], sorted(upcoming)) == (order[0], sorted(order))


@pytest.mark.parametrize("length", [0, 1, 30, 2000])
def test_a_heap_is_read_in_order_to_its_end(length):
    rng = random.Random(length)
    heapq.heapify(heap := [(rng.randrange(1000),) for _ in range(length)])
    assert list(ascending(heap)) == sorted(heap)
