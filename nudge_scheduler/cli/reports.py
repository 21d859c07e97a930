"""Prints the results of the offline commands as tables and sentences."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from rich.table import Table

from nudge_scheduler.analytic import Analysis, Choice, Comparison, Tuning
from nudge_scheduler.analytic.analysis import Figures, direct_verdict
from nudge_scheduler.analytic.simulation.tally import Interval
from nudge_scheduler.cli.policy_file import as_toml
from nudge_scheduler.cli.shell import stdout
from nudge_scheduler.learning.target import HEADLINE, P99, Target
from nudge_scheduler.units import format_duration, rounded

_LABELS = {"mean": "mean", "p50": "p50", "p99": "p99", "p999": "p99.9"}


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for n, heading in enumerate(headings):
        table.add_column(heading, justify="right" if n else "left")
    for row in rows:
        table.add_row(*row)
    stdout.print(table)
    stdout.print()


def show_figures(baseline: Figures, ours: Figures, policy: object, heading: str = "FCFS") -> None:
    rows = []
    for name, label in _LABELS.items():
        ratio = f"{ours[name] / baseline[name]:.3f}" if baseline[name] else "-"
        rows.append([label, format_duration(baseline[name]), format_duration(ours[name]), ratio])
    show_table(["", heading, str(policy), "ratio"], rows)


def say(*sentences: str) -> None:
    for sentence in sentences:
        stdout.print(sentence, soft_wrap=False)


def show_heading(text: str) -> None:
    stdout.print(f"\n{text}", style="bold")


def show_analysis(result: Analysis) -> None:
    thresholds = result.thresholds._asdict().items()
    stdout.print(", ".join(f"{name} {format_duration(x)}" for name, x in thresholds) + "\n")
    show_figures(result.fcfs, result.nudge, "nudge")
    tail = result.tail
    rows = [[format_duration(p.t), f"{p.fcfs:.4g}", f"{p.nudge:.4g}", f"{p.tir:.2%}"] for p in tail]
    show_table(["share over", "FCFS", "nudge", "improvement"], rows)
    if result.theta is not None:
        constants = f"C_FCFS {result.c_fcfs:.6g}, C_Nudge {result.c_nudge:.6g}"
        say(f"theta* {result.theta:.6g} a second, {constants}.")
    if others := result.variants:
        say(
            f"Its successors cut the far tail by {others.asym_tir_nudge_k:.1%} (nudge-k), "
            f"{others.asym_tir_nudge_m:.1%} (nudge-m), both at k = {others.best_k}, "
            f"and {others.asym_tir_boost:.1%} (boost)."
        )
    if conditions := result.conditions:
        first = "holds" if conditions.sizes_far_enough_apart else "fails"
        second = "holds" if conditions.large_class_narrow_enough else "fails"
        say(
            f"g_min {conditions.g_min:.4g}, g_max {conditions.g_max:.4g}. "
            f"The theorem's first condition {first}; its second {second}."
        )
    say(*result.notes, result.verdict)


def settings_of(result: Comparison, choice: Choice, slots: int | str) -> dict[str, str | float]:
    learned = choice if choice.policy == "auto" else Choice.of(result.settings)
    settings = replace(learned, deadline=choice.deadline).settings()
    return {"slots": slots, **settings} if result.has_direct else settings


def _show_intervals(heading: str, choice: Choice, *columns: Callable[[Target], Interval]) -> None:
    """Print a baseline's figures, the policy's, and their ratios, each with its margin."""
    rows = []
    for name, target in HEADLINE.items():
        *sides, ratio = (column(target) for column in columns)
        times = [f"{format_duration(s.value)} ± {format_duration(s.high - s.value)}" for s in sides]
        rows.append([_LABELS[name], *times, f"{ratio.value:.3f} ± {ratio.high - ratio.value:.3f}"])
    show_table(["", heading, choice.policy, "ratio"], rows)


def show_simulation(result: Comparison, choice: Choice, slots: int | str, verdict: str) -> None:
    settings = settings_of(result, choice, slots)
    shown = {k: rounded(v) if isinstance(v, float) else v for k, v in settings.items()}
    stdout.print(as_toml(shown))
    if result.has_direct:
        _show_intervals("no proxy", choice, result.direct, result.policy, result.ratio_to_direct)
        say(direct_verdict(result, P99), "")
    _show_intervals("FCFS", choice, result.fcfs, result.policy, result.ratio)
    if tenants := result.tenants:
        say(
            f"Of {tenants['count']:,} tenants, nine in ten never waited over "
            f"{format_duration(tenants['policy'])} for a response; under FCFS, "
            f"{format_duration(tenants['fcfs'])}."
        )
    say(*result.notes, verdict)


def show_tuning(result: Tuning, settings: Mapping[str, object]) -> None:
    if not result.keep:
        stdout.print(as_toml(settings))
    if result.direct:
        show_figures(result.direct, result.policy, result.tried["policy"], "no proxy")
    show_figures(result.fcfs, result.policy, result.tried["policy"])
    say(*result.notes, result.verdict)
