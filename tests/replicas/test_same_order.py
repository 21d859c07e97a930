"""The Lua scripts and the Python queue must serve the same requests in the same order."""

import json
import math
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.learning.traffic import Traffic
from nudge_scheduler.policy.affinity import Affinity, RecentKeys
from nudge_scheduler.policy.classes import UNKNOWN, Estimate
from nudge_scheduler.policy.queue import ANY, RESERVED
from nudge_scheduler.policy.ranks import RULES
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share
from nudge_scheduler.replicas.client import RedisClient
from nudge_scheduler.replicas.lease_request import LeaseRequest
from tests.support.literal import plain_queue, shared_queue
from tests.support.redis import replace_redis_clock

SHARES = [Share(1, "a", 2.7), Share(1, "b"), EVERYONE, Share(0, "a"), Share(2)]
# Redis's clock counts microseconds. A limit that fell on one could tie, and be settled by rounding.
OFF_THE_TICK = 3e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reserve", "fair", "keys"),
    [
        (0, False, ""),
        (1, False, ""),
        (0, True, ""),
        (1, True, ""),
        (0, False, "abc"),
        (1, True, "abcde"),
    ],
)
@pytest.mark.parametrize(
    ("name", "demote_after", "deadlines"),
    [
        *((name, math.inf, [math.inf]) for name in RULES),
        ("boost", 0.02, [math.inf]),
        ("boost", 0.1, [math.inf, 0.04, 0.15]),
        ("nudge", math.inf, [math.inf, 0.04, 0.15]),
        ("nudge-m", math.inf, [0.12]),
    ],
)
async def test_redis_and_the_heap_give_the_same_order(
    redis, cleanup, monkeypatch, name, demote_after, deadlines, reserve, fair, keys
):
    """Random arrivals, cancellations and completions, with a change of policy halfway."""
    # On the real clock, two ranks now and then differ by less than Redis can tell apart.
    replace_redis_clock(monkeypatch, "clock = {0, cjson.decode(ARGV[1]).microseconds}")
    for seed in range(8):
        rng, redis_client = random.Random(seed), RedisClient(redis.url, f"queue{seed}")
        cleanup.push_async_callback(redis_client.close)
        serving, large, slots = [], set(), 1 + seed % 3 + reserve
        flow_infos, started = {}, {}
        heap = shared_queue(flow_infos.__getitem__) if fair else plain_queue()
        given = {"k": 3, "gamma": 100, "max_boost": 0.08, "reserve": reserve}
        given |= {"demote_after": demote_after + OFF_THE_TICK, "demote_by": 0.4 + OFF_THE_TICK}
        traffic = Traffic(np.full(100, 0.02), 0.5, slots, max_delay=0.02 + OFF_THE_TICK)
        policies = [
            Choice(each, 0.01, 0.02, 0.08, **given).fit(traffic)
            for each in (name, rng.choice(list(RULES)))
        ]
        affinity = Affinity(0.03 + OFF_THE_TICK, 1 + seed % 2, 0.01)
        policies = [replace(policy, affinity=affinity) for policy in policies]
        microseconds, recent_keys = 10**6, RecentKeys()
        settings = {"settings": {"limits": {"b": slots}, "backends": ["b"], "lease": 60e6}}
        for sequence in range(1, 200):
            microseconds += rng.randrange(100, 4000)
            now = microseconds / 1e6
            delta = {
                "microseconds": microseconds,
                "me": redis_client.me,
                "sequence": sequence,
                "large_slots": slots - reserve,
                "join": [],
                "leave": [],
                **(settings if sequence == 1 else {}),
            }
            roll, request = rng.random(), None
            if roll < 0.35 and serving:
                delta["leave"] = [
                    {"id": serving.pop(rng.randrange(len(serving))), "outcome": "ok 200"}
                ]
            elif roll < 0.42 and heap:
                heap.remove(leaver := rng.choice(list(heap)))
                delta["leave"] = [{"id": leaver, "outcome": "cancelled 0"}]
            else:
                estimate = rng.choice(
                    [UNKNOWN, *(Estimate(size) for size in (0.001, 0.005, 0.015, 0.03, 0.05, 0.1))]
                )
                ticket = SimpleNamespace(
                    record=RequestRecord(Features("", ""), Prediction(estimate)),
                    entry=SimpleNamespace(
                        ordering_keys=(rng.randrange(-9, 9), rng.randrange(10, 30)),
                        pass_size=None,
                    ),
                    job_id=None,
                    backend=None,
                )
                deadline = rng.choice(deadlines) + OFF_THE_TICK
                key = rng.choice(["", *(16 * letter for letter in keys)])
                placement = policies[sequence > 100].place(estimate, deadline, affinity_key=key)
                request = LeaseRequest(ticket, placement)
                share = rng.choice(SHARES[: 1 if not flow_infos else None]) if fair else EVERYONE
                ticket.job_id = fair and rng.random() < 0.3 and request.id
                cost = placement.size if keys else rng.uniform(0.0001, 0.002)
                flow_infos[request.id] = FlowInfo(
                    share.for_jobs() if ticket.job_id else share, cost, bool(ticket.job_id)
                )
                delta["join"] = [request.arrival(0, flow_infos[request.id])]
            reply = json.loads(await redis_client.run("advance", json.dumps(delta)))
            if sequence % 10 == 0:  # the same call again changes nothing
                assert (
                    json.loads(await redis_client.run("advance", json.dumps(delta)))["state"]
                    == "unsure"
                )
            for leaver in delta["leave"] if fair else ():
                heap.settle(leaver["id"], now - started.get(leaver["id"], now))
            if request:
                heap.push(request.id, request.placement, now, ticket.entry.ordering_keys)
                large |= {request.id} if request.placement.reserve_delay else set()
            expected = []
            while len(serving) < slots:
                reserved = RESERVED if len(large.intersection(serving)) >= slots - reserve else ANY
                if not (entry := heap.front(now, reserved)):
                    break
                warm = recent_keys[: affinity.warm_keys]
                if entry.affinity_key not in ("", *warm):
                    entry = heap.substitute(entry, warm, now, reserved)
                recency = f":{recent_keys.use(entry.affinity_key)}" if entry.affinity_key else ""
                expected.append(f"{entry.item} {heap.pick(entry):d}{recency} b")
                heap.remove(entry.item)
                serving.append(entry.item)
                started[entry.item] = now
            assert list(reply["grants"]) == expected
