"""A live study of a Flask app under `--app`, beside gunicorn's sync and threaded workers."""

import os
import sys
from collections import deque
from typing import Annotated

import numpy as np
import typer

from loadgen.bench.contest import send_copies
from loadgen.bench.rig import Proxy, Rig, Unavailable, program, rig
from loadgen.markdown import print_headings, print_row
from loadgen.results import mean_and_p99
from loadgen.studies.affinity import Seconds
from loadgen.traffic import Request
from nudge_scheduler.children import NUDGE, PYTHON_M, free_port, read_json
from nudge_scheduler.errors import InputError

_APP = "loadgen.backends.reports:app"
_WORKERS, _THREADS = 2, 4
_TURN = 3.0  # seconds of traffic for one side, before the others get the same
_TIMEOUT = 30.0
_LARGER = 40  # times the rows of a usual request
_OURS, _SYNC = "`--app --slots auto`", "gunicorn, sync"


def _report(due: float, rows: float) -> Request:
    return Request(due, rows, None, path=f"report?rows={rows:.0f}")


def report_traffic(
    rng: np.random.Generator, rate: float, seconds: float, share: float, rows: int
) -> list[Request]:
    """Return Poisson arrivals, of which a few are about forty times as large as the rest."""
    dues = np.sort(rng.uniform(0, seconds, count := max(rng.poisson(rate * seconds), 1)))
    typical = np.where(rng.random(count) < share, _LARGER * rows, rows)
    return list(map(_report, dues.tolist(), (typical * rng.uniform(0.5, 1.5, count)).tolist()))


def _servers(processes: Rig, cores: list[int]) -> dict[str, Proxy]:
    """Start each side with all its processes, the scheduler included, on the same cores."""
    pinned = program("taskset"), "-c", ",".join(map(str, cores))
    both = f"--workers={_WORKERS}", "--log-level=error"
    gunicorn = *pinned, *PYTHON_M, "gunicorn", *both, "--bind=127.0.0.1:{port}"
    api = f"127.0.0.1:{free_port()}"
    ports = "--listen=127.0.0.1:{port}", f"--api-listen={api}", "--store=:memory:"
    ours = processes.beside(
        *pinned, *NUDGE, "serve", f"--app={_APP}", *both, "--slots=auto", *ports
    )
    return {
        _OURS: ours._replace(api=f"http://{api}"),
        _SYNC: processes.beside(*gunicorn, _APP),
        f"gunicorn, {_THREADS} threads": processes.beside(*gunicorn, f"--threads={_THREADS}", _APP),
    }


def _send(server: Proxy, requests: list[Request]) -> list[Request]:
    return send_copies(server.url, requests, _TIMEOUT)


def print_comparison(runs: dict[str, list[Request]]) -> None:
    """Print each side's figures, and the first side's ratio to the best of the others in each."""
    figures = np.array([mean_and_p99(requests) for requests in runs.values()])
    print_headings("", "answered", "mean", "p99")
    for (label, requests), values in zip(runs.items(), figures, strict=True):
        answered = f"{sum(request.ok for request in requests)} of {len(requests)}"
        print_row(label, answered, *(f"{value * 1000:,.1f} ms" for value in values))
    ratios = figures[0] / figures[1:].min(axis=0)
    print_row("ratio to the better gunicorn", "", *(f"{ratio:.2f}" for ratio in ratios))


def wsgi(
    seconds: Seconds = 120,
    load: Annotated[float, typer.Option(min=0.05, max=1, help="The load on each core.")] = 0.75,
    slow_share: Annotated[
        float, typer.Option(min=0, max=1, help="The share of slow requests.")
    ] = 0.005,
    rows: Annotated[int, typer.Option(min=1, help="Rows in a usual request; 40 take 6 ms.")] = 200,
    seed: int = 0,
) -> None:
    """A Flask app with rare slow requests, in turns under --app and under gunicorn."""
    allowed = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    rng = np.random.default_rng(seed)
    mean_rows = rows * (1 + slow_share * (_LARGER - 1))
    cores, turns = allowed[:_WORKERS], max(round(seconds / _TURN), 1)
    with rig() as processes:
        # With no core to spare, the generator is unpinned, so that it slows both workers equally.
        if len(allowed) <= _WORKERS:
            os.sched_setaffinity(0, allowed)
        try:
            servers = _servers(processes, cores)
        except Unavailable as error:
            raise InputError(f"this study needs flask and gunicorn; {error}") from None
        sample = [_report(n / 30, mean_rows) for n in range(50)]
        for server in servers.values():
            if not all(request.ok for request in _send(server, sample)):
                raise InputError(f"a server failed while warming up:\n{server.child.output}")
        # The machine's speed drifts, so the rate follows the sync workers' latest processor time
        # for each row. What the other sides use beyond that is their own overhead.
        usage: deque[tuple[float, float]] = deque(maxlen=8)

        def send_to_sync(requests: list[Request]) -> list[Request]:
            before, sent = servers[_SYNC].cpu_seconds(True), _send(servers[_SYNC], requests)
            usage.append(
                (servers[_SYNC].cpu_seconds(True) - before, sum(each.size for each in sent))
            )
            return sent

        send_to_sync(sample)
        runs: dict[str, list[Request]] = {label: [] for label in servers}
        labels, used = deque(servers), 0.0
        for _ in range(turns):
            cpu, rows_done = np.sum(usage, axis=0)
            rate = load * len(cores) / (mean_rows * cpu / rows_done)
            requests = report_traffic(rng, rate, seconds / turns, slow_share, rows)
            for label in labels:
                sync = label == _SYNC
                runs[label] += send_to_sync(requests) if sync else _send(servers[label], requests)
            labels.rotate()
            used += usage[-1][0]
        learned = read_json(f"{servers[_OURS].api}/v1/status")["backends"][0]["learned"]
    print_comparison(runs)
    print(f"\nThe load was {used / (seconds * len(cores)):.2f}, on {len(cores)} cores. {learned}")
