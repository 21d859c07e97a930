"""`nudge-loadgen study`: registers every study, and defines those of the fixed policies."""

from typing import Any

from loadgen.markdown import print_headings, print_row
from loadgen.studies.affinity import affinity, ollama
from loadgen.studies.auto import Jobs, auto, live, safety, sizing
from loadgen.studies.deadlines import deadlines, overload
from loadgen.studies.effect import effect
from loadgen.studies.fairness import dispatch, fairness, flood
from loadgen.studies.real_apps import datasette, wagtail
from loadgen.studies.services import services
from loadgen.studies.slots import slots, slots_kinds, slots_safety
from loadgen.studies.wsgi import wsgi, wsgi_cost
from nudge_scheduler.analytic import Choice, Queue, Workload, simulate, tune
from nudge_scheduler.analytic.families import PAPER, distribution
from nudge_scheduler.analytic.simulation.tally import Interval
from nudge_scheduler.analytic.theory.variants import variants
from nudge_scheduler.cli import shell
from nudge_scheduler.learning.target import GUARDED, Target

app = shell.command_group("Seeded studies of the policies. Each prints a Markdown table.")

_NAMES = [each.__name__ for each in PAPER]


def _shown(interval: Interval) -> str:
    return f"{interval.value:.3f} ± {interval.high - interval.value:.3f}"


@app.command()
def policies(jobs: Jobs = 10_000_000) -> None:
    """Each policy with learned parameters, and `nudge tune`'s choice, on hyperexponential sizes."""
    print_headings("slots", "policy", "mean", "p50", "p99", "p99.9")
    for count in (1, 4):
        workload = Workload.poisson("hyperexp", 0.8, count)
        choices = {name: Choice(name) for name in ("nudge", "nudge-k", "nudge-m", "boost")}
        for label, guard in (("tuned", True), ("tuned, --no-guard", False)):
            settings: Any = tune(workload, policy="auto", guard=guard).settings
            choices[f"{label} ({settings['policy']})"] = Choice(**settings)
        for label, choice in choices.items():
            result = simulate(workload, choice, jobs=jobs, seed=1)
            print_row(count, label, *(_shown(result.ratio(t)) for t in (Target("mean"), *GUARDED)))


@app.command()
def asymptotics(jobs: Jobs = 40_000_000) -> None:
    """The far-tail formulas, beside the tail improvement simulated at FCFS's p99.99."""
    cases = [(name, load, "boost") for name in _NAMES for load in (0.4, 0.8)]
    for name, load in (("exponential", 0.8), ("hyperexponential", 0.4), ("hyperexponential", 0.8)):
        cases += [(name, load, "nudge-k"), (name, load, "nudge-m")]
    print_headings("sizes", "load", "policy", "formula", "simulated")
    for name, load, policy in cases:
        queue = Queue(distribution(name), load)
        limits = variants(queue, x1=1)
        choice = Choice(policy, x1=1, k=limits.best_k, gamma=queue.theta, max_boost=1e9)
        result = simulate(Workload.poisson(name, load), choice, jobs=jobs)
        ratio = result.ratio(Target("deadline", result.fcfs("p99.99").value))
        limit = getattr(limits, f"asym_tir_{policy.replace('-', '_')}")
        gain = Interval(1 - ratio.value, 1 - ratio.high, 1 - ratio.low)
        print_row(name, load, policy, f"{limit:.3f}", _shown(gain))


for study in (
    services,
    effect,
    slots,
    slots_safety,
    slots_kinds,
    affinity,
    ollama,
    wsgi,
    wsgi_cost,
    datasette,
    wagtail,
    auto,
    safety,
    live,
    sizing,
    deadlines,
    overload,
    fairness,
    flood,
    dispatch,
):
    app.command()(study)
