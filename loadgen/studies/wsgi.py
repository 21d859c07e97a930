"""Live studies of a Flask app under `--app`, beside gunicorn's sync and threaded workers."""

import os
import tempfile
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import typer

from loadgen.bench.race import Contender, open_track, race, rotated, start_chosen
from loadgen.bench.turns import (
    MEAN,
    P90,
    P99,
    Comparison,
    Figure,
    Kind,
    print_figures,
    print_ratios,
    with_range,
)
from loadgen.markdown import print_headings, print_row
from loadgen.studies.affinity import Seconds
from loadgen.traffic import Request

Load = Annotated[float, typer.Option(min=0.05, max=1, help="The load on each core.")]
Only = Annotated[str, typer.Option(metavar="NAMES", help="The servers to race, with commas.")]
WarmUp = Annotated[
    float, typer.Option(min=0, metavar="N", help="Seconds of warm-up for a server that learns.")
]

_FLASK, _DJANGO = "loadgen.backends.shop:app", "loadgen.backends.download:app"
_PAGES = Kind(0.78, "pages/{}", 1000, work=0.005)
_EXPORTS = Kind(0.02, "export", work=0.6)
MIX = _PAGES, Kind(0.15, "search?q=item{}", 1000, 0.03), _EXPORTS, Kind(0.05, "call", work=0.002)
_EXPORTS_MEAN = Figure("exports' mean", kinds=[_EXPORTS])
_FIGURES = MEAN, P90, P99, Figure("pages' p99", 99, [_PAGES]), _EXPORTS_MEAN
_GUNICORNS = "gunicorn-32", "gunicorn-8", "gunicorn-sync"
_COMPARISONS = (
    Comparison("app", _GUNICORNS[:1], [MEAN, P99]),
    Comparison("app-large", _GUNICORNS[:1], [MEAN, P90]),
    Comparison("app-large", _GUNICORNS, [MEAN, P90, _EXPORTS_MEAN]),
)
_FILE_BYTES = 50_000_000


def _repeated(path: str, count: int = 1, gap: float = 0) -> list[Request]:
    return [Request(number * gap, 0, None, path=path) for number in range(count)]


def wsgi(
    seconds: Seconds = 120,
    cores: Annotated[int, typer.Option(min=1, help="The cores that each server has.")] = 1,
    load: Load = 0.7,
    only: Only = "app,app-large,gunicorn-32,gunicorn-8,gunicorn-sync",
    warm_up: WarmUp = 25,
    seed: int = 0,
) -> None:
    """A Flask app with a few large requests, in turns under --app and under gunicorn.

    For each core, app has one worker, and app-large has a large worker too. gunicorn-32 has one
    worker with 32 threads, gunicorn-8 has three with 8 threads, and gunicorn-sync has twelve.
    """
    rate = load * cores / sum(kind.share * kind.work for kind in MIX)
    app = f"--app={_FLASK}", f"--workers={cores}"
    with open_track(cores) as track:
        starters = {
            "app": lambda: track.nudge(*app),
            "app-large": lambda: track.nudge(*app, f"--large-workers={cores}"),
            "gunicorn-32": lambda: Contender(track.gunicorn(_FLASK, cores, 32)),
            "gunicorn-8": lambda: Contender(track.gunicorn(_FLASK, 3 * cores, 8)),
            "gunicorn-sync": lambda: Contender(track.gunicorn(_FLASK, 12 * cores, 1)),
        }
        contenders = start_chosen(starters, only, *_repeated("trivial"))
        results, used = race(contenders, MIX, rate, seconds, warm_up, np.random.default_rng(seed))
        memory = {name: each.megabytes() for name, each in contenders.items()}
    print_figures(results, _FIGURES, used, memory)
    print_ratios(results, _COMPARISONS)


def _print_cost(
    label: str, sides: dict[str, Contender], requests: list[Request], turns: int
) -> None:
    costs: dict[str, list[float]] = {name: [] for name in sides}
    for side in sides.values():
        side.cost(requests[:10])
    for turn in range(turns):
        for name in rotated(list(sides), turn):
            costs[name].append(sides[name].cost(requests))
    ours, theirs = map(np.array, costs.values())

    def statistic(chosen: Sequence[int]) -> float:
        return float(ours[chosen].sum() / theirs[chosen].sum())

    means = (f"{1000 * each.mean():,.2f} ms" for each in (ours, theirs))
    print_row(label, *means, with_range(statistic, turns))


def wsgi_cost(
    turns: Annotated[int, typer.Option(min=1, help="The turns for each side.")] = 8,
) -> None:
    """The processor time of a response under --app, with the scheduler's, and under gunicorn."""
    with tempfile.NamedTemporaryFile(suffix=".bin") as file, open_track(1) as plain:
        file.write(os.urandom(_FILE_BYTES))
        file.flush()
        track = plain._replace(variables=[f"DOWNLOAD={file.name}"])

        def sides(app: str) -> dict[str, Contender]:
            starters = {
                "app": lambda: track.nudge(f"--app={app}", "--workers=1"),
                "gunicorn": lambda: Contender(track.gunicorn(app, 1, 32)),
            }
            return start_chosen(starters, "app,gunicorn", *_repeated("file"))

        flask, django = sides(_FLASK), sides(_DJANGO)
        print_headings("response", "`--app`", "gunicorn", "ratio (95% range)")
        _print_cost("25,000 rows", flask, _repeated("rows"), turns)
        _print_cost("50 MB from Flask's `send_file`", flask, _repeated("file"), turns)
        _print_cost("50 MB from Django's `FileResponse`", django, _repeated("file"), turns)
        _print_cost("trivial, at 30 a second", flask, _repeated("trivial", 30, 1 / 30), turns)
