"""`nudge-loadgen bench`: runs the rounds, and reports medians with their spread."""

import functools
import statistics
from pathlib import Path
from typing import Annotated, Any

import typer

from loadgen.bench import bypass, overheads, tails, ways_in
from loadgen.bench.overheads import Measure, Sample
from loadgen.bench.rig import RequestsFailed, cpu_ticks, rig
from loadgen.markdown import print_headings, print_row
from nudge_scheduler.analytic import plots
from nudge_scheduler.cli import shell
from nudge_scheduler.errors import InputError
from nudge_scheduler.open_files import raise_open_file_limit

_TOLERABLE_THEFT = 0.1
MEASURES: dict[str, Measure] = {
    "handoff": overheads.handoff,
    "throughput": overheads.throughput,
    "memory": overheads.memory,
    "dispatch": overheads.dispatch,
    "replicas": overheads.replicas,
    "bypass": bypass.bypass,
    "websockets": bypass.websockets,
    "middleware": ways_in.middleware,
    "workers": ways_in.workers,
    **{f"p99-{mean * 1000:g}ms": functools.partial(tails.tails, mean) for mean in tails.PLANS},
}


def bench(
    rounds: Annotated[int, typer.Option(min=1, metavar="N")] = 3,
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
    """Measure the scheduler beside a real HAProxy. A round takes about seven minutes."""
    measures = dict(MEASURES)
    if against:
        measures["against"] = functools.partial(overheads.against, str(against.absolute()))
    if unknown := set(only or ()) - measures.keys():
        raise InputError(f"--only: {unknown.pop()!r} is not one of {', '.join(MEASURES)}")
    if plot:
        plots.check_plot_path(plot)
    raise_open_file_limit()
    samples: dict[str, list[Sample]] = {}
    for seed in range(rounds):
        for name in only or measures:
            for sample in _measure(name, measures[name], seed):
                samples.setdefault(sample.measure, []).append(sample)
    rows = [_summary(each) for each in samples.values()]
    if as_json:
        shell.print_json({"rounds": rounds, "measures": rows})
    else:
        _print_table(rows)
    if plot:
        with shell.file_errors("--plot", plot):
            _draw([row for row in rows if row["ratio"]], plot)


def _measure(name: str, measure: Measure, seed: int) -> list[Sample]:
    """A round that fails is left out, and does not cost the rest of a long run."""
    try:
        with rig() as processes:
            before = cpu_ticks()
            samples = list(measure(processes, seed))
    except RequestsFailed as error:
        shell.stderr.print(f"round {seed + 1}: {name} is left out, since requests failed: {error}")
        return []
    used, stolen = (after - earlier for after, earlier in zip(cpu_ticks(), before, strict=True))
    for sample in samples:
        against = f" against {_figure(sample.other)}" if sample.other else ""
        shell.stderr.print(f"round {seed + 1}: {sample.measure}: {_figure(sample.ours)}{against}")
    if stolen > _TOLERABLE_THEFT * used:
        share = stolen / (used + stolen)
        shell.warn(f"the machine's host withheld {share:.0%} of the CPU time wanted")
    return samples


def _spread(values: list[float]) -> dict[str, float] | None:
    return (
        {"median": statistics.median(values), "min": min(values), "max": max(values)}
        if values
        else None
    )


def _summary(samples: list[Sample]) -> dict[str, Any]:
    return {
        "rounds": len(samples),
        "measure": samples[0].measure,
        "unit": samples[0].unit,
        "ours": _spread([sample.ours for sample in samples]),
        "other": _spread([sample.other for sample in samples if sample.other]),
        "ratio": _spread([sample.ours / sample.other for sample in samples if sample.other]),
    }


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _print_table(rows: list[dict[str, Any]]) -> None:
    print_headings("measure", "ours", "the other", "ratio (least to most)")
    for row in rows:
        sides = [
            f"{_figure(s['median'])} {row['unit']}" if s else ""
            for s in (row["ours"], row["other"])
        ]
        ratio = (
            "**{median:.2f}** ({min:.2f} to {max:.2f})".format(**row["ratio"])
            if row["ratio"]
            else ""
        )
        print_row(row["measure"], *sides, ratio)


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
    panel.set_xticks(ticks := [0.125, 0.25, 0.5, 1, 2, 4], [f"{tick:g}" for tick in ticks])
    panel.minorticks_off()
    figure.savefig(path, dpi=100)
