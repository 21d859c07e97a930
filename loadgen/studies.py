"""Seeded studies of the policies, behind the figures in the docs."""

import json
import tempfile
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

from loadgen.bench.rig import rig
from loadgen.markdown import print_headings, print_row
from loadgen.traffic import ProxyTarget, Shot, fire
from nudge_scheduler import loop
from nudge_scheduler.analytic import Choice, Queue, Trace, Workload, simulate, tune
from nudge_scheduler.analytic.families import PAPER, distribution
from nudge_scheduler.analytic.tally import Interval
from nudge_scheduler.analytic.target import GUARDED, Target
from nudge_scheduler.analytic.variants import variants
from nudge_scheduler.cli import shell

app = shell.command_group("Seeded studies of the policies. Each prints a Markdown table.")

Jobs = Annotated[int, typer.Option(min=1000, metavar="N")]
_NAMES = [each.__name__ for each in PAPER]


def _shown(interval: Interval) -> str:
    return f"{interval.value:.3f} ± {interval.high - interval.value:.3f}"


@app.command()
def policies(jobs: Jobs = 10_000_000) -> None:
    """Each policy with learned parameters, and auto's choice, on hyperexponential sizes."""
    print_headings("slots", "policy", "mean", "p50", "p99", "p99.9")
    for slots in (1, 4):
        workload = Workload.poisson("hyperexp", 0.8, slots)
        choices = {name: Choice(name) for name in ("nudge", "nudge-k", "nudge-m", "boost")}
        for label, guard in (("auto", True), ("auto, --no-guard", False)):
            settings: Any = tune(workload, policy="auto", guard=guard).settings
            choices[f"{label} ({settings['policy']})"] = Choice(**settings)
        for label, choice in choices.items():
            result = simulate(workload, choice, jobs=jobs, seed=1)
            print_row(slots, label, *(_shown(result.ratio(t)) for t in (Target("mean"), *GUARDED)))


@app.command()
def asymptotics(jobs: Jobs = 40_000_000) -> None:
    """The far-tail formulas, beside the tail improvement simulated at FCFS's p99.99."""
    cases = [(name, load, "boost") for name in _NAMES for load in (0.4, 0.8)]
    for name, load in (("exponential", 0.8), ("hyperexponential", 0.4), ("hyperexponential", 0.8)):
        cases += [(name, load, "nudge-k"), (name, load, "nudge-m")]
    print_headings("sizes", "load", "policy", "formula", "simulated")
    for name, load, policy in cases:
        queue = Queue(distribution(name), load)
        limits = variants(queue, x1=1)
        choice = Choice(policy, x1=1, k=limits.best_k, gamma=queue.theta, max_boost=1e9)
        result = simulate(Workload.poisson(name, load), choice, jobs=jobs)
        ratio = result.ratio(Target("deadline", result.fcfs("p99.99").value))
        limit = getattr(limits, f"asym_tir_{policy.replace('-', '_')}")
        gain = Interval(1 - ratio.value, 1 - ratio.high, 1 - ratio.low)
        print_row(name, load, policy, f"{limit:.3f}", _shown(gain))


@app.command()
def safety(jobs: Jobs = 5_000_000, estimates: Literal["exact", "random"] = "exact") -> None:
    """auto's choice for each of the paper's distributions, run on a fresh seed."""
    print_headings(
        "slots", "load", "chose FCFS", "p99, best", "p99, median", "worst of p50, p99, p99.9"
    )
    for slots in (1, 4, 16):
        for load in (0.4, 0.8, 0.95):
            results = []
            for name in _NAMES:
                workload = Workload.poisson(name, load, slots)
                settings: Any = tune(workload, policy="auto", estimates=estimates).settings
                if settings["policy"] != "fcfs":  # which is FCFS to the last digit
                    choice = Choice(**settings)
                    results.append(
                        simulate(workload, choice, jobs=jobs, seed=1, estimates=estimates)
                    )
            stayed = [Interval(1, 1, 1)] * (len(_NAMES) - len(results))
            p99 = [result.ratio("p99") for result in results] + stayed
            worst = max([result.ratio(t) for result in results for t in GUARDED] or stayed)
            median = f"{np.median([ratio.value for ratio in p99]):.3f}"
            print_row(
                slots,
                load,
                f"{len(stayed)} of {len(_NAMES)}",
                _shown(min(p99)),
                median,
                _shown(worst),
            )


def _model_server_traffic(jobs: int, seed: int) -> Iterator[Shot]:
    """Two quick routes, and one whose time grows with `max_tokens`; each time is off by 10%."""
    rng = np.random.default_rng(seed)
    routes = rng.choice(3, jobs, p=[0.5, 0.2, 0.3])
    tokens = np.ceil(rng.exponential(200, jobs))
    sizes = np.choose(routes, [0.002, 0.005, 0.001 + 0.0001 * tokens]) * rng.lognormal(0, 0.1, jobs)
    arrivals = np.cumsum(rng.exponential(sizes.mean() / 0.8, jobs))
    for n, (due, size) in enumerate(zip(arrivals.tolist(), sizes.tolist(), strict=True)):
        path = ("embed", f"documents/{n}/summary", "generate")[routes[n]]
        body = json.dumps({"max_tokens": tokens[n]}).ljust(32).encode()
        yield Shot(due, size, size, path=path, body=body)


@app.command()
def learning(jobs: Jobs = 10_000, seeds: Annotated[int, typer.Option(min=1)] = 3) -> None:
    """Under Boost: the gain with the sizes that a live server learns, beside that with exact ones.

    Two live runs differ by more than the two gains do. So one run is logged, and its arrivals and
    service times are replayed twice: with the estimates that it made, and with the exact sizes.
    """
    print_headings("seed", "p99 to FCFS's, learned", "exact", "share of the gain")
    for seed in range(seeds):
        log = _live_log(list(_model_server_traffic(jobs, seed)))
        learned, exact = (_replayed(log, known) for known in ("estimate_s", "hint_s"))
        share = (1 - learned.value) / (1 - exact.value)
        print_row(seed, _shown(learned), _shown(exact), f"{share:.0%}")


def _live_log(shots: list[Shot]) -> list[dict[str, Any]]:
    """In order of arrival. The server logs the hints, but does not use them."""
    flags = "--policy=boost", "--no-hints", "--feature=json:max_tokens"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log")
        with rig() as processes:
            nudge = processes.nudge(processes.backend(), 1, *flags, f"--request-log={path}")
            loop.run(fire(ProxyTarget(nudge.url), shots))
        return sorted(map(json.loads, path.read_text().splitlines()), key=itemgetter("arrival"))


def _replayed(log: list[dict[str, Any]], known: str) -> Interval:
    arrivals, sizes, hints = (
        np.array([entry[name] for entry in log if entry["service_s"]], dtype=float)
        for name in ("arrival", "service_s", known)
    )
    workload = Workload.replay(Trace(arrivals - arrivals[0], sizes, hints=hints))
    return simulate(workload, Choice("boost"), estimates="stated").ratio("p99")
