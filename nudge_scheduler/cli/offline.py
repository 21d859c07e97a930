"""The commands that need no running server: `analyze`, `simulate`, `tune` and `figures`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_scheduler import analytic
from nudge_scheduler.analytic import Choice, Tuning, Workload, plots
from nudge_scheduler.analytic.analysis import (
    TailPoint,
    direct_verdict,
    simulated_curve,
    simulated_figures,
    simulated_verdict,
)
from nudge_scheduler.analytic.simulation.comparison import USUAL_MAX_SLOTS
from nudge_scheduler.analytic.simulation.estimates import Estimates
from nudge_scheduler.analytic.tuning.log_review import review, server_settings
from nudge_scheduler.analytic.tuning.slot_search import tune_slots
from nudge_scheduler.analytic.tuning.tuner import usual_estimates
from nudge_scheduler.cli import reports, shell
from nudge_scheduler.cli.log_report import show_review
from nudge_scheduler.cli.policy_file import write_recommendation
from nudge_scheduler.cli.recommendation_report import left_alone, serve_command, show_recommendation
from nudge_scheduler.cli.setting_flags import takes_settings
from nudge_scheduler.cli.workload_options import (
    Noise,
    Scenario,
    Seed,
    Timeout,
    flag_parser,
    takes_scenario,
    takes_workload,
)
from nudge_scheduler.learning.target import HEADLINE, P99
from nudge_scheduler.units import parse_duration


def _plot_path(path: Path | None) -> Path | None:
    if path:
        plots.check_plot_path(path)
    return path


PolicyName = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The scheduling policy. Default: nudge, or auto with --slots auto."
    ),
]
_PARAMETERS = [field.name for field in dataclasses.fields(Choice) if field.name != "policy"]
_ESTIMATES = "What the scheduler knows of sizes: exact, stated, learned or random."
EstimatesOption = Annotated[Estimates, typer.Option(metavar="KIND", help=_ESTIMATES)]
JobCount = Annotated[
    int | None,
    typer.Option(
        min=100,
        max=10**10,
        metavar="N",
        help="Default: a whole trace, else two million, or 200,000 if it learns as it goes.",
    ),
]
Plot = Annotated[
    Path | None,
    typer.Option(metavar="FILE", callback=_plot_path, help="Draw the tails and their ratio."),
]


def _or_infinity(duration: float | None) -> float:
    return math.inf if duration is None else duration


def _nothing_to_learn_from(workload: Workload, estimates: Estimates) -> str | None:
    if estimates != "learned":
        return None
    if not (trace := workload.trace):
        return "with --dist, sizes are learned from hints that are exact but for --noise"
    if trace.routes is None and trace.features is None and trace.hints is None:
        return "no column tells requests apart: give --route-column or --feature-column"
    return None


def _plot(path: Path | None, curve: Sequence[TailPoint], policy: str) -> None:
    if path:
        with shell.file_errors("--plot", path):
            plots.plot_tails(curve, policy, path)


def _document(result: Any) -> dict[str, Any]:
    items = dataclasses.asdict(result).items()
    optional = "misses", "direct"
    return {key: value for key, value in items if key != "curve" and (value or key not in optional)}


@takes_workload
@takes_settings("x1", "x2", "x3")
def analyze(
    workload: Workload,
    given: dict[str, Any],
    at: Annotated[
        list[float] | None,
        typer.Option(
            metavar="T",
            parser=flag_parser(parse_duration),
            help="A time at which to give the tail. Repeatable.",
        ),
    ] = None,
    plot: Plot = None,
    as_json: shell.AsJson = False,
) -> None:
    """Work out what Nudge gains over FCFS at given thresholds."""
    with shell.progress("Analysing") as progress:
        result = analytic.analyze(workload, **given, at=at or (), progress=progress)
    _plot(plot, result.curve, "nudge")
    if as_json:
        shell.print_json(_document(result) | {"thresholds": result.thresholds._asdict()})
    else:
        reports.show_analysis(result)


@takes_scenario
@takes_settings(*_PARAMETERS)
def simulate(
    scenario: Scenario,
    given: dict[str, Any],
    policy: PolicyName = None,
    patience: Timeout = None,
    jobs: JobCount = None,
    seed: Seed = 0,
    noise: Noise = 0,
    estimates: EstimatesOption = "exact",
    plot: Plot = None,
    as_json: shell.AsJson = False,
) -> None:
    """Run a policy and FCFS on the same jobs, and with --cores, no proxy too."""
    workload, auto_slots = scenario.workload, scenario.slots == "auto"
    policy = policy or ("auto" if auto_slots else "nudge")
    if scenario.max_slots and not auto_slots:
        shell.warn("--max-slots is only for --slots auto")
    choice = Choice(policy, **given)
    shell.warn(choice.warning())
    shell.warn(_nothing_to_learn_from(workload, estimates))
    with shell.progress("Simulating") as progress:
        result = analytic.simulate(
            workload,
            choice,
            patience=_or_infinity(patience),
            jobs=jobs,
            seed=seed,
            noise=noise,
            estimates=estimates,
            progress=progress,
            cores=scenario.cores,
            slots=scenario.slots,
            max_slots=scenario.max_slots or USUAL_MAX_SLOTS,
        )
    _plot(plot, simulated_curve(result) if plot else [], policy)
    verdict = scenario.qualify(simulated_verdict(result, P99), result.policy(P99).value)
    if not as_json:
        reports.say(*scenario.notes)
        reports.show_simulation(result, choice, scenario.slots, verdict)
        return
    sides = {"fcfs": result.fcfs, "policy": result.policy, "ratio": result.ratio}
    if result.has_direct:
        sides |= {"direct": result.direct, "ratio_to_direct": result.ratio_to_direct}
        verdict = f"{direct_verdict(result, P99)} {verdict}"
    shell.print_json(
        {
            "basis": "simulated",
            "verdict": verdict,
            "jobs": result.jobs,
            "settings": reports.settings_of(result, choice, scenario.slots),
            "notes": scenario.notes + result.notes,
            **({"direct": simulated_figures(result.direct)} if result.has_direct else {}),
            "fcfs": simulated_figures(result.fcfs),
            "policy": simulated_figures(result.policy),
            "intervals": {
                side: {name: figure(target)._asdict() for name, target in HEADLINE.items()}
                for side, figure in sides.items()
            },
            **({"misses": result.misses} if result.misses else {}),
            **({"tenants": result.tenants} if result.tenants else {}),
        }
    )


@takes_scenario
@takes_settings("deadline")
def tune(
    scenario: Scenario,
    given: dict[str, Any],
    policy: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The policy to tune. `auto` tries them all. Default: auto for a log or with "
            "--cores, otherwise nudge.",
        ),
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="GOAL",
            help="A percentile, a deadline such as `2s`, `mean`, or `tail`. "
            "Default: the far tail where theory knows it, else p99.",
        ),
    ] = None,
    guard: Annotated[
        bool, typer.Option(help="Reject settings that gain at the target but lose elsewhere.")
    ] = True,
    guaranteed: Annotated[
        bool,
        typer.Option(
            "--guaranteed",
            help="Choose thresholds that are proved to beat FCFS at every percentile.",
        ),
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the settings, for `nudge serve --config`."),
    ] = None,
    patience: Timeout = None,
    jobs: JobCount = None,
    seed: Seed = 0,
    noise: Noise = 0,
    estimates: Annotated[
        Estimates | None,
        typer.Option(metavar="KIND", help=f"{_ESTIMATES} Default: learned for a log, else exact."),
    ] = None,
    plot: Plot = None,
    as_json: shell.AsJson = False,
) -> None:
    """Say whether a queue forms, what more slots or a policy would gain, and what to run."""
    workload, cores = scenario.workload, scenario.cores
    estimates = estimates or usual_estimates(workload, guaranteed, noise)
    policy = policy or ("auto" if cores or (workload.trace and estimates == "learned") else "nudge")
    if not (guard or policy == "auto" or cores or workload.logged is not None):
        shell.warn("--no-guard is only for --policy auto")
    shell.warn("--max-slots is only for --cores" if scenario.max_slots and not cores else None)
    shell.warn(_nothing_to_learn_from(workload, estimates))
    search: Callable[..., Tuning] = analytic.tune
    if cores:
        max_slots = scenario.max_slots or USUAL_MAX_SLOTS
        search = functools.partial(tune_slots, slots=scenario.slots, max_slots=max_slots)
    with shell.progress("Tuning") as progress:
        result = search(
            workload,
            policy=policy,
            target=target,
            guard=guard,
            guaranteed=guaranteed,
            deadline=given.get("deadline"),
            patience=_or_infinity(patience),
            jobs=jobs,
            seed=seed,
            noise=noise,
            estimates=estimates,
            progress=progress,
        )
    found = None
    if workload.trace:
        with shell.progress("Reviewing the log") as progress:
            found = review(workload, result, estimates, policy, target, jobs, progress)
    settings = server_settings(workload, result, found, scenario.max_slots)
    written = write_recommendation(output, settings, result.keep) if output else False
    _plot(plot, result.curve, str(result.tried["policy"]))
    if as_json:
        document = _document(result) | {"command": serve_command(settings) if settings else None}
        if found:
            document |= dataclasses.asdict(found)
            document["notes"] = [*scenario.notes, *result.notes, *found.notes]
        if output:
            document["written"] = written
            shell.warn(None if written else left_alone(output))
        shell.print_json(document)
        return
    if found:
        reports.say(*scenario.notes)
        show_review(found, result)
    else:
        reports.show_tuning(result, settings)
    show_recommendation(result, settings, output, written)


def figures(folder: Annotated[Path, typer.Argument(metavar="FOLDER")]) -> None:
    """Redraw the paper's three figures of the tail improvement ratio."""
    with shell.file_errors("FOLDER", folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in plots.plot_paper_figures(folder):
            shell.stdout.print(str(path))
