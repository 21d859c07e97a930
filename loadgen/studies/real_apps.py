"""Live studies of Datasette and Wagtail on one core, with a second process for large requests."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import nudge_scheduler
from loadgen.bench import sites
from loadgen.bench.race import Contender, Track, open_track, race, start_chosen
from loadgen.bench.rig import Proxy
from loadgen.bench.turns import (
    MEAN,
    P90,
    P99,
    Comparison,
    Figure,
    Kind,
    arrivals,
    print_figures,
    print_ratios,
)
from loadgen.studies.affinity import Seconds
from loadgen.studies.wsgi import Load, Only, WarmUp
from nudge_scheduler.errors import InputError

Venv = Annotated[Path, typer.Option(help="A virtual environment that has the app and gunicorn.")]
Cache = Annotated[Path, typer.Option(help="The folder that keeps the generated data.")]
Starters = Mapping[str, Callable[[], Contender]]

_CACHE = Path("~/.cache/nudge-loadgen")
_NICE = 10
_TRIAL = 6.0  # seconds of the mix that set the rate
_THREADS = 8  # for Wagtail under gunicorn
_DATASETTE_SMALL = (
    Kind(0.6, "shop/orders/{}", sites.ORDERS),
    Kind(0.33, "shop/orders?customer={}", sites.CUSTOMERS),
)
_DATASETTE_LARGE = (
    Kind(0.04, "shop/orders?_facet=region&_facet=status&_facet=product&quantity__gte={}", 5),
    Kind(0.03, "shop/orders.csv?_stream=on&_size=max&product={}", sites.PRODUCTS),
)
# Under time limits a slowed process would give up, and so do less work than its rivals. Suggested
# facets are bounded only by such a limit.
_DATASETTE_SETTINGS = {
    "sql_time_limit_ms": "60000",
    "facet_time_limit_ms": "60000",
    "suggest_facets": "off",
}
_WAGTAIL_SMALL = (Kind(0.95, "article-{}/", sites.ARTICLES),)
_WAGTAIL_LARGE = (
    Kind(0.02, "sitemap.xml"),
    Kind(0.03, "api/v2/pages/?type=home.Article&fields=*&limit=200&offset={}", 300),
)


def _python(venv: Path) -> str:
    if not (python := venv.absolute() / "bin" / "python").exists():
        raise InputError(f"--venv must be a virtual environment, but there is no {python}")
    return str(python)


def _usual_starters(
    track: Track, backend: Callable[[int], Proxy], large: Sequence[Kind]
) -> Starters:
    """Return the contenders for any app. `backend` starts a process of it with a nice value."""

    def behind_nudge(*sides: tuple[int, str]) -> Contender:
        backends = {backend(nice): mark for nice, mark in sides}
        flags = (f"--backend={each.url}{mark}" for each, mark in backends.items())
        return track.nudge(*flags, backends=list(backends))

    def behind_haproxy() -> Contender:
        backends = backend(0), backend(_NICE)
        prefixes = " ".join(f"/{kind.path.partition('{')[0]}" for kind in large)
        rule = f"use-server s1 if {{ url_beg {prefixes} }}\nuse-server s0 if TRUE"
        front = track.processes.haproxy_pool([each.url for each in backends], rule)
        return Contender(front, backends)

    return {
        "haproxy": behind_haproxy,
        "direct": lambda: Contender(backend(0)),
        "auto": lambda: behind_nudge((0, "")),
        "large": lambda: behind_nudge((0, ""), (_NICE, "#size=large")),
    }


def _rate(direct: Contender, mix: Sequence[Kind], load: float, rng: np.random.Generator) -> float:
    """Measure the rate of requests at which a server uses that share of a core."""
    costs = {}
    for kind in mix:
        gap = min(direct.cost([kind.draw(0, rng)]) for _ in range(2)) / load
        count = int(np.clip(1 / gap, 3, 100))
        costs[kind] = direct.cost([kind.draw(number * gap, rng) for number in range(count)])
        print(f"/{kind.path} computes for {1000 * costs[kind]:.1f} ms", file=sys.stderr)
    rate = load / sum(kind.share * cost for kind, cost in costs.items())
    # Requests cost more when they overlap. The trial is compared with the costs of its own
    # requests, so that it does not matter how many large ones it happens to have.
    trial = arrivals(mix, rate, _TRIAL, rng) or [mix[0].draw(0, rng)]
    alone = np.mean([costs[kind] for each in trial for kind in mix if kind.includes(each)])
    return rate * float(alone) / direct.cost(trial)


def _study(
    starters: Starters,
    small: Sequence[Kind],
    large: Sequence[Kind],
    only: str,
    load: float,
    seconds: float,
    warm_up: float,
    seed: int,
) -> None:
    mix, rng = [*small, *large], np.random.default_rng(seed)
    contenders = start_chosen(starters, f"direct,{only}", mix[0].draw(0, rng))
    # The measurement draws a varying number of requests, so it has a generator of its own.
    rate = _rate(contenders["direct"], mix, load, np.random.default_rng(seed))
    results, used = race(contenders, mix, rate, seconds, warm_up, rng)
    by_size = Figure("small requests' p99", 99, small), Figure("large requests' mean", kinds=large)
    figures = MEAN, P90, P99, *by_size
    memory = {name: each.megabytes() for name, each in contenders.items()}
    print_figures(results, figures, used, memory)
    pairs = [(name, "direct") for name in list(results)[1:]]
    pairs += [(name, "haproxy") for name in results if "haproxy" in results and "large" in name]
    print_ratios(results, [Comparison(name, [other], figures) for name, other in pairs])


def datasette(
    venv: Venv,
    seconds: Seconds = 120,
    load: Load = 0.7,
    only: Only = "auto,large,haproxy",
    warm_up: WarmUp = 25,
    cache: Cache = _CACHE,
    seed: int = 0,
) -> None:
    """Datasette behind the scheduler, in turns with one process and no proxy (direct).

    large has a second process under nice, marked #size=large. auto has only one. haproxy has both,
    and is told which URLs are large.
    """
    python, database = _python(venv), sites.orders(cache.expanduser())
    flags = [word for pair in _DATASETTE_SETTINGS.items() for word in ("--setting", *pair)]
    with open_track(1) as track:
        theirs = track._replace(python=python)

        def backend(nice: int) -> Proxy:
            return theirs.start("datasette", str(database), "--port={port}", *flags, nice=nice)

        starters = _usual_starters(track, backend, _DATASETTE_LARGE)
        _study(starters, _DATASETTE_SMALL, _DATASETTE_LARGE, only, load, seconds, warm_up, seed)


def wagtail(
    venv: Venv,
    seconds: Seconds = 120,
    load: Load = 0.7,
    only: Only = "app,app-large,haproxy",
    warm_up: WarmUp = 25,
    cache: Cache = _CACHE,
    seed: int = 0,
) -> None:
    """Wagtail behind the scheduler, in turns with one threaded gunicorn worker (direct).

    large has a second gunicorn under nice, marked #size=large. auto has only one. app has one
    worker under --app, and app-large has a large worker too. haproxy has both gunicorns, and is
    told which URLs are large.
    """
    python = _python(venv)
    site, app = sites.magazine(cache.expanduser(), python), "magazine.wsgi:application"
    # --app runs in the app's environment, but it must be this copy of the scheduler.
    path = f"PYTHONPATH={site}:{Path(nudge_scheduler.__file__).parents[1]}"
    with open_track(1) as track:
        theirs = track._replace(python=python, variables=[path, sites.MAGAZINE_SETTINGS])
        starters = {
            **_usual_starters(track, partial(theirs.gunicorn, app, 1, _THREADS), _WAGTAIL_LARGE),
            "app": lambda: theirs.nudge(f"--app={app}", "--workers=1"),
            "app-large": lambda: theirs.nudge(f"--app={app}", "--workers=1", "--large-workers=1"),
        }
        _study(starters, _WAGTAIL_SMALL, _WAGTAIL_LARGE, only, load, seconds, warm_up, seed)
