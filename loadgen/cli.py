"""The `nudge-loadgen` command."""

import math
import string
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote

import numpy as np
import typer
from rich.table import Table

from loadgen.backends.synthetic import Backend
from loadgen.bench.command import bench
from loadgen.race import race
from loadgen.results import missed, summarise, warnings, write_csv
from loadgen.studies import command as studies
from loadgen.traffic import JobTarget, ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.analytic.simulation.estimates import split_route
from nudge_scheduler.analytic.workload import Workload, misjudged
from nudge_scheduler.cli import shell, workload_options
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.server.listener import bind
from nudge_scheduler.open_files import raise_open_file_limit
from nudge_scheduler.units import Address, format_duration, parse_duration

_USUAL_JOBS = 1000

app = shell.command_group("Traffic and a synthetic backend, for trying the scheduler.")
app.add_typer(studies.app, name="study")
app.command()(race)
app.command()(bench)


@app.command()
def backend(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT")] = "127.0.0.1:9000",
    slots: Annotated[int, typer.Option(min=1, metavar="N", help="Requests served at once.")] = 1,
    burn: Annotated[bool, typer.Option("--burn", help="Burn CPU instead of sleeping.")] = False,
) -> None:
    """Serve requests that take as long as they ask, in `?work=`, `X-Work` or `X-Nudge-Size`."""
    raise_open_file_limit()
    with bind(Address.parse(listen), "--listen") as listener:
        shell.stderr.print(f"listening on http://{Address(*listener.getsockname()[:2])}")
        Backend(slots, burn).serve(listener)


@app.command()
@workload_options.takes_workload
def run(
    workload: Workload,
    url: Annotated[
        str,
        typer.Argument(metavar="URL", help="The proxy port, or with `--via jobs` the API port."),
    ],
    jobs: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**8, metavar="N", help=f"Default: {_USUAL_JOBS}, or a whole trace."
        ),
    ] = None,
    seed: workload_options.Seed = 0,
    via: Annotated[Literal["proxy", "jobs"], typer.Option(help="Which port to use.")] = "proxy",
    speed: Annotated[
        float,
        typer.Option(
            min=1e-6,
            metavar="FACTOR",
            callback=workload_options.finite,
            help="Divide arrival times and sizes by this.",
        ),
    ] = 1,
    noise: workload_options.Noise = 0,
    hints: Annotated[bool, typer.Option(help="State each request's size.")] = True,
    paths: Annotated[
        bool, typer.Option("--paths", help="Send each request to its path in the trace.")
    ] = False,
    patience: workload_options.Timeout = None,
    deadline: Annotated[
        float | None,
        typer.Option(
            metavar="DURATION",
            parser=workload_options.flag_parser(parse_duration),
            help="Send this deadline, and count the misses.",
        ),
    ] = None,
    token: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Sent as a bearer token.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each request.")
    ] = None,
    as_json: shell.AsJson = False,
) -> None:
    """Send open-loop traffic and report its response times."""
    if 0 in (patience, deadline):
        raise InputError("--patience and --deadline must be above 0")
    target = JobTarget(url, token) if via == "jobs" else ProxyTarget(url, token)
    count = workload.length(jobs, _USUAL_JOBS)
    arrivals, sizes = (times / speed for times in workload.jobs(count, seed))
    stated = misjudged(sizes, noise, np.random.default_rng([seed, 1]))
    requests = [
        Request(due, size, hint if hints else None, deadline=deadline)
        for due, size, hint in zip(arrivals.tolist(), sizes.tolist(), stated.tolist(), strict=True)
    ]
    if paths:
        if not (workload.trace and workload.trace.routes):
            raise InputError("--paths needs a --trace with a column of paths")
        for request, route in zip(requests, workload.trace.routes, strict=False):
            _, path, query = split_route(route)
            target_path = path.removeprefix("/") + f"?{query}" * bool(query)
            request.path = quote(target_path, string.punctuation)
    raise_open_file_limit()
    if csv:
        with shell.file_errors("--csv", csv):  # Fail now if the file cannot be written.
            csv.touch()
    with shell.progress(f"Sending {len(requests):,} requests") as report:
        loop.run(send_traffic(target, requests, report, patience or math.inf))
    if csv:
        with shell.file_errors("--csv", csv), csv.open("w", newline="") as file:
            write_csv(requests, file)

    summary = summarise(requests)
    if patience or deadline:
        summary["missed"] = missed(requests)
    for warning in warnings(summary, as_jobs=via == "jobs"):
        shell.warn(warning)
    if as_json:
        shell.print_json(summary)
        return
    table = Table("sent", "ok", "mean", "p50", "p99", "p99.9", "own lag, p99", box=None)
    times = (summary[key] for key in ("mean", "p50", "p99", "p999", "send_lag_p99"))
    table.add_row(str(summary["sent"]), str(summary["ok"]), *map(format_duration, times))
    shell.stdout.print(table)
    if "missed" in summary:
        shell.stdout.print(f"{summary['missed']:,} were missed: late, rejected or abandoned.")


def main() -> None:
    shell.launch(app, "nudge-loadgen")
