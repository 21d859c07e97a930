"""`nudge-loadgen bench`: runs the rounds, and reports medians with their spread."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from loadgen.bench import (
    bypass,
    hard_traffic,
    overheads,
    real_work,
    releases,
    report,
    tails,
    ways_in,
)
from loadgen.bench.contest import Scores
from loadgen.bench.overheads import Sample
from loadgen.bench.rig import RequestsFailed, Rig, Unavailable, cpu_ticks, rig
from nudge_scheduler.analytic import plots
from nudge_scheduler.cli import shell
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit

_MAX_CPU_STEAL = 0.1
Measure = Callable[[Rig, int], Iterator[Sample | Scores]]
_REAL = {
    work.name: work for work in (real_work.THUMBNAILS, real_work.INVOICES, real_work.EMBEDDINGS)
}
_IMITATED: dict[str, Measure] = {
    "exports": hard_traffic.exports,
    "llm": hard_traffic.llm,
    "overload": hard_traffic.overload,
    "flood": hard_traffic.flood,
    "models": hard_traffic.models,
}
_COSTS: dict[str, Measure] = {
    "hop": overheads.hop,
    "handoff": overheads.handoff,
    "throughput": overheads.throughput,
    "auto": overheads.auto_slots,
    "features": overheads.features,
    "memory": overheads.memory,
    "dispatch": overheads.dispatch,
    "replicas": overheads.replicas,
    "bypass": bypass.bypass,
    "websockets": bypass.websockets,
    "middleware": ways_in.middleware,
    "workers": ways_in.workers,
}
_SHORT = ["thumbnails", "invoices", *_IMITATED]
_SHORT_SECONDS = 36
# These use exact hints and tuned settings, so they run only when named in --only.
_IDEALS = {f"p99-{mean * 1000:g}ms": functools.partial(tails.tails, mean) for mean in tails.PLANS}
MEASURES = *_REAL, *_IMITATED, *_COSTS, *_IDEALS


def bench(
    rounds: Annotated[int, typer.Option(min=1, metavar="N")] = 3,
    seconds: Annotated[
        float, typer.Option(min=1, metavar="N", help="Of a real backend, for each contender.")
    ] = 120,
    short: Annotated[
        bool, typer.Option("--short", help="One round of most gains, in ten minutes.")
    ] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Repeatable: {', '.join(MEASURES)}.")
    ] = None,
    against: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help=f"Another release's `nudge`, for {', '.join(releases.MEASURES)}."
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the ratios.")] = None,
    as_json: shell.AsJson = False,
) -> None:
    """Measure the scheduler beside no proxy and a real HAProxy. A round takes about 50 minutes."""
    seconds = min(seconds, _SHORT_SECONDS) if short else seconds
    measures: dict[str, Measure] = {
        name: functools.partial(real_work.real_work, work, seconds) for name, work in _REAL.items()
    }
    measures |= _IMITATED | _COSTS | _IDEALS
    if against:
        other = str(against.absolute())
        measures |= {n: functools.partial(each, other) for n, each in releases.MEASURES.items()}
    if unknown := set(only or ()) - measures.keys():
        raise InputError(f"--only: {unknown.pop()!r} is not one of {', '.join(MEASURES)}")
    if plot:
        plots.check_plot_path(plot)
    raise_open_file_limit()
    samples: dict[str, list[Any]] = {}
    usual = _SHORT if short else [name for name in measures if name not in _IDEALS]
    for seed in range(rounds := 1 if short else rounds):
        for name in only or usual:
            for sample in _measure(name, measures[name], seed):
                samples.setdefault(sample.measure, []).append(sample)
    rows = [report.summary(each) for each in samples.values() if isinstance(each[0], Sample)]
    gains = [
        report.contender_summary(each) for each in samples.values() if isinstance(each[0], Scores)
    ]
    if as_json:
        shell.print_json({"rounds": rounds, "measures": rows, "gains": gains})
    else:
        report.print_tables(gains, rows)
    if plot:
        with shell.file_errors("--plot", plot):
            report.draw(gains, rows, plot)


def _measure(name: str, measure: Measure, seed: int) -> list[Sample | Scores]:
    """Run one round of a measure. A failed round is skipped, so that a long run continues."""
    try:
        with rig() as processes:
            before = cpu_ticks()
            samples = list(measure(processes, seed))
    except RequestsFailed as error:
        shell.stderr.print(f"round {seed + 1}: {name} is left out, since requests failed: {error}")
        return []
    except Unavailable as error:
        shell.stderr.print(f"round {seed + 1}: {name} is left out: {error}")
        return []
    used, stolen = (after - earlier for after, earlier in zip(cpu_ticks(), before, strict=True))
    for sample in samples:
        figures = sample.figures.values() if isinstance(sample, Scores) else sample[2:]
        shown = ", ".join(report.figure(each) for each in figures if each is not None)
        shell.stderr.print(f"round {seed + 1}: {sample.measure}: {shown}")
    if stolen > _MAX_CPU_STEAL * used:
        share = stolen / (used + stolen)
        shell.warn(f"the machine's host withheld {share:.0%} of the CPU time wanted")
    return samples
