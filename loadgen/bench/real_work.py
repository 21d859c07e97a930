"""Benchmarks with threaded backends that do real computation, at load 0.8.

There is one backend, and the contenders take turns of a few seconds with it. Each gets the same
requests in a turn, so changes in the machine's speed affect them all alike.
"""

import importlib.util
import json
import os
import time
import urllib.request
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from loadgen import mixes
from loadgen.bench import contest
from loadgen.bench.contest import AUTO, DIRECT, NUDGE, TUNED, Runs, Scores
from loadgen.bench.overheads import Sample
from loadgen.bench.rig import Proxy, Rig, Unavailable, program
from loadgen.bench.tails import p99_with_offsets
from loadgen.traffic import Request
from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.children import PYTHON_M, read_json

_SAMPLE, _LOAD = 150, 0.8
_TURN = 6.0  # seconds
_WORDS = "the report of last quarter shows that small orders wait behind large ones too often "
_FACTORS = 0, 1, 2, 4, 8, 16, 32, 64
_UVICORN = "uvicorn", "--port={port}", "--log-level=error"
_GUNICORN = "gunicorn", "--workers=2", "--threads=4", "--bind=127.0.0.1:{port}", "--log-level=error"


class Work(NamedTuple):
    """A real backend, its requests, and how HAProxy can predict their size."""

    name: str  # of its module in `loadgen.backends`
    needs: tuple[str, ...]
    server: tuple[str, ...]
    cores: int
    requests: Callable[[], list[Request]]
    feature: Callable[[dict[str, str], Request], tuple[str, float]]  # an ACL, and a number
    fetch: str  # HAProxy's expression for that number
    longer: float = 1  # A backend with slower requests runs this many times as long.


def _recorded(name: str) -> list[Request]:
    trace = mixes.recording(f"{name}-quiet").trace
    assert trace and trace.routes
    return [Request(0, 0, None, path=route[1:]) for route in trace.routes]


def _query_of(request: Request) -> dict[str, str]:
    return dict(parse_qsl(request.path.partition("?")[2]))


