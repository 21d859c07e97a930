"""Sends the same traffic through several setups (the contenders), and scores each.

A request that fails counts as having an infinite response time.
"""

import asyncio
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loadgen.bench.rig import Rig
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop

DIRECT, TUNED, NUDGE, AUTO = CONTENDERS = "no proxy", "HAProxy, tuned", "nudge", "auto"
# Each contender's traffic is offset by this much, so that they do not compete for the CPU.
_STAGGER = 0.0137

Runs = dict[str, list[Request]]


class Scores(NamedTuple):
    """Each contender's result for one measure. Lower is better."""

    measure: str
    unit: str
    figures: dict[str, float]  # for those of CONTENDERS that ran


def untuned(rig: Rig, backend: Callable[[], str], cores: int) -> dict[str, str]:
    """Start all contenders but HAProxy, and return their URLs. Plain Nudge is told the cores."""
    return {
        DIRECT: backend(),
        NUDGE: rig.nudge(backend(), cores).url,
        AUTO: rig.nudge(backend(), "auto").url,
    }


def copies(requests: Sequence[Request], names: Iterable[str]) -> Runs:
    delays = {name: n * _STAGGER for n, name in enumerate(names)}
    return {name: [replace(r, due=r.due + delays[name]) for r in requests] for name in delays}


async def send(
    urls: Mapping[str, str], runs: Runs, timeout: float = math.inf, token: str | None = None
) -> None:
    targets = {name: ProxyTarget(urls[name], token) for name in runs}
    await asyncio.gather(*(send_traffic(targets[n], runs[n], timeout=timeout) for n in runs))


def send_copies(url: str, requests: Sequence[Request], timeout: float = math.inf) -> list[Request]:
    """Send the requests to one contender alone, and return copies that hold the results."""
    sent = list(map(replace, requests))
    loop.run(send_traffic(ProxyTarget(url), sent, timeout=timeout))
    return sent


def side_by_side(
    urls: Mapping[str, str], requests: Sequence[Request], timeout: float = math.inf
) -> Runs:
    loop.run(send(urls, runs := copies(requests, urls), timeout))
    return runs


def times(label: str, runs: Runs, *figures: str) -> Iterable[Scores]:
    for figure in figures:
        milliseconds = {name: 1000 * _time(run, figure) for name, run in runs.items()}
        yield Scores(f"{label}: {figure}", "ms", _best(milliseconds))


def misses(label: str, runs: Runs) -> Scores:
    shares = {name: 100 * sum(not s.ok for s in run) / len(run) for name, run in runs.items()}
    return Scores(f"{label}: missed", "%", _best(shares))


def _time(requests: Sequence[Request], figure: str) -> float:
    latencies = np.sort([request.latency if request.ok else math.inf for request in requests])
    if figure == "mean":
        return float(latencies.mean())
    return float(latencies[math.ceil(float(figure[1:]) / 100 * len(latencies)) - 1])


def _best(figures: dict[str, float]) -> dict[str, float]:
    """Where HAProxy ran under several tunings, the best counts."""
    worst_first = sorted(figures, key=figures.__getitem__, reverse=True)
    best = {name.partition(" #")[0]: figures[name] for name in worst_first}
    return {name: best[name] for name in CONTENDERS if name in best}
