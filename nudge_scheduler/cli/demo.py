"""`nudge demo`: a synthetic backend, the scheduler and traffic, each in a process of its own."""

import contextlib
import time
from typing import Annotated, Any

import typer
from rich.progress import BarColumn, Progress, TextColumn

from nudge_scheduler.children import (
    LOADGEN,
    NUDGE,
    Child,
    family,
    free_port,
    read_json,
    without_settings,
)
from nudge_scheduler.cli.reports import show_figures
from nudge_scheduler.cli.shell import stderr, stdout
from nudge_scheduler.errors import InputError
from nudge_scheduler.units import format_duration

_MEAN = 0.01
_LOAD = 0.8
_SLO = 0.2
_SHADOW_CATCHES_UP = 0.3


def demo(
    seconds: Annotated[float, typer.Option(min=1, help="How long the traffic lasts.")] = 20,
    policy: Annotated[str, typer.Option(metavar="NAME", help="As for `nudge serve`.")] = "nudge",
    keep: Annotated[bool, typer.Option("--keep", help="Stay up afterwards, until Ctrl-C.")] = False,
) -> None:
    """Start a synthetic backend, the scheduler and traffic, and show the result."""
    jobs = round(seconds * _LOAD / _MEAN)
    with family() as children:
        backend = children.start(*LOADGEN, "backend", "--listen", "127.0.0.1:0")
        settings = {
            "backend": backend.backend_url(),
            "listen": f"127.0.0.1:{free_port(8080)}",
            "api-listen": f"127.0.0.1:{free_port(8081)}",
            "store": ":memory:",
            "policy": policy,
            "slo": f"{_SLO}s",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        scheduler = children.start(*NUDGE, "serve", *flags, env=without_settings())
        proxy, api = scheduler.scheduler_urls()
        stdout.print(
            f"One slot at load {_LOAD}; sizes average {format_duration(_MEAN)} and vary widely.\n\n"
            f"  proxy   {proxy}\n  status  {api}/\n  API     {api}/docs\n"
            f"  try     curl -i -H 'X-Nudge-Size: 5ms' '{proxy}/?work=5ms'\n"
        )
        workload = [f"--dist=hyperexp:mean={_MEAN}", f"--load={_LOAD}", f"--jobs={jobs}"]
        traffic = children.start(*LOADGEN, "run", proxy, *workload)
        _watch(traffic, api, jobs)
        time.sleep(_SHADOW_CATCHES_UP)
        _report(read_json(f"{api}/v1/status"), api)
        if keep:
            stdout.print("\nStill running. Ctrl-C stops it.")
            with contextlib.suppress(KeyboardInterrupt):
                backend.process.wait()
        else:
            stdout.print("\nNow stopping. `nudge demo --keep` stays up for you to try.")


def _watch(traffic: Child, api: str, jobs: int) -> None:
    columns = BarColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=stderr, disable=not stderr.is_terminal) as bar:
        task = bar.add_task("", total=jobs)
        while traffic.process.poll() is None:
            time.sleep(0.5 if stderr.is_terminal else 2)
            status = read_json(f"{api}/v1/status")
            done, depth = status["outcomes"]["ok"], status["queue"]["depth"]
            news = f"{done} of {jobs} answered, {depth} waiting, {status['swaps']} swaps"
            bar.update(task, completed=done, description=news)
            if not stderr.is_terminal:
                stderr.print(news)
    if traffic.process.returncode:
        raise InputError(f"the load generator failed:\n{traffic.output.strip()}")


def _report(status: Any, api: str) -> None:
    recent = status["recent"]
    stdout.print(
        f"{recent['count']} requests, {status['swaps']} swaps. The same ones under FCFS:\n"
    )
    show_figures(recent["fcfs"], recent["response"], status["policy"])
    [slo] = recent["slos"]
    stdout.print(
        f"{slo['misses']} took over {format_duration(_SLO)}; "
        f"under FCFS {slo['fcfs_misses']} would have.\n"
        f"The status page shows this comparison live: {api}/"
    )
