"""Compares the middleware with a bare app, and `--app` with uvicorn and gunicorn."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from loadgen.bench import contest
from loadgen.bench.overheads import Sample, alternate, per_cpu_second
from loadgen.bench.rig import RequestsFailed, Rig
from loadgen.traffic import Request
from nudge_scheduler.analytic import Workload
from nudge_scheduler.children import PYTHON_M

_APPS = "loadgen.bench.apps"
_UVICORN = *PYTHON_M, "uvicorn", "--no-access-log", "--port={port}"
_GUNICORN = *PYTHON_M, "gunicorn", "--bind=127.0.0.1:{port}"
_WORKERS, _MEAN, _LOAD, _REQUESTS = 4, 0.04, 0.7, 3000


def middleware(rig: Rig, seed: int) -> Iterator[Sample]:
    servers = [rig.server(*_UVICORN, f"{_APPS}:{name}") for name in ("wrapped", "bare")]
    rates = alternate(*(partial(per_cpu_second, rig, each, [each.url]) for each in servers))
    wrapped, bare = (1e6 / rate for rate in rates)
    yield Sample("CPU time that the middleware adds, to a bare route's", "µs", wrapped - bare, bare)


def workers(rig: Rig, seed: int) -> Iterator[Sample]:
    many = f"--workers={_WORKERS}"
    gunicorn = *_GUNICORN, "--preload", many
    servers = {
        "ours": rig.nudge("", 1, f"--app={_APPS}:blocking", many),
        "uvicorn --workers": rig.server(*_UVICORN, many, f"{_APPS}:blocking"),
        "gunicorn's sync workers": rig.server(*gunicorn, f"{_APPS}:blocking_wsgi"),
    }
    servers["ours"].child.expect(rf"(?s)(is ready, as process.*){{{_WORKERS}}}")
    servers["uvicorn --workers"].child.expect(rf"(?s)(startup complete.*){{{_WORKERS}}}")
    for server in servers.values():  # This waits for any worker that is still loading.
        rig.run_wrk([server.url], _WORKERS, 1)
    workload = Workload.poisson(f"hyperexp:mean={_MEAN}", _LOAD, slots=_WORKERS)
    arrivals, sizes = workload.jobs(_REQUESTS, seed=2000 + seed)
    requests = [Request(due, size, None) for due, size in zip(arrivals, sizes, strict=True)]
    runs = contest.side_by_side({name: each.url for name, each in servers.items()}, requests)
    if failed := {(name, s.status) for name, run in runs.items() for s in run if not s.ok}:
        raise RequestsFailed(failed)
    p99 = {n: 1000 * float(np.quantile([s.latency for s in runs[n]], 0.99)) for n in runs}
    ours = p99.pop("ours")
    for name, theirs in p99.items():
        yield Sample(f"p99 with --app and 4 workers, to {name}", "ms", ours, theirs)
