"""`nudge-loadgen bench`: runs the rounds, and reports medians with their spread."""

import functools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from loadgen.bench import bypass, hard_traffic, overheads, real_work, tails, ways_in
from loadgen.bench.contest import AUTO, CONTENDERS, TUNED, USUAL, Scores
from loadgen.bench.overheads import Sample
from loadgen.bench.rig import RequestsFailed, Rig, Unavailable, cpu_ticks, rig
from loadgen.markdown import print_headings, print_row
from nudge_scheduler.analytic import plots
from nudge_scheduler.cli import shell
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit

_MAX_CPU_STEAL = 0.1
Measure = Callable[[Rig, int], Iterator[Sample | Scores]]
_GAINS: dict[str, Measure] = {
    "thumbnails": functools.partial(real_work.real_work, real_work.THUMBNAILS),
    "embeddings": functools.partial(real_work.real_work, real_work.EMBEDDINGS),
    "exports": hard_traffic.exports,
    "llm": hard_traffic.llm,
    "overload": hard_traffic.overload,
    "flood": hard_traffic.flood,
}
_COSTS: dict[str, Measure] = {
    "handoff": overheads.handoff,
    "throughput": overheads.throughput,
    "features": overheads.features,
    "memory": overheads.memory,
    "dispatch": overheads.dispatch,
    "replicas": overheads.replicas,
    "bypass": bypass.bypass,
    "websockets": bypass.websockets,
    "middleware": ways_in.middleware,
    "workers": ways_in.workers,
}
_SHORT = [name for name in _GAINS if name != "embeddings"]  # slow, and a download
# These use exact hints and tuned settings, so they run only when named in --only.
_IDEALS = {f"p99-{mean * 1000:g}ms": functools.partial(tails.tails, mean) for mean in tails.PLANS}
MEASURES: dict[str, Measure] = {**_GAINS, **_COSTS, **_IDEALS}


def bench(
    rounds: Annotated[int, typer.Option(min=1, metavar="N")] = 3,
    short: Annotated[
        bool, typer.Option("--short", help="One round of most gains, in ten minutes.")
    ] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Repeatable: {', '.join(MEASURES)}.")
    ] = None,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Another release's `nudge`, for the measure `against`."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the ratios.")] = None,
    as_json: shell.AsJson = False,
) -> None:
    """Measure the scheduler beside a real HAProxy. A round takes about twenty minutes."""
    measures = dict(MEASURES)
    if against:
        measures["against"] = functools.partial(overheads.against, str(against.absolute()))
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
    rows = [_summary(each) for each in samples.values() if isinstance(each[0], Sample)]
    gains = [_contender_summary(each) for each in samples.values() if isinstance(each[0], Scores)]
    if as_json:
        shell.print_json({"rounds": rounds, "measures": rows, "gains": gains})
    else:
        _print_tables(gains, rows)
    if plot:
        with shell.file_errors("--plot", plot):
            _draw([row for row in gains + rows if row["ratio"]], plot)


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
        shown = ", ".join(_figure(each) for each in figures if each is not None)
        shell.stderr.print(f"round {seed + 1}: {sample.measure}: {shown}")
    if stolen > _MAX_CPU_STEAL * used:
        share = stolen / (used + stolen)
        shell.warn(f"the machine's host withheld {share:.0%} of the CPU time wanted")
    return samples


def _spread(values: list[float]) -> dict[str, float] | None:
    if not values:
        return None
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def _summary(samples: list[Sample]) -> dict[str, Any]:
    return {
        "rounds": len(samples),
        "measure": samples[0].measure,
        "unit": samples[0].unit,
        "ours": _spread([sample.ours for sample in samples]),
        "other": _spread([sample.other for sample in samples if sample.other]),
        "ratio": _spread([sample.ours / sample.other for sample in samples if sample.other]),
    }


def _contender_summary(rounds: list[Scores]) -> dict[str, Any]:
    """Summarise each contender. The ratio compares `auto` with the better HAProxy."""
    sides = {name: [scores.figures[name] for scores in rounds] for name in CONTENDERS}
    peer = min(sides[USUAL], sides[TUNED], key=statistics.median)
    ratios = [ours / other for ours, other in zip(sides[AUTO], peer, strict=True) if other]
    return {
        "rounds": len(rounds),
        "measure": rounds[0].measure,
        "unit": rounds[0].unit,
        **{name: _spread(figures) for name, figures in sides.items()},
        "ratio": _spread(ratios),
    }


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _print_tables(gains: list[dict[str, Any]], costs: list[dict[str, Any]]) -> None:
    if gains:
        print_headings("", *CONTENDERS, "auto, to the better HAProxy")
        for row in gains:
            print_row(row["measure"], *_cells(row, *CONTENDERS))
        print()
    if costs:
        print_headings("measure", "ours", "the other", "ratio (least to most)")
        for row in costs:
            print_row(row["measure"], *_cells(row, "ours", "other"))


def _cells(row: dict[str, Any], *sides: str) -> list[str]:
    unit, ratio = row["unit"], row["ratio"]
    figures = [f"{_figure(row[side]['median'])} {unit}" if row[side] else "" for side in sides]
    shown = "**{median:.2f}** ({min:.2f} to {max:.2f})".format(**ratio) if ratio else ""
    return [*figures, shown]


def _draw(rows: list[dict[str, Any]], path: Path) -> None:
    figure, [panel] = plots.panels(1)
    figure.set_size_inches(10, 1.2 + 0.3 * len(rows))
    for n, row in enumerate(rows):
        panel.plot([row["ratio"]["min"], row["ratio"]["max"]], [n, n], color="C0")
        panel.plot(row["ratio"]["median"], n, "o", color="C0")
    panel.set_yticks(range(len(rows)), [row["measure"] for row in rows])
    panel.axvline(1, color="black", linewidth=0.6)
    panel.invert_yaxis()
    panel.set(xlabel="ratio: median and range of the rounds", xscale="log")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.tick_params(axis="x", which="minor", labelbottom=False)
    figure.savefig(path, dpi=100)
