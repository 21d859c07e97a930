"""`nudge demo`: sends the same traffic to a backend with no proxy and through the scheduler."""

import contextlib
import json
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from nudge_scheduler import children
from nudge_scheduler.analytic import Choice, Workload
from nudge_scheduler.cli.reports import show_table
from nudge_scheduler.cli.shell import progress, stdout
from nudge_scheduler.cli.workload_options import finite
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.recent import KEPT
from nudge_scheduler.units import format_duration

_MEAN = 0.01
_LOAD = 0.8
_SLO = 0.2
_SHADOW_TIMEOUT = 30.0


def demo(
    seconds: Annotated[
        float, typer.Option(min=1, metavar="N", callback=finite, help="How long the traffic lasts.")
    ] = 40,
    policy: Annotated[str, typer.Option(metavar="NAME", help="The order of service.")] = "auto",
    keep: Annotated[bool, typer.Option("--keep", help="Stay up afterwards, until Ctrl-C.")] = False,
) -> None:
    """Send the same traffic to a backend with no proxy and through the scheduler, and compare."""
    Choice(policy)  # This rejects an unknown policy.
    with children.family() as processes:
        trace = Path(processes.enter_context(tempfile.TemporaryDirectory()), "reports.csv")
        trace.write_text(_report_trace(round(seconds * _LOAD / _MEAN)))
        direct, backend = _start_backends(processes)
        scheduler = _serve(processes, backend, policy)
        proxy, api = scheduler.scheduler_urls()
        stdout.print(
            f"An imitation of a threaded report builder is {_LOAD:.0%} busy on one core. One copy "
            "gets requests directly,\nand another gets the same requests through `--slots auto`."
            f"\n\n  proxy   {proxy}\n  status  {api}/\n  API     {api}/docs\n"
            f"  try     curl -i '{proxy}/?work=5ms'\n"
        )
        command = *children.LOADGEN, "run", f"--trace={trace}", "--paths", "--no-hints", "--json"
        theirs, ours = _results([processes.start(*command, u) for u in (direct, proxy)], seconds)
        _report(theirs, ours, _final_status(api, ours["ok"]))
        if keep:
            with contextlib.suppress(KeyboardInterrupt):
                stdout.print(f"\nStill running, with the status page at {api}/. Ctrl-C stops it.")
                scheduler.process.wait()
        else:
            stdout.print("\nNow stopping. `nudge demo --keep` stays up for you to try.")


def _report_trace(count: int) -> str:
    """Return a CSV trace of reports that take about 1 ms a page, with 20% noise."""
    arrivals, sizes = Workload.poisson(f"hyperexp:mean={_MEAN}", _LOAD).jobs(count, seed=0)
    pages = np.ceil(1000 * sizes * np.random.default_rng(0).lognormal(0, 0.2, count))
    rows = map("{:.6f},{:.6f},/report?pages={:.0f}\n".format, arrivals, sizes, pages)
    return "arrival_s,service_s,path\n" + "".join(rows)


def _start_backends(processes: children.Family) -> list[str]:
    ports = children.free_port(), children.free_port()
    command = *children.PYTHON_M, "loadgen.backends.imitation"
    for backend in [processes.start(*command, port, 1) for port in ports]:
        backend.expect("running on")
    return [f"http://127.0.0.1:{port}" for port in ports]


def _serve(processes: children.Family, backend: str, policy: str) -> children.Child:
    settings = {
        "backend": backend,
        "slots": "auto",
        "policy": policy,
        "listen": f"127.0.0.1:{children.free_port(8080)}",
        "api-listen": f"127.0.0.1:{children.free_port(8081)}",
        "store": ":memory:",
        "slo": f"{_SLO}s",
    }
    flags = [f"--{name}={value}" for name, value in settings.items()]
    return processes.start(*children.NUDGE, "serve", *flags, env=children.without_settings())


def _results(clients: list[children.Child], seconds: float) -> list[dict[str, Any]]:
    """Wait for the load generators, and return what each of them measured."""
    began = time.monotonic()
    with progress(f"Sending requests for {seconds:.0f} s") as report:
        while any(each.process.poll() is None for each in clients):
            report(min((time.monotonic() - began) / seconds, 0.99))
            time.sleep(0.2)
    for each in clients:
        if each.process.returncode:
            raise InputError(f"the load generator failed:\n{each.output.strip()}")
    # Any warnings come before the JSON document.
    return [json.loads("{" + ("\n" + each.output).partition("\n{")[2]) for each in clients]


def _final_status(api: str, served: int) -> dict[str, Any]:
    """Return the status once it covers every request. The shadows lag the real queue."""
    deadline = time.monotonic() + _SHADOW_TIMEOUT
    while True:
        status: dict[str, Any] = children.read_json(f"{api}/v1/status")
        counted = status["recent"]["count"] if status["recent"] else 0
        if counted >= min(served, KEPT) or time.monotonic() > deadline:
            return status
        time.sleep(0.1)


def _report(direct: dict[str, Any], ours: dict[str, Any], status: dict[str, Any]) -> None:
    rows = [["answered", f"{direct['ok']:,}", f"{ours['ok']:,}", ""]]
    for figure in ("mean", "p50", "p99"):
        times = direct[figure], ours[figure]
        rows.append([figure, *map(format_duration, times), f"{times[1] / times[0] - 1:+.0%}"])
    show_table(["as the clients measured", "no proxy", "--slots auto", "change"], rows)
    stdout.print(f"What it learned of the backend: {status['backends'][0]['learned']}")
    for route in status["estimates"]["routes"]:
        if route["follows"]:
            stdout.print(f"It found that the cost of {route['route']} follows {route['follows']}.")
    recent, [slo] = status["recent"], status["recent"]["slos"]
    stdout.print(
        f"It served {recent['count']} requests, {status['swaps']} swaps among them. "
        f"{slo['misses']} took over {format_duration(_SLO)}; "
        f"under FCFS {slo['fcfs_misses']} would have, by its estimate for a queue with one slot."
    )
