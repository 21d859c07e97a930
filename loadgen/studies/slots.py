"""Simulated studies of `--slots auto`, each from a cold start and with no other setting."""

import math
from collections.abc import Iterator

import numpy as np

from loadgen import mixes
from loadgen.markdown import print_headings, print_row
from loadgen.studies.auto import Jobs, geometric_mean
from nudge_scheduler.analytic import Choice, Workload
from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.families import PAPER
from nudge_scheduler.analytic.simulation.comparison import USUAL_MAX_SLOTS
from nudge_scheduler.analytic.simulation.estimates import Estimates, on_arrival
from nudge_scheduler.analytic.simulation.server import Baseline, Server, Setup, no_proxy
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed

FIGURES = "mean", "p50", "p90", "p99", "p99.9"
_NOISE = 0.25  # in the estimates, where sizes are learnable
# Each kind of backend, with the load that suits it and the numeric limits to try.
KINDS = {
    "queues, 1 worker": (BackendModel(workers=1), 0.8, [1]),
    "queues, 4 workers": (BackendModel(workers=4), 3.2, [4]),
    "rejects past 2": (BackendModel(rejects_above=2), 1.6, [2]),
    "batches, as llama.cpp": (BackendModel(Speed(1, 0.226)), 1.2, [4, 8, 16, USUAL_MAX_SLOTS]),
    "waits on I/O": (BackendModel(), 8, [USUAL_MAX_SLOTS]),
}


def figures(times: Floats) -> Floats:
    """Return `FIGURES` for the requests that were answered."""
    answered = times[np.isfinite(times)]
    return np.array([answered.mean(), *np.quantile(answered, [0.5, 0.9, 0.99, 0.999])])


def response_times(
    workload: Workload,
    setup: Setup,
    jobs: int,
    policy: str | None = "auto",
    estimates: Estimates = "learned",
) -> Floats:
    """Return each request's time, or infinity. A `policy` of None means no proxy."""
    total = workload.length(jobs, jobs)
    run = Baseline(no_proxy(setup), total)
    if policy:
        run = Server(workload, Choice(policy), total, estimates == "learned", setup)
    times = np.empty(total)
    for piece in on_arrival(workload, total, 0, _NOISE, estimates):
        numbers, responses = run.feed(piece)
        times[numbers.astype(int)] = responses
    return times


def to_no_proxy(workload: Workload, jobs: int, estimates: Estimates = "learned") -> Floats:
    """Return `FIGURES` as ratios, on a backend with a core for each of the workload's slots."""
    setup = Setup(USUAL_MAX_SLOTS, True, BackendModel(Speed(workload.slots)))
    ours, direct = (response_times(workload, setup, jobs, p, estimates) for p in ("auto", None))
    return np.asarray(figures(ours) / figures(direct))


def recordings(slots: int, load: float = 0.8) -> Iterator[Workload]:
    for name in mixes.RECORDINGS:
        trace = mixes.recording(name).trace
        assert trace
        yield Workload.replay(trace, load, slots)


def slots(jobs: Jobs = 50_000) -> None:
    """The ratios of --slots auto to no proxy, on a backend that time-shares, at load 0.8."""
    print_headings("traffic", "cores", *FIGURES)
    for cores in (1, 4):
        ratios = geometric_mean([to_no_proxy(each, jobs) for each in recordings(cores)])
        print_row("the recordings", cores, ratios=ratios)
    for share, factor in ((0.005, 200), (0.05, 50)):
        ratios = to_no_proxy(mixes.two_routes(share, factor, 2, jobs), jobs)
        print_row(f"{share * 100:g}% are {factor} times the size", 2, ratios=ratios)


def slots_safety(jobs: Jobs = 10_000, cores: list[int] | None = None) -> None:
    """The worst ratio of --slots auto to no proxy, over the paper's distributions."""
    print_headings("cores", "load", "sizes", "mean, median", "worst of p50 to p99.9", "where")
    knowledge: dict[str, Estimates] = {"learnable": "exact", "not learnable": "random"}
    for count in cores or (1, 2, 4, 16):
        for load in (0.5, 0.8, 0.95):
            for label, estimates in knowledge.items():
                workloads = (
                    Workload.poisson(f"{f.__name__}:mean=50ms", load, count) for f in PAPER
                )
                each = np.array([to_no_proxy(workload, jobs, estimates) for workload in workloads])
                family, figure = np.unravel_index(each[:, 1:].argmax(), each[:, 1:].shape)
                where = f"{PAPER[family].__name__} {FIGURES[figure + 1]}"
                worst, mean = each[:, 1:].max(), np.median(each[:, 0])
                print_row(count, load, label, f"{mean:.2f}", f"{worst:.2f}", where)


def to_best_number(kind: str, workload: Workload, jobs: int) -> tuple[Floats, float]:
    """Return the mean and p99 as ratios to those of the best numeric limit, and the share of
    requests after the first 300 that the backend rejected."""
    backend, _, numbers = KINDS[kind]
    ours = response_times(workload, Setup(USUAL_MAX_SLOTS, True, backend), jobs)
    numeric = [figures(response_times(workload, Setup(n, False, backend), jobs)) for n in numbers]
    return (figures(ours) / np.min(numeric, axis=0))[[0, 3]], float(np.isinf(ours[300:]).mean())


def slots_kinds(jobs: Jobs = 10_000) -> None:
    """The ratios of --slots auto to the best fixed limit, on backends that do not time-share."""
    print_headings("the backend", "mean", "p99", "rejected")
    for kind, (_, load, _) in KINDS.items():
        count = math.ceil(load)
        results = [to_best_number(kind, each, jobs) for each in recordings(count, load / count)]
        mean, p99 = geometric_mean([ratios for ratios, _ in results])
        rejected = np.mean([share for _, share in results])
        print_row(kind, f"{mean:.2f}", f"{p99:.2f}", f"{rejected:.2%}")
