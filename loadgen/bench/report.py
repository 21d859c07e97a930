"""Summarises the rounds of a benchmark as tables, and as a chart."""

import math
import statistics
from pathlib import Path
from typing import Any

from loadgen.bench.contest import AUTO, CONTENDERS, DIRECT, NUDGE, TUNED, Scores
from loadgen.bench.overheads import Sample
from loadgen.markdown import print_headings, print_row
from nudge_scheduler.analytic import plots

Row = dict[str, Any]

_HEADINGS = {DIRECT: DIRECT, TUNED: TUNED, NUDGE: "plain Nudge", AUTO: "`--slots auto`"}


def summary(samples: list[Sample]) -> Row:
    ours, other = [each.ours for each in samples], [each.other for each in samples if each.other]
    return {
        "rounds": len(samples),
        "measure": samples[0].measure,
        "unit": samples[0].unit,
        "ours": _spread(ours),
        "other": _spread(other),
        "ratio": _ratio(ours, other),
    }


def contender_summary(rounds: list[Scores]) -> Row:
    """Summarise each contender. `ratio` compares auto with HAProxy."""
    sides = {name: [r.figures[name] for r in rounds if name in r.figures] for name in CONTENDERS}
    return {
        "rounds": len(rounds),
        "measure": rounds[0].measure,
        "unit": rounds[0].unit,
        **{name: _spread(figures) for name, figures in sides.items()},
        "ratio": _ratio(sides[AUTO], sides[TUNED]),
        "ratio_to_no_proxy": _ratio(sides[AUTO], sides[DIRECT]),
    }


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def print_tables(gains: list[Row], costs: list[Row]) -> None:
    if gains:
        print_headings("", *_HEADINGS.values(), "auto to no proxy", "auto to HAProxy")
        for row in gains:
            print_row(row["measure"], *_cells(row, CONTENDERS, ("ratio_to_no_proxy", "ratio")))
        print()
    if costs:
        print_headings("measure", "ours", "the other", "ratio")
        for row in costs:
            print_row(row["measure"], *_cells(row, ("ours", "other"), ("ratio",)))


def draw(gains: list[Row], costs: list[Row], path: Path) -> None:
    """Draw auto's response times as shares of those with no proxy or, lacking any, the costs."""
    timed = (row for row in gains if row["unit"] == "ms")
    ratios = {row["measure"]: ratio for row in timed if (ratio := row["ratio_to_no_proxy"])}
    meaning = "time with --slots auto, where no proxy is 1" if ratios else "ratio"
    ratios = ratios or {row["measure"]: row["ratio"] for row in gains + costs if row["ratio"]}
    chart, [panel] = plots.panels(1)
    chart.set_size_inches(9, 1.1 + 0.3 * len(ratios))
    for n, ratio in enumerate(ratios.values()):
        panel.barh(n, ratio["median"], 0.7, color="C0" if ratio["median"] <= 1 else "C3")
        panel.plot([ratio["min"], ratio["max"]], [n, n], color="black", linewidth=1)
    panel.set_yticks(range(len(ratios)), list(ratios))
    panel.axvline(1, color="black", linewidth=0.8, linestyle="dashed")
    panel.invert_yaxis()
    panel.set(xlabel=f"{meaning} (lines: range of the rounds)")
    chart.savefig(path, dpi=100)


def _spread(values: list[float]) -> dict[str, float] | None:
    if not values:
        return None
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def _ratio(ours: list[float], other: list[float]) -> dict[str, float] | None:
    """Return the ratio of the two medians, which a reader can check, and the rounds' range."""
    if not (other and all(0 < each < math.inf for each in other)):
        return None
    each = [mine / theirs for mine, theirs in zip(ours, other, strict=True)]
    median = statistics.median(ours) / statistics.median(other)
    return {"median": median, "min": min(each), "max": max(each)}


def _cells(row: Row, sides: tuple[str, ...], ratios: tuple[str, ...]) -> list[str]:
    shown = "**{median:.2f}** ({min:.2f} to {max:.2f})"
    cells = [f"{figure(row[side]['median'])} {row['unit']}" if row[side] else "" for side in sides]
    return cells + [shown.format(**row[name]) if row[name] else "" for name in ratios]
