"""`nudge demo`: the same traffic under three policies, each with a synthetic backend of its own."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.progress import BarColumn, Progress, TextColumn

from nudge_scheduler import children
from nudge_scheduler.analytic import Choice, Workload
from nudge_scheduler.cli.reports import show_table
from nudge_scheduler.cli.shell import stderr, stdout
from nudge_scheduler.errors import InputError
from nudge_scheduler.units import format_duration

_MEAN = 0.01
_LOAD = 0.8
_SLO = 0.2
_SHADOW_DELAY = 0.3


def demo(
    seconds: Annotated[
        float, typer.Option(min=1, metavar="N", help="How long the traffic lasts.")
    ] = 40,
    policy: Annotated[
        str, typer.Option(metavar="NAME", help="The one to watch, beside fcfs and nudge.")
    ] = "auto",
    keep: Annotated[bool, typer.Option("--keep", help="Stay up afterwards, until Ctrl-C.")] = False,
) -> None:
    """Send the same traffic through FCFS, Nudge and auto, and show the result."""
    Choice(policy)
    count, names = round(seconds * _LOAD / _MEAN), list(dict.fromkeys(["fcfs", "nudge", policy]))
    with children.family() as processes:
        trace = Path(processes.enter_context(tempfile.TemporaryDirectory()), "reports.csv")
        trace.write_text(_report_trace(count))
        command = *children.LOADGEN, "backend", "--listen=127.0.0.1:0"
        backends = [processes.start(*command) for _ in names]
        schedulers = [
            _serve(processes, backend.backend_url(), name, watched=name == policy)
            for name, backend in zip(names, backends, strict=True)
        ]
        urls = dict(zip(names, (each.scheduler_urls() for each in schedulers), strict=True))
        proxy, api = urls[policy]
        stdout.print(
            f"Reports of few pages or many, on one slot at load {_LOAD}. None states its size."
            f"\n\n  proxy   {proxy}\n  status  {api}/\n  API     {api}/docs\n"
            f"  try     curl -i '{proxy}/?work=5ms'\n"
        )
        flags = f"--trace={trace}", "--paths", "--no-hints"
        run = *children.LOADGEN, "run"
        _watch([processes.start(*run, url, *flags) for url, _ in urls.values()], api, count)
        time.sleep(_SHADOW_DELAY)
        statuses = {name: children.read_json(f"{url}/v1/status") for name, (_, url) in urls.items()}
        _report(statuses, policy)
        stdout.print(f"The status page shows that comparison live: {api}/")
        if keep:
            stdout.print("\nStill running. Ctrl-C stops it.")
            with contextlib.suppress(KeyboardInterrupt):
                backends[0].process.wait()
        else:
            stdout.print("\nNow stopping. `nudge demo --keep` stays up for you to try.")


def _report_trace(count: int) -> str:
    """Return a CSV trace of reports that take about 1 ms a page, with 20% noise."""
    arrivals, sizes = Workload.poisson(f"hyperexp:mean={_MEAN}", _LOAD).jobs(count, seed=0)
    pages = np.ceil(1000 * sizes * np.random.default_rng(0).lognormal(0, 0.2, count))
    rows = map("{:.6f},{:.6f},/report?pages={:.0f}\n".format, arrivals, sizes, pages)
    return "arrival_s,service_s,path\n" + "".join(rows)


def _serve(processes: children.Family, backend: str, policy: str, watched: bool) -> children.Child:
    settings = {
        "backend": backend,
        "listen": f"127.0.0.1:{children.free_port(8080) if watched else 0}",
        "api-listen": f"127.0.0.1:{children.free_port(8081) if watched else 0}",
        "store": ":memory:",
        "policy": policy,
        "slo": f"{_SLO}s",
    }
    flags = [f"--{name}={value}" for name, value in settings.items()]
    return processes.start(*children.NUDGE, "serve", *flags, env=children.without_settings())


def _watch(traffic: list[children.Child], api: str, count: int) -> None:
    columns = BarColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=stderr, disable=not stderr.is_terminal) as bar:
        task = bar.add_task("", total=count)
        while any(each.process.poll() is None for each in traffic):
            time.sleep(0.5 if stderr.is_terminal else 2)
            status = children.read_json(f"{api}/v1/status")
            done, depth = status["outcomes"]["ok"], status["queue"]["depth"]
            summary = f"{done} of {count} answered, {depth} waiting, {status['swaps']} swaps"
            bar.update(task, completed=done, description=summary)
            if not stderr.is_terminal:
                stderr.print(summary)
    for each in traffic:
        if each.process.returncode:
            raise InputError(f"the load generator failed:\n{each.output.strip()}")


def _report(statuses: dict[str, Any], watched: str) -> None:
    times = {name: status["recent"]["response"] for name, status in statuses.items()}
    rows = []
    for figure in ("mean", "p50", "p99"):
        cells = [format_duration(each[figure]) for each in times.values()]
        rows.append([figure, *cells, f"{times[watched][figure] / times['fcfs'][figure]:.2f}"])
    show_table(["", *times, f"{watched} to fcfs"], rows)
    status = statuses[watched]
    [slo] = status["recent"]["slos"]
    for route in status["estimates"]["routes"]:
        if route["follows"]:
            stdout.print(f"It found that the cost of {route['route']} follows {route['follows']}.")
    stdout.print(
        f"Under {watched}: {status['recent']['count']} requests, {status['swaps']} swaps. "
        f"{slo['misses']} took over {format_duration(_SLO)}; "
        f"under FCFS {slo['fcfs_misses']} would have."
    )
