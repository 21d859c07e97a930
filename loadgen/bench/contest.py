"""The same traffic behind each contender. A request that is not answered takes for ever."""

import asyncio
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loadgen.bench.rig import Proxy, Rig
from loadgen.traffic import ProxyTarget, Shot, fire
from nudge_scheduler import loop

USUAL, TUNED, NUDGE, AUTO = CONTENDERS = "HAProxy", "HAProxy, tuned", "nudge", "auto"
_STAGGER = 0.0137  # or the contenders would all want the CPU at the very same moments

Runs = dict[str, list[Shot]]


class Scores(NamedTuple):
    """Lower is better."""

    measure: str
    unit: str
    figures: dict[str, float]  # for each of CONTENDERS


def plain_contenders(rig: Rig, backend: Callable[[], str], slots: int) -> dict[str, Proxy]:
    return {
        USUAL: rig.haproxy(backend(), slots),
        NUDGE: rig.nudge(backend(), slots),
        AUTO: rig.nudge(backend(), slots, "--policy=auto"),
    }


def copies(shots: Sequence[Shot], names: Iterable[str]) -> Runs:
    return {
        name: [replace(shot, due=shot.due + n * _STAGGER) for shot in shots]
        for n, name in enumerate(names)
    }


async def send(
    proxies: Mapping[str, Proxy], runs: Runs, patience: float = math.inf, token: str | None = None
) -> None:
    await asyncio.gather(
        *(
            fire(ProxyTarget(proxies[name].url, token), runs[name], patience=patience)
            for name in runs
        )
    )


def side_by_side(
    proxies: Mapping[str, Proxy], shots: Sequence[Shot], patience: float = math.inf
) -> Runs:
    loop.run(send(proxies, runs := copies(shots, proxies), patience))
    return runs


def times(label: str, runs: Runs, *figures: str) -> Iterable[Scores]:
    for figure in figures:
        yield Scores(
            f"{label}: {figure}", "ms", _best({n: 1000 * _time(runs[n], figure) for n in runs})
        )


def misses(label: str, runs: Runs) -> Scores:
    shares = {name: 100 * sum(not s.ok for s in shots) / len(shots) for name, shots in runs.items()}
    return Scores(f"{label}: missed", "%", _best(shares))


def _time(shots: Sequence[Shot], figure: str) -> float:
    latencies = np.sort([shot.latency if shot.ok else math.inf for shot in shots])
    if figure == "mean":
        return float(latencies.mean())
    return float(latencies[math.ceil(float(figure[1:]) / 100 * len(latencies)) - 1])


def _best(figures: dict[str, float]) -> dict[str, float]:
    """Where HAProxy ran under several tunings, the best counts."""
    return {
        each: min(v for name, v in figures.items() if name.partition(" #")[0] == each)
        for each in CONTENDERS
    }
