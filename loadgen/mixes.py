"""Seeded workloads that the benchmarks and studies share."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np

from loadgen.traffic import Request
from nudge_scheduler.analytic import Trace, Workload, read_trace
from nudge_scheduler.analytic.distributions import Floats

CLIENT_TIMEOUT = 0.6  # seconds, for the clients of `twice_the_capacity`
RECORDINGS = "thumbnails-quiet", "thumbnails-noisy", "embeddings-quiet", "embeddings-noisy"
MODEL_SERVERS, _MODELS, _MODEL_SIZE = 3, 8, 0.03
_RUSH = 400  # requests


def recording(name: str) -> Workload:
    """A real backend's requests, with the time that each took."""
    return Workload.replay(read_trace(str(files("loadgen") / "recordings" / f"{name}.csv.gz")))


def rushes(name: str, seed: int = 0, count: int = 8) -> Workload:
    """Build `count` rushes of 400 of a recording's requests, each at load 0.8.

    Each rush is followed by an idle spell three times as long, so the average load is 0.2.
    """
    trace = _poisson_sample(name, count * _RUSH, seed)
    arrivals = trace.arrivals.reshape(count, _RUSH)
    idle_before = 3 * np.append(0, arrivals[:-1, -1])
    return Workload.replay(replace(trace, arrivals=(arrivals + idle_before[:, None]).ravel()))


def cold_start(name: str, seed: int = 0) -> Workload:
    """Build the first 300 requests that a new server gets, from a recording and at load 0.8."""
    return Workload.replay(_poisson_sample(name, 300, seed))


def _poisson_sample(name: str, count: int, seed: int) -> Trace:
    """Take a recording's requests from a random point on, with Poisson arrivals at load 0.8."""
    rng, trace = np.random.default_rng(seed), recording(name).trace
    assert trace and trace.routes
    taken = (rng.integers(len(trace.sizes)) + np.arange(count)) % len(trace.sizes)
    sizes = trace.sizes[taken]
    gaps = rng.exponential(sizes.mean() / 0.8, count)
    return Trace(_times(gaps), sizes, [trace.routes[n] for n in taken])


def azure(folder: Path, name: str) -> Trace:
    return read_trace(
        folder / f"AzureLLMInferenceTrace_{name}.csv",
        size_columns=["ContextTokens:0.0002", "GeneratedTokens:0.02"],
        feature_columns=["ContextTokens"],
    )


def twice_the_capacity(jobs: int, seed: int, learnable: bool) -> list[Request]:
    arrivals, sizes = Workload.poisson("hyperexp:mean=40ms", 2, slots=4).jobs(jobs, seed)
    pages = np.ceil(1000 * sizes * np.random.default_rng(seed).lognormal(0, 0.3, jobs))
    rows = zip(arrivals.tolist(), sizes.tolist(), pages.tolist(), strict=True)
    return [Request(due, size, None, path=f"?pages={n:.0f}" * learnable) for due, size, n in rows]


def model_traffic(seconds: float, load: float, seed: int, free: bool = False) -> list[Request]:
    """Return Poisson arrivals with exponential sizes, for models whose popularity is Zipf's.

    A change of model takes one mean size, unless it is `free`. The load does not count changes.
    """
    rng, rate = np.random.default_rng(seed), load * MODEL_SERVERS / _MODEL_SIZE
    times = np.cumsum(rng.exponential(1 / rate, count := round(seconds * rate))).tolist()
    popularity, change = 1 / np.arange(1, _MODELS + 1), 0 if free else _MODEL_SIZE
    models = rng.choice(_MODELS, count, p=popularity / popularity.sum())
    rows = zip(times, rng.exponential(_MODEL_SIZE, count).tolist(), models, strict=True)
    return [Request(due, size, None, path=f"?model=m{n}&load={change}") for due, size, n in rows]


def two_routes(share: float, factor: float, slots: int, jobs: int, seed: int = 0) -> Workload:
    """Build a workload at load 0.8 in which `share` of the requests are `factor` times larger.

    Each size varies by about 30%.
    """
    rng = np.random.default_rng(seed)
    large = rng.random(jobs) < share
    sizes = 0.01 * np.where(large, factor, 1) * rng.lognormal(0, 0.3, jobs)
    routes = ["GET /export" if each else "GET /page" for each in large]
    return Workload.replay(Trace(_times(rng.exponential(1, jobs)), sizes, routes), 0.8, slots)


def drifting(slots: int, jobs: int, seed: int = 0) -> Workload:
    """The backend's speed swings by a factor of two, and the load with it, from 0.5 to 1."""
    rng = np.random.default_rng(seed)
    slowness = 2 ** (np.sin(np.arange(jobs) * 2 * np.pi / 3000) / 2)
    return _sized_by_query(rng, rng.exponential(1, jobs), slowness, 0.73, slots)


def bursty(slots: int, jobs: int, seed: int = 0) -> Workload:
    """Load 0.6, but 1.5 for a fifth of the requests, 300 at a time."""
    rng = np.random.default_rng(seed)
    rushed = np.repeat(rng.random(jobs // 300 + 1) < 0.2, 300)[:jobs]
    gaps = rng.exponential(1, jobs) / np.where(rushed, 1.5, 0.6)
    return _sized_by_query(rng, gaps, np.ones(jobs), 0.68, slots)


def _sized_by_query(
    rng: np.random.Generator, gaps: Floats, slowness: Floats, load: float, slots: int
) -> Workload:
    pages = np.ceil(rng.gamma(0.5, 40, len(gaps)))
    sizes = (0.005 + 0.002 * pages) * slowness * rng.lognormal(0, 0.2, len(gaps))
    routes = [f"GET /report?pages={count:.0f}" for count in pages]
    return Workload.replay(Trace(_times(gaps), sizes, routes), load, slots)


def _times(gaps: Floats) -> Floats:
    return np.cumsum(gaps) - gaps[:1]
