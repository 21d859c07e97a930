"""Live studies of `--slots auto`, each from a cold start and with no other setting."""

import asyncio
import os
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer

from loadgen import mixes
from loadgen.bench.real_work import timed
from loadgen.bench.rig import Proxy, Rig, program, rig
from loadgen.markdown import print_headings, print_row
from loadgen.studies.slots import FIGURES, figures
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.children import read_json

_LOAD = 0.8
_TURN = 6.0  # seconds of traffic for one side, before the other gets the same
_PYTHON = sys.executable, "-P", "-m"
Seconds = Annotated[float, typer.Option(min=1, metavar="N", help="Of traffic, for each side.")]


def _thumbnails(processes: Rig, all_cores: str) -> tuple[Proxy, int, list[str]]:
    """Start FastAPI with Pillow on one core. Return its URL, its cores, and paths to ask for."""
    app = "--factory", "loadgen.backends.thumbnails:threaded_app", "--log-level=error"
    trace = mixes.recording("thumbnails-quiet").trace
    assert trace and trace.routes
    server = processes.beside(*_PYTHON, "uvicorn", *app, "--port={port}")
    return server, 1, [route[1:] for route in trace.routes]


def _invoices(processes: Rig, all_cores: str) -> tuple[Proxy, int, list[str]]:
    """Start Flask with WeasyPrint under gunicorn. Most invoices are short, and a few are long."""
    flags = "--workers=2", "--threads=4", "--bind=127.0.0.1:{port}", "--log-level=error"
    command = *_PYTHON, "gunicorn", *flags, "loadgen.backends.invoices:app"
    server = processes.beside(program("taskset"), "-c", all_cores, *command)
    rows = np.random.default_rng(0).lognormal(2.3, 1.3, 5000).clip(1, 600)
    return (
        server,
        min(len(all_cores.split(",")), 2),
        [f"invoice?rows={count:.0f}" for count in rows],
    )


_BACKENDS: dict[str, Callable[[Rig, str], tuple[Proxy, int, list[str]]]] = {
    "thumbnails": _thumbnails,
    "invoices": _invoices,
}


def cpu_seconds(server: Proxy) -> float:
    """Return the processor time that a server and its workers have used."""
    pid = server.child.process.pid
    workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    stats = (
        Path(f"/proc/{each}/stat").read_text().rpartition(")")[2].split()
        for each in (pid, *workers)
    )
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def slots_live(
    backend: Literal["thumbnails", "invoices"] = "thumbnails", seconds: Seconds = 150
) -> None:
    """A real threaded backend, in turns with no proxy and behind --slots auto, at load 0.8."""
    all_cores, rng = ",".join(map(str, sorted(os.sched_getaffinity(0)))), np.random.default_rng(0)
    with rig() as processes:
        server, cores, paths = _BACKENDS[backend](processes, all_cores)
        os.sched_setaffinity(0, [int(all_cores.partition(",")[0])])  # This is the proxy's core.
        nudge = processes.nudge(server.url, "auto")
        sent: dict[str, list[Request]] = {server.url: [], nudge.url: []}
        # The machine's speed drifts, so the rate follows the processor time of the latest requests.
        usage: deque[tuple[float, int]] = deque(maxlen=4)
        for sample in (paths[:10], rng.choice(paths, 100).tolist()):  # The first only warms it up.
            usage.clear()
            usage.append((cpu_seconds(server), 0))
            for path in sample:
                timed(server.url, Request(0, 0, None, path=path))
        usage.append((cpu_seconds(server), len(sample)))
        began = usage[-1][0]
        for turn in range(turns := round(seconds / _TURN)):
            (cpu_then, count_then), (cpu_now, count) = usage[0], usage[-1]
            rate = _LOAD * cores * (count - count_then) / (cpu_now - cpu_then)
            times = np.sort(rng.uniform(0, _TURN, rng.poisson(rate * _TURN))).tolist()
            requests = [
                Request(due, 0, None, path=paths[rng.integers(len(paths))]) for due in times
            ]
            for side in list(sent)[:: (-1) ** turn]:
                loop.run(send_traffic(ProxyTarget(side), copies := list(map(replace, requests))))
                sent[side] += copies
            usage.append((cpu_seconds(server), count + 2 * len(requests)))
        load = (usage[-1][0] - began) / (2 * turns * _TURN * cores)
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
    print(f"\nThe load was {load:.2f}. {status['backends'][0]['learned']} {status['auto']}")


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
