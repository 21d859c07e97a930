"""The studies of `--policy auto`, each from a cold start and with no other setting."""

import json
import tempfile
import time
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

from loadgen import mixes
from loadgen.bench.real_work import THUMBNAILS, start_backend, timed
from loadgen.bench.rig import Rig, rig
from loadgen.markdown import print_headings, print_row
from loadgen.traffic import ProxyTarget, Request, send_traffic
from nudge_scheduler import loop
from nudge_scheduler.analytic import Choice, Trace, Workload, simulate
from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.families import PAPER
from nudge_scheduler.analytic.simulation.estimates import Estimates
from nudge_scheduler.children import read_json
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import in_request
from nudge_scheduler.learning.sizes.features import Features

Jobs = Annotated[int, typer.Option(min=1000, metavar="N")]
_FIGURES = "mean", "p50", "p99", "p99.9"


def _ratios(
    workload: Workload,
    policy: str = "auto",
    estimates: Estimates = "learned",
    jobs: int | None = None,
) -> Floats:
    result = simulate(workload, Choice(policy), estimates=estimates, jobs=jobs)
    return np.array([result.ratio(figure).value for figure in _FIGURES])


def geometric_mean(rows: list[Floats]) -> Floats:
    return np.asarray(np.exp(np.log(rows).mean(axis=0)))


def over_recordings(mix: Callable[[str, int], Workload], seeds: int) -> Floats:
    """Return the geometric mean of auto's ratios to FCFS, over every recording and seed."""
    each = [_ratios(mix(name, seed)) for name in mixes.RECORDINGS for seed in range(seeds)]
    return geometric_mean(each)


def auto(jobs: Jobs = 500_000) -> None:
    """Auto on recorded traffic, and with rushes, rare very large requests, drift or bursts."""
    print_headings("traffic", "slots", *_FIGURES)
    recorded = [_ratios(mixes.recording(name)) for name in mixes.RECORDINGS]
    for name, ratios in zip(mixes.RECORDINGS, recorded, strict=True):
        print_row(name, 1, ratios=ratios)
    print_row("their geometric mean", 1, ratios=geometric_mean(recorded))
    print_row("their requests in rushes", 1, ratios=over_recordings(mixes.rushes, seeds=5))
    print_row(
        "300 of them after a cold start", 1, ratios=over_recordings(mixes.cold_start, seeds=25)
    )
    for share, factor, slots in ((0.005, 200, 4), (0.005, 200, 8), (0.05, 50, 4), (0.2, 20, 4)):
        workload = mixes.two_routes(share, factor, slots, jobs)
        print_row(f"{share * 100:g}% are {factor} times the size", slots, ratios=_ratios(workload))
    for mix in (mixes.drifting, mixes.bursty):
        for slots in (1, 4):
            print_row(mix.__name__, slots, ratios=_ratios(mix(slots, jobs)))


def safety(jobs: Jobs = 200_000, estimates: Literal["exact", "random"] = "exact") -> None:
    """Auto's ratios to FCFS over the paper's distributions, at several loads and slot counts."""
    print_headings("slots", "load", "mean, median", "p99, median", "worst of p50, p99, p99.9")
    for slots in (1, 4, 16):
        for load in (0.4, 0.8, 0.95):
            workloads = (Workload.poisson(family(), load, slots) for family in PAPER)
            each = np.array([_ratios(w, estimates=estimates, jobs=jobs) for w in workloads])
            print_row(
                slots, load, ratios=np.append(np.median(each, axis=0)[::2], each[:, 1:].max())
            )


def live(
    recording: str = "thumbnails-quiet",
    policy: str = "auto",
    pillow: Annotated[bool, typer.Option(help="Make real thumbnails instead of sleeping.")] = False,
) -> None:
    """A recording's requests through a real server, and the simulator's replay of that run."""
    trace = mixes.recording(recording).trace
    assert trace and trace.routes
    rows = zip(trace.arrivals.tolist(), trace.sizes.tolist(), trace.routes, strict=True)
    requests = [Request(due, size, None, path=route[1:]) for due, size, route in rows]
    with rig() as processes, tempfile.TemporaryDirectory() as folder:
        backend = _thumbnails(processes, requests) if pillow else processes.backend()
        log = Path(folder, "log")
        nudge = processes.nudge(backend, 1, f"--policy={policy}", f"--request-log={log}")
        loop.run(send_traffic(ProxyTarget(nudge.url), requests))
        time.sleep(1)  # The request log and the shadow lag the real queue.
        recent = read_json(f"{nudge.api}/v1/status")["recent"]
        entries = sorted(map(json.loads, log.read_text().splitlines()), key=itemgetter("arrival"))
    print_headings(f"{sum(each.ok for each in requests)} of {len(requests)} answered", *_FIGURES)
    shadowed = [recent["response"][name] / recent["fcfs"][name] for name in recent["fcfs"]]
    print_row("live, to the shadow", ratios=shadowed)
    replayed = _as_workload(entries, [request.path for request in requests])
    print_row(f"simulated (load {replayed.load:.2f})", ratios=_ratios(replayed, policy))


def _thumbnails(processes: Rig, requests: list[Request]) -> str:
    """Start the thumbnail server, and space the requests for load 0.8 on this machine."""
    url = start_backend(THUMBNAILS, processes).url
    mean_size = float(np.mean([timed(url, r) for r in requests[::5]]))
    stretch = mean_size / 0.8 / (requests[-1].due / len(requests))
    for request in requests:
        request.due *= stretch
    return url


def _as_workload(entries: list[dict[str, Any]], paths: list[str]) -> Workload:
    arrivals, sizes = np.array([[each["arrival"], each["service_s"]] for each in entries]).T.copy()
    return Workload.replay(Trace(arrivals - arrivals[0], sizes, [f"/{path}" for path in paths]))


def sizing(jobs: Jobs = 20_000) -> None:
    """The time to find a 2 KB JSON body's features, estimate its size and learn from it."""
    rng, estimator, requests = np.random.default_rng(0), SizeEstimator(), []
    for n, tokens in enumerate(rng.integers(1, 500, jobs).tolist()):
        lengths = rng.integers(200, 700, 4).tolist()
        messages = [{"role": "user", "content": "x" * length} for length in lengths]
        chat = {"model": ("small", "large")[n % 2], "messages": messages, "max_tokens": tokens}
        chat |= {"temperature": 0.7, "stream": False, "user": f"u{n}"}
        size = 0.001 * tokens * (1 + 4 * (n % 2)) * rng.lognormal(0, 0.1)
        requests.append((json.dumps(chat).encode(), size))
    start = time.perf_counter()
    for body, _ in requests:
        json.loads(body)
    parsed = time.perf_counter()
    for body, size in requests:
        feature_map = in_request(b"", {}, len(body), lambda at, count: body[at : at + count])  # noqa: B023
        features = Features("POST", "/chat", None, (len(body),), feature_map)
        estimator.learn(estimator.read(features), size)
    ours, loads = time.perf_counter() - parsed, parsed - start
    print_headings("each request", "to json.loads", "cost follows")
    follows = estimator.busiest(1)[0][1].follows
    print_row(f"{ours / jobs * 1e6:.0f} µs", f"{ours / loads:.1f}", follows)
