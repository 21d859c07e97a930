"""The traffic of a race's turns, and the figures and ratios that come from its results."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.markdown import print_headings, print_row
from loadgen.traffic import Request

TIMEOUT = 60.0  # An unanswered request counts as taking this long.
_RESAMPLES = 2000

Turns = list[list[Request]]
Times = NDArray[np.float64]


class Kind(NamedTuple):
    """One kind of request in a mix. In `path`, `{}` stands for a number from 1 to `choices`."""

    share: float
    path: str
    choices: int = 1
    work: float = 0.0  # the mean computing time, for a backend that obeys X-Work

    def draw(self, due: float, rng: np.random.Generator) -> Request:
        path = self.path.format(rng.integers(self.choices) + 1)
        return Request(due, self.work * rng.uniform(0.5, 1.5), None, path=path)

    def includes(self, request: Request) -> bool:
        before, slot, after = self.path.partition("{}")
        if not slot:
            return request.path == self.path
        return request.path.removeprefix(before).removesuffix(after).isdigit()


def poisson_times(rate: float, seconds: float, rng: np.random.Generator, least: int = 0) -> Times:
    """Return the arrival times of a Poisson process, of which there are at least `least`."""
    return np.sort(rng.uniform(0, seconds, max(rng.poisson(rate * seconds), least)))


def arrivals(
    mix: Sequence[Kind], rate: float, seconds: float, rng: np.random.Generator
) -> list[Request]:
    dues = poisson_times(rate, seconds, rng)
    kinds = rng.choice(len(mix), len(dues), p=[kind.share for kind in mix])
    return [mix[kind].draw(float(due), rng) for kind, due in zip(kinds, dues, strict=True)]


class Figure(NamedTuple):
    """The mean or a percentile of the response times, of all requests or of some kinds."""

    name: str
    percentile: float | None = None
    kinds: Sequence[Kind] = ()

    def times(self, requests: Iterable[Request]) -> Times:
        if self.kinds:
            requests = (each for each in requests if any(k.includes(each) for k in self.kinds))
        return np.array([each.latency if each.ok else TIMEOUT for each in requests])

    def of(self, turns: Sequence[Times]) -> float:
        if not len(times := np.concatenate(turns)):
            return math.nan
        mean = self.percentile is None
        return float(times.mean() if mean else np.percentile(times, self.percentile or 0))


MEAN, P90, P99 = Figure("mean"), Figure("p90", 90), Figure("p99", 99)


def with_range(statistic: Callable[[Sequence[int]], float], turns: int) -> str:
    """Show a statistic of all the turns, with a 95% range from resampling them."""
    value = statistic(range(turns))
    if turns < 2 or math.isnan(value):
        return f"{value:.2f}"
    samples = np.random.default_rng(0).integers(turns, size=(_RESAMPLES, turns))
    low, high = np.nanpercentile([statistic(each) for each in samples.tolist()], [2.5, 97.5])
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def ratio(figure: Figure, ours: Turns, rivals: Sequence[Turns]) -> str:
    """Show the ratio to the rival that is best at the figure. Turns are resampled in pairs."""
    sides = [[figure.times(turn) for turn in side] for side in (ours, *rivals)]

    def statistic(chosen: Sequence[int]) -> float:
        first, *others = (figure.of([side[turn] for turn in chosen]) for side in sides)
        return first / min(others)

    return with_range(statistic, len(ours))


class Comparison(NamedTuple):
    """The figures in which one contender is compared with the best of some rivals."""

    name: str
    rivals: Sequence[str]
    figures: Sequence[Figure]


def print_ratios(results: Mapping[str, Turns], comparisons: Iterable[Comparison]) -> None:
    """Print the comparisons whose contenders ran."""
    print_headings("server", "to", "figure", "ratio (95% range)")
    for name, rivals, figures in comparisons:
        ran = [each for each in rivals if each in results]
        if name in results and ran:
            label = "the best of " * (len(ran) > 1) + ", ".join(ran)
            for figure in figures:
                shown = ratio(figure, results[name], [results[each] for each in ran])
                print_row(name, label, figure.name, shown)


def print_figures(
    results: Mapping[str, Turns],
    figures: Sequence[Figure],
    cores_used: Mapping[str, float],
    megabytes: Mapping[str, tuple[float, float]],
) -> None:
    names = (figure.name for figure in figures)
    print_headings("server", "answered", *names, "cores used", "memory", "a further worker")
    for name, turns in results.items():
        answered = [request.ok for turn in turns for request in turn]
        times = (figure.of([figure.times(turn) for turn in turns]) for figure in figures)
        print_row(
            name,
            f"{sum(answered):,} of {len(answered):,}",
            *(f"{1000 * each:,.0f} ms" for each in times),
            f"{cores_used[name]:.2f}",
            *(f"{each:.0f} MB" for each in megabytes[name]),
        )
    print()
