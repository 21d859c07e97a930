"""`nudge demo`: sends the same traffic to a backend with no proxy and through the scheduler."""

import contextlib
import csv
import tempfile
import time
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from nudge_scheduler import children
from nudge_scheduler.analytic import Choice
from nudge_scheduler.cli.demo_report import show_comparison
from nudge_scheduler.cli.shell import progress, stdout
from nudge_scheduler.cli.workload_options import finite
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.asymptotics import Floats


class _Route(NamedTuple):
    """One kind of request to the imitated shop. Its times are lognormal."""

    path: str
    part: float  # of the requests
    mean: float  # seconds, when it runs alone
    spread: float
    computing: float  # the share of that time for which it needs the core


_SHOP = (
    _Route("/product", 0.65, 0.015, 0.4, 0.3),
    _Route("/checkout", 0.2, 0.08, 0.4, 0.05),
    _Route("/report", 0.15, 0.05, 0.9, 0.85),
)
_RATE = 80  # requests a second
_LOAD = _RATE * sum(route.part * route.mean * route.computing for route in _SHOP)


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
        folder = Path(processes.enter_context(tempfile.TemporaryDirectory()))
        (trace := folder / "shop.csv").write_text(_shop_trace(round(seconds * _RATE)))
        direct, backend = _start_backends(processes)
        scheduler = _serve(processes, backend, policy)
        proxy, api = scheduler.scheduler_urls()
        stdout.print(
            "This is an imitation of a shop: its pages wait for a database, its checkouts wait\n"
            f"for a payment service, and its reports compute. Its one core is {_LOAD:.0%} busy.\n"
            "One copy gets requests directly. Another gets the same through `--slots auto`."
            f"\n\n  proxy   {proxy}\n  status  {api}/\n  API     {api}/docs\n"
            f"  try     curl -i '{proxy}/?work=5ms'\n"
        )
        show_comparison(*_response_times(processes, trace, (direct, proxy), seconds))
        if keep:
            with contextlib.suppress(KeyboardInterrupt):
                stdout.print(f"\nStill running, with the status page at {api}/. Ctrl-C stops it.")
                scheduler.process.wait()
        else:
            stdout.print("\nNow stopping. `nudge demo --keep` stays up for you to try.")


def _shop_trace(count: int) -> str:
    """Return a CSV trace. A report takes about 1 ms a page, with 20% noise."""
    random, rows = np.random.default_rng(0), ["arrival_s,service_s,path\n"]
    for arrival in random.exponential(1 / _RATE, count).cumsum():
        route = _SHOP[random.choice(len(_SHOP), p=[each.part for each in _SHOP])]
        size = route.mean * random.lognormal(-(route.spread**2) / 2, route.spread)
        pages = np.ceil(1000 * size * random.lognormal(0, 0.2))
        query = f"?pages={pages:.0f}" if route.path == "/report" else ""
        rows.append(f"{arrival:.6f},{size:.6f},{route.path}{query}\n")
    return "".join(rows)


def _start_backends(processes: children.Family) -> list[str]:
    ports = children.free_port(), children.free_port()
    command = *children.PYTHON_M, "loadgen.backends.imitation"
    shares = [f"{route.path}={route.computing}" for route in _SHOP]
    for backend in [processes.start(*command, port, 1, *shares) for port in ports]:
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
        "slo": "200ms",
    }
    flags = [f"--{name}={value}" for name, value in settings.items()]
    return processes.start(*children.NUDGE, "serve", *flags, env=children.without_settings())


def _response_times(
    processes: children.Family, trace: Path, urls: tuple[str, str], seconds: float
) -> list[Floats]:
    """Send the trace to both URLs at once. A request that fails has an infinite time."""
    command = *children.LOADGEN, "run", f"--trace={trace}", "--paths", "--no-hints"
    files = {url: trace.with_name(f"results-{n}.csv") for n, url in enumerate(urls)}
    clients = [processes.start(*command, f"--csv={file}", url) for url, file in files.items()]
    began = time.monotonic()
    with progress(f"Sending requests for {seconds:.0f} s") as report:
        while any(each.process.poll() is None for each in clients):
            report(min((time.monotonic() - began) / seconds, 0.99))
            time.sleep(0.2)
    for each in clients:
        if each.process.returncode:
            raise InputError(f"the load generator failed:\n{each.output.strip()}")
    return [_read_times(file) for file in files.values()]


def _read_times(results: Path) -> Floats:
    rows = csv.DictReader(results.read_text().splitlines())
    return np.array([float(row["latency_s"]) if row["ok"] == "True" else np.inf for row in rows])
