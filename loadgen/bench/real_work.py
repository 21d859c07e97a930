"""Benchmarks with backends that do real computation, on one slot at load 0.8."""

import importlib.util
import json
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from loadgen import mixes
from loadgen.bench import contest
from loadgen.bench.contest import Scores
from loadgen.bench.rig import Rig, Unavailable
from loadgen.bench.tails import p99_with_offsets
from loadgen.traffic import Request
from nudge_scheduler.analytic.distributions import Floats

_REQUESTS, _SAMPLE, _LOAD = 1000, 400, 0.8
_SLOWER_BY = len(contest.CONTENDERS) + 1  # a share of the core for each, and one for the clients
_WORDS = "the report of last quarter shows that small orders wait behind large ones too often "
_FACTORS = 0, 1, 2, 4, 8, 16, 32, 64


class _Work(NamedTuple):
    """A real backend, how to build its requests, and how HAProxy can predict their size."""

    name: str
    needs: tuple[str, ...]
    request: Callable[[dict[str, str], str], Request]
    feature: Callable[[dict[str, str], Request], tuple[str, float]]  # an ACL, and a number
    fetch: str  # HAProxy's expression for that number


def _texts(query: dict[str, str], path: str) -> Request:
    count, longest = int(query["texts"]), int(query["longest"])
    usual = (int(query["chars"]) - longest) // max(count - 1, 1)
    texts = [(_WORDS * (n // len(_WORDS) + 1))[:n] for n in [longest] + [usual] * (count - 1)]
    return Request(0, 0, None, path="embed", body=json.dumps({"input": texts}).encode())


THUMBNAILS = _Work(
    "thumbnails",
    ("PIL",),
    lambda query, path: Request(0, 0, None, path=path[1:]),
    lambda q, _: (f"{{ urlp(format) -m str {q['format']} }}", int(q["width"]) * int(q["height"])),
    "urlp_val(height),mul(txn.width)",
)
EMBEDDINGS = _Work(
    "embeddings",
    ("onnxruntime", "tokenizers", "huggingface_hub"),
    _texts,
    lambda _, request: ("TRUE", len(request.body)),
    "req.hdr_val(content-length)",
)


def real_work(work: _Work, rig: Rig, seed: int) -> Iterator[Scores]:
    if not all(map(importlib.util.find_spec, work.needs)):
        raise Unavailable("it needs `pip install '.[bench]'`")
    trace, rng = mixes.recording(f"{work.name}-quiet").trace, np.random.default_rng(seed)
    assert trace and trace.routes
    paths = [trace.routes[n] for n in rng.permutation(len(trace.routes))[: _SAMPLE + _REQUESTS]]
    queries = [dict(parse_qsl(path.partition("?")[2])) for path in paths]
    requests = list(map(work.request, queries, paths))
    command = sys.executable, "-P", "-m", f"loadgen.backends.{work.name}", "{port}", str(_SLOWER_BY)
    backends = [rig.beside(*command).url for _ in contest.CONTENDERS]
    sizes = _sizes(backends, requests[:_SAMPLE])
    rules = _by_size(work.fetch, list(map(work.feature, queries[:_SAMPLE], requests)), sizes)
    requests = requests[_SAMPLE:]
    arrivals = rng.exponential(sizes.mean() / _LOAD, _REQUESTS).cumsum()
    for request, due in zip(requests, arrivals, strict=True):
        request.due = due
    proxies = contest.plain_contenders(rig, backends.pop, 1)
    proxies[contest.TUNED] = rig.haproxy(backends.pop(), 1, rules)
    yield from contest.times(work.name, contest.side_by_side(proxies, requests), "mean", "p99")


def _sizes(backends: list[str], requests: list[Request]) -> Floats:
    """Time each request while all backends are busy, as in the run. Five warm each one up."""
    sizes = np.empty(len(requests))

    def time_a_share(first: int) -> None:
        for n in [*range(5), *range(first, len(requests), len(backends))]:
            size = timed(backends[first], requests[n])
            if n % len(backends) == first:
                sizes[n] = size

    with ThreadPoolExecutor(len(backends)) as pool:
        list(pool.map(time_a_share, range(len(backends))))
    return sizes


def timed(url: str, request: Request) -> float:
    opener, start = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic()
    with opener.open(f"{url}/{request.path}", request.body or None) as answer:
        answer.read()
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
