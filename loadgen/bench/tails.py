"""Compares p99 behind the scheduler and HAProxy: hyperexponential sizes, load 0.8, one slot."""

import asyncio
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from loadgen.bench.overheads import Sample
from loadgen.bench.rig import Proxy, RequestsFailed, Rig
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.analytic import Workload, tune
from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.extras import require

_LOAD = 0.8
# For each mean size: the copies of each contender, and the requests for each copy. A p99 needs many
# requests and large ones arrive slowly, so copies run in parallel. Small ones leave no CPU for it.
PLANS = {0.05: (6, 1500), 0.01: (2, 4000), 0.002: (1, 3000)}


@functools.cache
def _our_best(mean: float) -> list[str]:
    workload = Workload.poisson(f"hyperexp:mean={mean}", _LOAD)
    settings = tune(workload, policy="auto", guard=False, jobs=400_000).settings
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def p99_with_offsets(arrivals: Floats, sizes: Floats, offsets: Floats) -> float:
    """Simulates HAProxy's set-priority-offset, on one slot."""
    require("numba")
    from nudge_scheduler.analytic.simulation.kernels import serve_by_rank

    columns = arrivals + offsets, np.full(len(sizes), np.inf), np.zeros(len(sizes)), arrivals, sizes
    responses = serve_by_rank(columns, (0.0, 0), 0, 0, np.zeros(1), np.zeros(1), 0.0, True)
    return float(np.quantile(responses, 0.99))


@functools.cache
def _haproxys_best() -> tuple[float, float]:
    """The threshold and offset, in mean sizes, that give two classes their lowest p99."""
    arrivals, sizes = Workload.poisson("hyperexp", _LOAD).jobs(400_000, seed=0)

    def p99(choice: tuple[float, float]) -> float:
        return p99_with_offsets(arrivals, sizes, np.where(sizes >= choice[0], choice[1], 0.0))

    choices = itertools.product([n / 2 for n in range(2, 31)], [10, 20, 40, 80, 160, 1000])
    return min(choices, key=p99)


def _contenders(rig: Rig, mean: float) -> dict[str, Callable[[str], Proxy]]:
    threshold, offset = _haproxys_best()
    large = f"{{ req.hdr(x-nudge-size),regsub(\\.,) -m int ge {round(threshold * mean * 1e9)} }}"
    rule = f"http-request set-priority-offset int({round(offset * mean * 1000)}) if {large}"
    return {
        "nudge": rig.nudge,
        "HAProxy's FCFS": rig.haproxy,
        "our best": lambda backend: rig.nudge(backend, 1, *_our_best(mean)),
        "HAProxy's two classes": lambda backend: rig.haproxy(backend, 1, rule),
    }


def tails(mean: float, rig: Rig, seed: int) -> Iterator[Sample]:
    copies, jobs = PLANS[mean]
    workload = Workload.poisson(f"hyperexp:mean={mean}", _LOAD)
    runs: list[tuple[str, ProxyTarget, list[Request]]] = []
    for name, start in _contenders(rig, mean).items():
        for copy in range(copies):
            arrivals, sizes = workload.jobs(jobs, seed=1000 + seed * copies + copy)
            # Staggered, or the contenders would all want the CPU at the very same moments.
            due = arrivals + len(runs) * 0.0137
            requests = list(map(Request, due.tolist(), sizes.tolist(), sizes.tolist()))
            runs.append((name, ProxyTarget(start(rig.backend()).url), requests))

    async def send() -> None:
        for batch in [runs] if copies > 1 else [[run] for run in runs]:
            await asyncio.gather(*(send_traffic(target, requests) for _, target, requests in batch))

    loop.run(send())
    if failed := {(name, r.status) for name, _, run in runs for r in run if not r.ok}:
        raise RequestsFailed(failed)

    def p99(contender: str) -> float:
        times = [r.latency for name, _, run in runs if name == contender for r in run]
        return float(np.quantile(times, 0.99)) * 1000

    for ours, theirs in (
        ("nudge", "HAProxy's FCFS"),
        ("our best", "HAProxy's FCFS"),
        ("our best", "HAProxy's two classes"),
    ):
        label = f"p99 at {mean * 1000:g} ms: {ours}, to {theirs}"
        yield Sample(label, "ms", p99(ours), p99(theirs))
