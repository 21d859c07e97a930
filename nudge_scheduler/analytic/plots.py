"""Plots response time tails and their improvement, for `--plot` and `nudge figures`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nudge_scheduler.analytic.analysis import TailPoint, computed_curve
from nudge_scheduler.analytic.extras import require
from nudge_scheduler.analytic.families import distribution
from nudge_scheduler.analytic.theory.formulas import Queue, Thresholds
from nudge_scheduler.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Case = tuple[str, float, Thresholds]  # distribution, load, thresholds
Panel = tuple[str, float, list[Case]]  # a title, how far t goes, and the curves

_HIGH_VARIABILITY = "mixed_uniform", "hyperexponential", "chi_squared", "inverse_gaussian"
_LOW_VARIABILITY = "triangular", "uniform", "erlang", "beta"
_CHOICES = (1, 1, math.inf), (2, 2, math.inf), (0.5, 2, math.inf), (1, 1, 8), (1, 2, 8), (0.5, 4, 8)
_FOUR_SHAPES = "bounded_lomax", "exponential", "hyperexponential", "uniform"
_BY_THRESHOLDS: list[Case] = [("hyperexponential", 0.8, Thresholds(*x)) for x in _CHOICES]


def _panel(names: Sequence[str], load: float, x1: float, until: float) -> Panel:
    """Return a panel that compares distributions at one load, with x2 equal to x1."""
    return f"Load {load}, x1 = x2 = {x1}", until, [(n, load, Thresholds(x1, x1)) for n in names]


_PAPER_FIGURES: dict[str, list[Panel]] = {
    "tir-distributions.png": [_panel(_FOUR_SHAPES, load=0.8, x1=1, until=40)],
    "tir-thresholds.png": [("Hyperexponential, load 0.8", 60, _BY_THRESHOLDS)],
    "tir-low-load.png": [
        _panel(_HIGH_VARIABILITY, load=0.4, x1=1, until=40),
        _panel(_LOW_VARIABILITY, load=0.4, x1=0.2, until=12),
    ],
}


def check_plot_path(path: Path) -> None:
    require("matplotlib")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {path} must end in .png, .svg or .pdf")


def panels(count: int) -> tuple["Figure", list["Axes"]]:
    require("matplotlib")
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.5 + 4.5 * count, 3.8), layout="constrained")
    axes = [figure.add_subplot(1, count, n + 1) for n in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_tails(curve: Sequence[TailPoint], policy: str, path: Path) -> None:
    figure, (tails, gain) = panels(2)
    times = [point.t for point in curve]
    tails.semilogy(times, [point.fcfs for point in curve], label="FCFS", color="grey")
    tails.semilogy(times, [point.nudge for point in curve], label=policy)
    tails.set(xlabel="t (seconds)", ylabel="share of response times over t")
    tails.legend()
    _draw_tir(gain, curve, policy)
    gain.set(xlabel="t (seconds)")
    figure.savefig(path, dpi=110)


def plot_paper_figures(folder: Path) -> list[Path]:
    for name, specification in _PAPER_FIGURES.items():
        figure, axes = panels(len(specification))
        for panel, (title, until, cases) in zip(axes, specification, strict=True):
            one_distribution = len({case[0] for case in cases}) == 1
            for sizes, load, x in cases:
                label = f"x1, x2, x3 = {x.x1:g}, {x.x2:g}, {x.x3:g}" if one_distribution else sizes
                _draw_tir(panel, computed_curve(Queue(distribution(sizes), load), x, until), label)
            panel.set(title=title, xlabel="t (mean sizes)")
            panel.legend(fontsize="small")
        figure.savefig(folder / name, dpi=100)
    return [folder / name for name in _PAPER_FIGURES]


def _draw_tir(panel: "Axes", curve: Sequence[TailPoint], label: str) -> None:
    panel.plot([point.t for point in curve], [100 * point.tir for point in curve], label=label)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set(ylabel="tail improvement ratio (%)")
