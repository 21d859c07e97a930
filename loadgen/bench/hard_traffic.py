"""Benchmarks with traffic that FCFS handles badly.

The backends are imitations that use no processor, so all contenders can run at the same time.
"""

import asyncio
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from loadgen import mixes
from loadgen.bench import contest
from loadgen.bench.contest import AUTO, NUDGE, TUNED, Scores
from loadgen.bench.overheads import Sample
from loadgen.bench.rig import Rig, Unavailable
from loadgen.mixes import CLIENT_TIMEOUT, azure, twice_the_capacity
from loadgen.traffic import Request
from nudge_scheduler import loop
from nudge_scheduler.analytic import Choice, Workload, simulate

_SLOTS = 4
_EXPORT = "{ path_beg /export }"
_FASTER = 200  # The trace is sped up by this factor, to take under two minutes.
BOUNDED_HASHING = "balance url_param model\nhash-type consistent\nhash-balance-factor {}"
_TENANT = "--tenant=header:Authorization"
_BY_CALLER = """
    stick-table type string size 1k store conn_cur
    http-request track-sc0 req.hdr(authorization)
    http-request set-priority-class sc_conn_cur(0)
"""


def exports(rig: Rig, seed: int) -> Iterator[Scores]:
    """Pages of 10 ms, and one request in 200 an export of 2 s."""
    trace = mixes.two_routes(0.005, 200, _SLOTS, 10_000, seed).trace
    assert trace and trace.routes
    rows = zip(trace.arrivals.tolist(), trace.sizes.tolist(), trace.routes, strict=True)
    requests = [Request(due, size, None, path=r.removeprefix("GET /")) for due, size, r in rows]
    proxies = contest.untuned(rig, lambda: rig.threaded_backend(_SLOTS), _SLOTS)
    # HAProxy imitates a slot reserve with two queues: exports first pass one that admits three at
    # once.
    last = f"http-request set-priority-class int(1) if {_EXPORT}"
    pool = rig.haproxy(rig.threaded_backend(_SLOTS), _SLOTS, last).url
    gate = f"server gate {pool.removeprefix('http://')} maxconn {_SLOTS - 1} weight 0"
    proxies[TUNED] = rig.haproxy(pool, 900, f"use-server gate if {_EXPORT}\n{gate}").url
    runs = contest.side_by_side(proxies, requests)
    yield from contest.times("rare exports", runs, "mean", "p99", "p99.9")


def llm(rig: Rig, seed: int) -> Iterator[Scores]:
    """Replay the Azure conversation trace at load 0.8. Clients disconnect at FCFS's p90."""
    if not (folder := os.environ.get("AZURE_TRACES")):
        raise Unavailable("AZURE_TRACES does not name a folder with the traces")
    workload = Workload.replay(azure(Path(folder), "conv"), 0.8, _SLOTS)
    assert workload.trace and workload.trace.features is not None
    deadline = simulate(workload, Choice("fcfs")).fcfs("p90").value / _FASTER
    rows = np.column_stack([workload.trace.arrivals, workload.trace.sizes, workload.trace.features])
    requests = [
        Request(due / _FASTER, size / _FASTER, None, path=f"?prompt_length={n:.0f}")
        for due, size, n in rows.tolist()
    ]
    proxies = _with_queue_timeouts(rig, *(deadline * share for share in (0.4, 0.65)))
    yield contest.misses("LLM trace", contest.side_by_side(proxies, requests, deadline))


def overload(rig: Rig, seed: int) -> Iterator[Scores | Sample]:
    for learnable in (False, True):
        label = f"overload, sizes {'learnable' if learnable else 'unknown'}"
        proxies = _with_queue_timeouts(rig, 0.05, 0.2)
        proxies["fixed"] = rig.nudge(rig.threaded_backend(_SLOTS), _SLOTS, "--policy=auto").url
        requests = twice_the_capacity(6000, seed, learnable)
        runs = contest.side_by_side(proxies, requests, CLIENT_TIMEOUT)
        yield contest.misses(label, runs)
        answered = (100 * sum(r.ok for r in runs[name]) / len(requests) for name in (AUTO, "fixed"))
        yield Sample(f"{label}: answered, to --slots {_SLOTS} --policy auto", "%", *answered)


def _with_queue_timeouts(rig: Rig, *timeouts: float) -> dict[str, str]:
    proxies = contest.untuned(rig, lambda: rig.threaded_backend(_SLOTS), _SLOTS)
    for n, timeout in enumerate(timeouts):
        rules = f"option abortonclose\ntimeout queue {timeout * 1000:.0f}ms"
        proxies[f"{TUNED} #{n}"] = rig.haproxy(rig.threaded_backend(_SLOTS), _SLOTS, rules).url
    return proxies


def flood(rig: Rig, seed: int) -> Iterator[Scores]:
    """On one core, a light caller beside 500 requests of 30 ms that come at once."""
    proxies = contest.untuned(rig, lambda: rig.threaded_backend(1), 1)
    proxies[TUNED] = rig.haproxy(rig.threaded_backend(1), 1, _BY_CALLER).url
    told = {
        "a flood, with --tenant": (_TENANT,),
        "a flood, with --tenant --max-slots 1": (_TENANT, "--max-slots=1"),
    }
    for label, flags in told.items():
        proxies[label] = rig.nudge(rig.threaded_backend(1), "auto", *flags).url
    light = contest.copies([Request(1 + n * 0.11, 0.01, None) for n in range(120)], proxies)
    heavy = contest.copies([Request(n / 1000, 0.03, None) for n in range(500)], proxies)

    async def both() -> None:
        await asyncio.gather(
            contest.send(proxies, light, token="light"), contest.send(proxies, heavy, token="flood")
        )

    loop.run(both())
    yield from contest.times("beside a flood", light, "p99")
    for label in told:
        yield from contest.times(label, light | {AUTO: light[label]}, "p99")


def models(rig: Rig, seed: int) -> Iterator[Scores]:
    """A pool of three backends that each hold one model. It cannot run with no proxy."""

    def scheduler(slots: int | str, *flags: str) -> str:
        return rig.nudge("", slots, *(f"--backend={url}" for url in pool()), *flags).url

    def pool() -> list[str]:
        return [rig.backend() for _ in range(mixes.MODEL_SERVERS)]

    proxies = {
        TUNED: rig.haproxy_pool(pool(), BOUNDED_HASHING.format(110)).url,
        NUDGE: scheduler(1),
        AUTO: scheduler("auto"),
        "told": scheduler("auto", "--affinity=query:model"),
    }
    runs = contest.side_by_side(proxies, mixes.model_traffic(40, 0.5, seed))
    yield from contest.times("switching models", runs, "mean", "p99")
    yield from contest.times("models, with --affinity", runs | {AUTO: runs["told"]}, "mean", "p99")
