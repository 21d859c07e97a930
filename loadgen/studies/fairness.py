"""The studies of fair shares, and of what a dispatch costs."""

import asyncio
import math
import random
import statistics
import time
from dataclasses import replace

import numpy as np

from loadgen.bench.rig import Proxy, rig
from loadgen.markdown import print_headings, print_row
from loadgen.mixes import azure
from loadgen.studies.deadlines import Traces
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.analytic import Choice, Workload, simulate
from nudge_scheduler.clock import LoopClock
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import OK, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.middleware.embedded import Permit
from nudge_scheduler.open_files import raise_open_file_limit
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.units import format_duration

_FLOOD_COUNT, _FLOOD_SIZE, _LIGHT_SIZE = 1000, 0.03, 0.01


def fairness(folder: Traces) -> None:
    """What fair shares gain and cost, with 4,000 users drawn by Zipf's law for the requests."""
    print_headings("trace", "slots", "p90 of users' worst", "p50", "p99")
    shares = 1 / np.arange(1, 4001)
    for name in ("conv", "code"):
        trace = azure(folder, name)
        users = np.random.default_rng(0).choice(4000, len(trace.sizes), p=shares / shares.sum())
        for slots in (1, 4):
            workload = Workload.replay(replace(trace, tenants=list(map(str, users))), 0.8, slots)
            result = simulate(workload, Choice(), estimates="learned")
            assert result.tenants
            worst = result.tenants["policy"] / result.tenants["fcfs"]
            ratios = worst, result.ratio("p50").value, result.ratio("p99").value
            print_row(name, slots, ratios=ratios)


def flood() -> None:
    """Live, on one slot: a light tenant's p99, alone and beside 1,000 requests of 30 ms."""
    raise_open_file_limit()
    print_headings("replicas", "alone", "beside the flood", "more, in the flood's requests")
    for count in (1, 3):
        with rig() as processes:
            backend, flags = processes.backend(), ["--tenant=header:Authorization"]
            flags += [f"--store={processes.redis().url}"] * (count > 1)
            replicas = [processes.nudge(backend, 1, *flags) for _ in range(count)]
            alone, beside = (loop.run(_light_p99(replicas, size)) for size in (0, _FLOOD_COUNT))
        more = f"{(beside - alone) / _FLOOD_SIZE:.1f}"
        print_row(count, format_duration(alone), format_duration(beside), more)


async def _light_p99(replicas: list[Proxy], flood_count: int) -> float:
    light = [Request(1 + n * 0.11, _LIGHT_SIZE, None) for n in range(250)]
    runs = [send_traffic(ProxyTarget(replicas[-1].url, "light"), light)]
    for replica in replicas:
        requests = [Request(0, _FLOOD_SIZE, None) for _ in range(flood_count // len(replicas))]
        runs.append(send_traffic(ProxyTarget(replica.url, "flood"), requests))
    await asyncio.gather(*runs)
    return float(np.quantile([r.latency if r.ok else math.inf for r in light], 0.99))


def dispatch() -> None:
    """The dispatcher alone, with no HTTP: one request ends, one starts, and one arrives."""
    print_headings("", "each", "beside", "ratio")
    for label, *sides in (
        ("100,000 with deadlines waiting, to 1,000", (100_000, 0), (1000, 0)),
        ("10,000 tenants waiting, to one with as many", (10_000, 10_000), (10_000, 1)),
        ("200 backends, all busy, to one", (1000, 1, 200), (1000, 1)),
        ("200 backends, half of them idle, to one", (100, 1, 200), (1, 1)),
        (
            "200 backends and 10,000 keys, to one of each",
            (10_000, 1, 200, 10_000),
            (10_000, 1, 1, 1),
        ),
        ("the same, with half of the backends idle", (100, 1, 200, 10_000), (1, 1, 1, 1)),
    ):
        repeats = [[loop.run(_cost(*side)) for side in sides] for _ in range(5)]
        ours, other = map(statistics.median, zip(*repeats, strict=True))
        print_row(label, f"{ours * 1e6:.1f} µs", f"{other * 1e6:.1f} µs", f"{ours / other:.2f}")


async def _cost(
    waiting: int, tenants: int, backends: int = 1, keys: int = 0, repeats: int = 20_000
) -> float:
    clock, pool, rng = LoopClock(), Pool(lambda slots: None), random.Random(0)
    pool.set_backends([Backend(str(number), slots=1) for number in range(backends)])
    reports = Reports(clock, lambda outcome: None, [], [])
    dispatcher = Dispatcher(pool, reports, clock, LocalAllocator)
    dispatcher.limits = QueueLimits(max_queue=10**9, queue_timeout=3600)

    def arrive(share: Share | None) -> None:
        record = RequestRecord(Features("GET", "/"), Prediction(Estimate(rng.expovariate(1), 0.3)))
        if keys:
            record.affinity_key = f"{rng.randrange(keys):016x}"
        if share:
            record.share = share
        else:
            record.deadline = waiting * 0.9  # Some requests will then be demoted.
        dispatcher.submit(Permit(record))

    for number in range(waiting):
        arrive(Share(tenant=str(number % tenants)) if tenants else None)
    start = time.perf_counter()
    for _ in range(repeats):
        dispatcher.end(ticket := next(iter(dispatcher.running)), OK)
        arrive(ticket.record.share if tenants else None)
    return (time.perf_counter() - start) / repeats
