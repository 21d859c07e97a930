"""Live studies of `--affinity`: a pool that switches models, and a real Ollama."""

import json
import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

from loadgen.bench.contest import send_copies, side_by_side
from loadgen.bench.hard_traffic import BOUNDED_HASHING
from loadgen.bench.rig import Rig, rig
from loadgen.bench.turns import poisson_times
from loadgen.markdown import print_headings, print_row
from loadgen.mixes import MODEL_SERVERS, model_traffic
from loadgen.results import mean_and_p99
from loadgen.traffic import Request
from nudge_scheduler.errors import InputError

_BURST, _TURN = 24, 30.0
Seconds = Annotated[
    float, typer.Option(min=1, metavar="N", help="Seconds of traffic for each side.")
]


def _print_times(runs: dict[str, list[Request]]) -> None:
    """Print each side's figures, and their ratios to the first side's."""
    first, base = next(iter(runs)), mean_and_p99(next(iter(runs.values())))
    print_headings("", "mean", "p99", f"mean, to {first}", f"p99, to {first}")
    for label, requests in runs.items():
        figures = mean_and_p99(requests)
        print_row(
            label, *(f"{each * 1000:,.0f} ms" for each in figures), ratios=np.divide(figures, base)
        )
    print()


def _pool(processes: Rig) -> list[str]:
    return [processes.backend() for _ in range(MODEL_SERVERS)]


def _scheduler(processes: Rig, *flags: str) -> str:
    return processes.nudge("", 1, *(f"--backend={url}" for url in _pool(processes)), *flags).url


def affinity(seconds: Seconds = 120, seed: int = 0) -> None:
    """Three backends that each hold one of eight models, with slow changes and with free ones."""
    for load in (0.45, 0.5, 0.55):  # Under FCFS, model changes add 80% to the load.
        with rig() as processes:
            sides = {
                "FCFS": _scheduler(processes, "--policy=fcfs"),
                "`--affinity`": _scheduler(processes, "--affinity=query:model"),
            }
            for factor in (110, 150):
                label = f"HAProxy, consistent hashing, load bounded at {factor}%"
                sides[label] = processes.haproxy_pool(
                    _pool(processes), BOUNDED_HASHING.format(factor)
                ).url
            print(f"Load {load}, before the changes:\n")
            _print_times(side_by_side(sides, model_traffic(seconds, load, seed)))
    with rig() as processes:
        sides = {
            "no flag": _scheduler(processes),
            "`--affinity`, free changes": _scheduler(processes, "--affinity=query:model"),
        }
        _print_times(side_by_side(sides, model_traffic(seconds, 0.8, seed, free=True)))


def _generation(due: float, model: str, tokens: int) -> Request:
    options = {"num_predict": tokens, "temperature": 0}
    prompt = "Chapter 1. Once upon a time,"  # A model goes on with a story up to the limit.
    body = {"model": model, "prompt": prompt, "raw": True, "stream": False, "options": options}
    return Request(due, 0, None, path="api/generate", body=json.dumps(body).encode())


def _time_burst(url: str, burst: list[Request]) -> float:
    """Return how long a burst takes in all, when the model of its first request is loaded."""
    [first] = send_copies(url, burst[:1])
    if not first.ok:
        raise InputError(f"{url} gave {first.status or 'no answer'}; check the models' names")
    return max(each.due + each.latency if each.ok else np.inf for each in send_copies(url, burst))


def ollama(
    models: Annotated[
        tuple[str, str], typer.Argument(help="Two models too large to load together.")
    ],
    url: str = "http://127.0.0.1:11434",
    rate: Annotated[float, typer.Option(min=0.01, help="Requests a second.")] = 1.0,
    seconds: Seconds = 180,
    bursts: Annotated[int, typer.Option(min=1)] = 9,
) -> None:
    """Compare a running Ollama with no proxy and behind its recipe, in bursts and steadily."""
    recipe = "--no-keep-host", "--policy=auto", "--affinity=json:model"
    burst = [_generation(n / 1000, models[n % 2], 16) for n in range(_BURST)]
    rng = np.random.default_rng(0)
    with rig() as processes:
        print_headings(
            f"a burst of {_BURST}", "no proxy", "no proxy, sorted by model", "the recipe"
        )
        in_order = [replace(each, due=each.due + 0.1 * (n % 2)) for n, each in enumerate(burst)]
        in_order.sort(key=lambda each: each.due)
        times = []
        for number in range(1, bursts + 1):
            nudge = processes.nudge(url, 1, *recipe)  # Each burst gets a cold start.
            sides = (url, burst), (url, in_order), (nudge.url, burst)
            times.append([_time_burst(*side) for side in sides])
            nudge.child.process.terminate()
            print_row(number, *(f"{each:.2f} s" for each in times[-1]))
        print_row("median", *(f"{each:.2f} s" for each in np.median(times, axis=0)))
        print()
        urls = {"no proxy": url, "the recipe": processes.nudge(url, 1, *recipe).url}
        runs: dict[str, list[Request]] = {label: [] for label in urls}
        length = seconds / (turns := math.ceil(seconds / _TURN))
        for turn in range(turns):
            dues = poisson_times(rate, length, rng).tolist()
            tokens = rng.lognormal(2.5, 1, len(dues)).clip(2, 200).astype(int).tolist()
            chosen = rng.choice(models, len(dues)).tolist()
            requests = list(map(_generation, dues, chosen, tokens))
            for label in list(urls)[:: (-1) ** turn]:
                runs[label] += send_copies(urls[label], requests)
        if runs["no proxy"]:
            _print_times(runs)
