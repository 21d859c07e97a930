"""Live studies of `--slots auto`, each from a cold start and with no other setting."""

import asyncio
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import typer

from loadgen import mixes
from loadgen.bench.real_work import timed
from loadgen.bench.rig import Rig, program, rig
from loadgen.markdown import print_headings, print_row
from loadgen.studies.slots import FIGURES, figures
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.children import read_json

_LOAD = 0.8
_TURN = 15.0  # seconds of traffic for one side, before the other gets the same
_PYTHON = sys.executable, "-P", "-m"
Seconds = Annotated[float, typer.Option(min=1, metavar="N", help="Of traffic, for each side.")]


def _thumbnails(processes: Rig, all_cores: str) -> tuple[str, int, list[str]]:
    """Start FastAPI with Pillow on one core. Return its URL, its cores, and paths to ask for."""
    app = "--factory", "loadgen.backends.thumbnails:threaded_app", "--log-level=error"
    trace = mixes.recording("thumbnails-quiet").trace
    assert trace and trace.routes
    url = processes.beside(*_PYTHON, "uvicorn", *app, "--port={port}").url
    return url, 1, [route[1:] for route in trace.routes]


def _invoices(processes: Rig, all_cores: str) -> tuple[str, int, list[str]]:
    """Start Flask with WeasyPrint under gunicorn. Most invoices are short, and a few are long."""
    flags = "--workers=2", "--threads=4", "--bind=127.0.0.1:{port}", "--log-level=error"
    command = *_PYTHON, "gunicorn", *flags, "loadgen.backends.invoices:app"
    url = processes.beside(program("taskset"), "-c", all_cores, *command).url
    rows = np.random.default_rng(0).lognormal(2.3, 1.3, 5000).clip(1, 600)
    return url, min(len(all_cores.split(",")), 2), [f"invoice?rows={count:.0f}" for count in rows]


_BACKENDS: dict[str, Callable[[Rig, str], tuple[str, int, list[str]]]] = {
    "thumbnails": _thumbnails,
    "invoices": _invoices,
}


def _requests_per_second(url: str, cores: int, paths: list[str]) -> float:
    """Measure the backend's capacity, with one client for each core."""
    sample = [Request(0, 0, None, path=path) for path in paths]

    async def clients() -> list[float]:
        def client(part: list[Request]) -> float:
            return sum(timed(url, request) for request in part)

        return await asyncio.gather(
            *(asyncio.to_thread(client, sample[n::cores]) for n in range(cores))
        )

    return cores * len(sample) / sum(loop.run(clients()))


def slots_live(
    backend: Literal["thumbnails", "invoices"] = "thumbnails", seconds: Seconds = 150
) -> None:
    """A real threaded backend, in turns with no proxy and behind --slots auto, at load 0.8."""
    all_cores, rng = ",".join(map(str, sorted(os.sched_getaffinity(0)))), np.random.default_rng(0)
    with rig() as processes:
        url, cores, paths = _BACKENDS[backend](processes, all_cores)
        _requests_per_second(url, cores, paths[:20])  # This warms it up.
        rate = _LOAD * _requests_per_second(url, cores, rng.choice(paths, 300).tolist())
        nudge = processes.nudge(url, "auto")
        sent: dict[str, list[Request]] = {url: [], nudge.url: []}
        for turn in range(round(seconds / _TURN)):
            times = np.sort(rng.uniform(0, _TURN, rng.poisson(rate * _TURN))).tolist()
            requests = [
                Request(due, 0, None, path=paths[rng.integers(len(paths))]) for due in times
            ]
            for side in list(sent)[:: (-1) ** turn]:
                loop.run(send_traffic(ProxyTarget(side), copies := list(map(replace, requests))))
                sent[side] += copies
        time.sleep(1)  # The shadow runs a little behind.
        status = read_json(f"{nudge.api}/v1/status")
    direct, ours = (figures(np.array([r.latency for r in each if r.ok])) for each in sent.values())
    print_headings("", "answered", *FIGURES)
    for label, each, values in zip(
        ("no proxy", "--slots auto"), sent.values(), (direct, ours), strict=True
    ):
        answered = f"{sum(request.ok for request in each)} of {len(each)}"
        print_row(label, answered, *(f"{value * 1000:.0f} ms" for value in values))
    print_row("auto to no proxy", "", *(f"{ratio:.2f}" for ratio in ours / direct))
    if shadow := status["recent"]["direct"]:
        estimated = [shadow.get(name.replace(".", ""), np.nan) for name in FIGURES] / direct
        print_row(
            "the shadow to no proxy", "", *("" if np.isnan(r) else f"{r:.2f}" for r in estimated)
        )
    print(f"\n{status['backends'][0]['learned']} {status['auto']}")


def slots_overload(seconds: Seconds = 60, cores: int = 2) -> None:
    """Twice the capacity of an imitation that time-shares, with clients that disconnect at 2 s."""
    rng = np.random.default_rng(0)
    pages = np.ceil(rng.gamma(0.7, 20, round(2 * cores * seconds / 0.08)))
    sizes = (0.01 + 0.005 * pages) * rng.lognormal(0, 0.2, len(pages))
    times = np.cumsum(rng.exponential(sizes.mean() / (2 * cores), len(pages)))
    rows = list(zip(times.tolist(), sizes.tolist(), pages.tolist(), strict=True))
    with rig() as processes:
        sides = {}
        for slots in (None, "auto", cores, cores + 1, 2 * cores):
            url = processes.beside(*_PYTHON, "loadgen.backends.imitation", "{port}", str(cores)).url
            sides[f"--slots {slots} --policy auto" if slots else "no proxy"] = (
                processes.nudge(url, slots, "--policy=auto").url if slots else url,
                [Request(due, size, None, path=f"report?pages={n:.0f}") for due, size, n in rows],
            )

        async def together() -> None:
            await asyncio.gather(
                *(send_traffic(ProxyTarget(url), each, timeout=2) for url, each in sides.values())
            )

        loop.run(together())
    print_headings("", f"answered, of {len(rows)}")
    for label, (_, requests) in sides.items():
        print_row(label, sum(request.ok for request in requests))