def _texts(query: dict[str, str]) -> Request:
    count, longest = int(query["texts"]), int(query["longest"])
    usual = (int(query["chars"]) - longest) // max(count - 1, 1)
    texts = [(_WORDS * (n // len(_WORDS) + 1))[:n] for n in [longest] + [usual] * (count - 1)]
    return Request(0, 0, None, path="embed", body=json.dumps({"input": texts}).encode())


def _invoices() -> list[Request]:
    """Most invoices are short, and a few are long."""
    rows = np.random.default_rng(0).lognormal(2.3, 1.3, 5000).clip(1, 600)
    return [Request(0, 0, None, path=f"invoice?rows={count:.0f}") for count in rows]


THUMBNAILS = Work(
    "thumbnails",
    ("PIL",),
    _UVICORN,
    1,
    lambda: _recorded("thumbnails"),
    lambda q, _: (f"{{ urlp(format) -m str {q['format']} }}", int(q["width"]) * int(q["height"])),
    "urlp_val(height),mul(txn.width)",
)
EMBEDDINGS = Work(
    "embeddings",
    ("onnxruntime", "tokenizers", "huggingface_hub"),
    _UVICORN,
    1,
    lambda: [_texts(_query_of(each)) for each in _recorded("embeddings")],
    lambda _, request: ("TRUE", len(request.body)),
    "req.hdr_val(content-length)",
)
INVOICES = Work(
    "invoices",
    ("flask", "gunicorn", "weasyprint"),
    _GUNICORN,
    2,
    _invoices,
    lambda query, _: ("TRUE", int(query["rows"])),
    "urlp_val(rows)",
    longer=2,
)


def start_backend(work: Work, rig: Rig) -> Proxy:
    """Start a real backend, on the last of the machine's cores."""
    if not all(map(importlib.util.find_spec, work.needs)):
        raise Unavailable("it needs `pip install '.[bench]'`")
    pinned = program("taskset"), "-c", ",".join(map(str, rig.cores[-work.cores :]))
    return rig.beside(*pinned, *PYTHON_M, *work.server, f"loadgen.backends.{work.name}:app")


def real_work(work: Work, seconds: float, rig: Rig, seed: int) -> Iterator[Scores | Sample]:
    """Give each contender so many seconds of traffic. Only HAProxy learns from the sample."""
    server, cores = start_backend(work, rig), min(work.cores, len(rig.cores))
    rng, choices = np.random.default_rng(seed), work.requests()
    sample = [choices[n] for n in rng.integers(len(choices), size=_SAMPLE)]
    for request in sample[:10]:  # This warms the backend up.
        timed(server.url, request)
    sizes = np.array([timed(server.url, request) for request in sample])
    rules = _by_size(work.fetch, [work.feature(_query_of(r), r) for r in sample], sizes)
    auto = rig.nudge(server.url, "auto")
    urls = {
        DIRECT: server.url,
        TUNED: rig.haproxy(server.url, cores, rules).url,
        NUDGE: rig.nudge(server.url, cores).url,
        AUTO: auto.url,
    }
    os.sched_setaffinity(0, rig.cores[:1])  # The traffic then comes from the proxies' core.
    runs: Runs = {name: [] for name in urls}
    # The machine's speed drifts, so the rate follows the processor time of the latest requests.
    usage = deque([(float(sizes.sum()), len(sizes))], maxlen=3)
    order = deque(urls)
    for _ in range(max(round(work.longer * seconds / _TURN), 1)):
        cpu, count = np.sum(usage, axis=0)
        dues = np.sort(rng.uniform(0, _TURN, rng.poisson(_LOAD * cores * count / cpu * _TURN)))
        requests = [replace(choices[rng.integers(len(choices))], due=due) for due in dues.tolist()]
        before = server.cpu_seconds(with_workers=True)
        for name in order:
            runs[name] += contest.send_copies(urls[name], requests)
        usage.append(((server.cpu_seconds(with_workers=True) - before) / len(urls), len(requests)))
        order.rotate()
    time.sleep(1)  # The shadow runs a little behind.
    estimate = read_json(f"{auto.api}/v1/status")["recent"]["direct"]
    for figure in ("mean", "p99"):
        [scores] = contest.times(work.name, runs, figure)
        yield scores
        if estimate:
            label = f"{work.name}: the status page's {figure} for no proxy, to the real one"
            yield Sample(label, "ms", 1000 * estimate[figure], scores.figures[DIRECT])


def timed(url: str, request: Request) -> float:
    opener, start = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic()
    headers = {"Content-Type": "application/json"}
    sent = urllib.request.Request(f"{url}/{request.path}", request.body or None, headers)
    with opener.open(sent) as response:
        response.read()
    return time.monotonic() - start


def _by_size(fetch: str, features: list[tuple[str, float]], sizes: Floats) -> str:
    """Return HAProxy rules that delay each request by a multiple of its predicted size."""
    acls, numbers = (np.array(column) for column in zip(*features, strict=True))
    fits = {acl: np.polyfit(numbers[acls == acl], sizes[acls == acl], 1) for acl in set(acls)}
    guesses = np.array([np.polyval(fits[acl], number) for acl, number in features])
    factor = 1000 * min(_FACTORS, key=lambda factor: _p99(sizes, factor * guesses))
    rules = [
        f"http-request set-priority-offset {fetch},mul({factor * slope * 1e6:.0f}),"
        f"div(1000000),add({factor * base:.0f}) if {acl}"
        for acl, (slope, base) in fits.items()
    ]
    return "\n".join(["http-request set-var(txn.width) urlp_val(width)", *rules])


def _p99(sizes: Floats, offsets: Floats, jobs: int = 200_000) -> float:
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(sizes), size=jobs)
    arrivals = rng.exponential(sizes.mean() / _LOAD, jobs).cumsum()
    return p99_with_offsets(arrivals, sizes[drawn], offsets[drawn])
