"""The flags that describe a workload, shared by every command that takes one."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import typer

from nudge_scheduler.analytic.analysis import CLEARLY_WORSE, UNCERTAIN
from nudge_scheduler.analytic.recovery import recover_work
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.cli.shell import progress, stderr
from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.reader import Unit, read_trace
from nudge_scheduler.traces.trace import Trace
from nudge_scheduler.units import format_duration, parse_duration

Command = Callable[..., None]
_MOST_SLOTS = 10**9


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Workload")


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


def flag_parser(parse: Callable[[str], float]) -> Callable[[str], float]:
    """Wrap a parser so that its error message names the flag."""

    def parser(text: str) -> float:
        try:
            return parse(text)
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    return parser


Timeout = Annotated[
    float | None,
    typer.Option(
        metavar="DURATION",
        parser=flag_parser(parse_duration),
        help="Simulated clients disconnect after this long.",
    ),
]
Seed = Annotated[
    int,
    typer.Option(min=0, metavar="N", help="The random seed. The same seed gives the same jobs."),
]
Noise = Annotated[
    float,
    typer.Option(
        min=0, max=10, metavar="SIGMA", callback=finite, help="Lognormal error in the stated sizes."
    ),
]


def _source(
    dist: Annotated[
        str | None, _option("SPEC", "Sizes, such as `exp:mean=50ms`, with Poisson arrivals.")
    ] = None,
    trace: Annotated[
        list[str] | None, _option("FILE", "A CSV file or an access log; `-` for standard input.")
    ] = None,
    time_column: Annotated[str | None, _option("NAME", "The trace column with timestamps.")] = None,
    size_column: Annotated[
        list[str] | None,
        _option(
            "NAME[:WEIGHT]", "The trace column with sizes. If repeated, the columns are summed."
        ),
    ] = None,
    end_column: Annotated[
        str | None, _option("NAME", "The trace column with end times, for a trace without sizes.")
    ] = None,
    route: Annotated[
        list[str] | None,
        _option("PATTERN", "Treat matching paths as one route, as `nudge serve` does."),
    ] = None,
    route_column: Annotated[
        str | None, _option("NAME", "The trace column with paths, for `--estimates learned`.")
    ] = None,
    tenant_column: Annotated[
        str | None,
        _option(
            "NAME", "The trace column with tenants, among which `simulate` shares slots fairly."
        ),
    ] = None,
    feature_column: Annotated[
        list[str] | None,
        _option(
            "NAME", "A trace column with a number known on arrival, for `--estimates learned`."
        ),
    ] = None,
    size_unit: Annotated[
        Unit | None, _option("UNIT", "The unit of the trace's sizes: s, ms, us or ns.")
    ] = None,
    time_unit: Annotated[
        Unit | None, _option("UNIT", "The unit of the trace's timestamps, if they are numbers.")
    ] = None,
    stamps: Annotated[
        Literal["start", "end"] | None,
        _option("start|end", "Which moment of a request the trace's timestamps record."),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None,
        _option("dmy|mdy", "How to read ambiguous dates such as 01/02/2024."),
    ] = None,
    decimal_mark: Annotated[
        Literal[".", ","] | None, _option(".|,", "How to read ambiguous numbers such as 1,234.")
    ] = None,
    logged_slots: Annotated[
        int | None,
        _option(
            "N",
            "How many requests the logged backend served at once. This is used to subtract "
            "the time that requests waited inside it.",
        ),
    ] = None,
) -> str | Trace:
    """Return the distribution's spec, or the log that was read."""
    if (dist is None) == (not trace):
        raise InputError("give a workload: either --dist SPEC --load RHO, or --trace FILE")
    if dist is not None:
        return dist
    assert trace
    if len(trace) > 1:
        raise InputError("--trace takes one file; join several with `zcat -f A B |` and --trace -")
    with progress("Reading the log"):
        return read_trace(
            trace[0],
            time_column,
            size_column or (),
            feature_columns=feature_column or (),
            route_column=route_column,
            tenant_column=tenant_column,
            end_column=end_column,
            routes=route or (),
            logged_slots=logged_slots,
            size_unit=size_unit,
            time_unit=time_unit,
            stamps=stamps,
            date_order=date_order,
            decimal_mark=decimal_mark,
        )


def _offered(source: str | Trace, load: float | None, count: int, noun: str) -> Workload:
    if isinstance(source, str):
        if load is None:
            raise InputError("--dist needs --load, such as --load 0.8")
        return Workload.poisson(source, load, count)
    for note in source.notes:
        stderr.print(note)
    # A request holds a slot while it waits, as for a database, but it does not hold a core.
    part = source.computing if noun == "core" else 1.0
    if load is not None and not part:
        raise InputError("the log shows no computing, so --load cannot be reached: drop --cores")
    workload = Workload.replay(source, load and load / part, count)
    stderr.print(
        f"Mean size {format_duration(workload.sizes.mean)}; load {workload.load * part:.3g} on "
        f"{count} {noun}{'s' * (count > 1)}{'' if load is None else ', with arrivals rescaled'}."
    )
    return workload


def _workload(
    load: Annotated[
        float | None,
        _option("RHO", "The load per slot. A trace's arrival times are rescaled to match."),
    ] = None,
    slots: Annotated[int, _option("N", "Slots, over all backends.")] = 1,
    **source: Any,
) -> Workload:
    return _offered(_source(**source), load, slots, "slot")


class Scenario(NamedTuple):
    """A workload, with the backend and the limit that `simulate` or `tune` should try it on."""

    workload: Workload  # With `cores`, it has a slot for each core.
    cores: int | None
    slots: int | Literal["auto"]
    max_slots: int | None
    notes: tuple[str, ...]  # what the user must know about the log before reading any figure
    logged_p99: float  # infinite unless the log shows what the same traffic got with no limit

    def qualify(self, verdict: str, p99: float) -> str:
        """Add to a verdict what the log itself says against it."""
        if self.workload.doubt:
            verdict = f"{UNCERTAIN} {verdict}"
        if p99 > CLEARLY_WORSE * self.logged_p99:
            verdict += (
                f" The predicted p99 of {format_duration(p99)} is worse than the "
                f"{format_duration(self.logged_p99)} in the log itself."
            )
        return verdict


def _scenario(
    log: Annotated[
        list[str] | None, typer.Argument(metavar="[LOG]", help="The same as `--trace LOG`.")
    ] = None,
    load: Annotated[
        float | None,
        _option("RHO", "The load per slot or core. A trace's arrival times are rescaled to match."),
    ] = None,
    cores: Annotated[
        int | None,
        _option("N", "The backend time-shares this many cores. Compares with no proxy."),
    ] = None,
    slots: Annotated[
        str | None,
        _option("N|auto", "Slots, over all backends. Default: --cores, or 1. auto needs --cores."),
    ] = None,
    max_slots: Annotated[int | None, _option("N", "As for `nudge serve`.")] = None,
    **flags: Any,
) -> Scenario:
    limit = _parse_slots(slots, cores)
    for flag, value in (("--cores", cores), ("--slots", limit), ("--max-slots", max_slots)):
        if isinstance(value, int) and not 1 <= value <= _MOST_SLOTS:
            bound = "at least 1" if value < 1 else f"at most {_MOST_SLOTS:,}"
            raise InputError(f"{flag} must be {bound}, not {value}")
    flags["trace"] = [*(log or ()), *(flags["trace"] or ())]
    source = _source(**flags)
    count, notes, warning, logged_p99 = cores or int(limit), list[str](), "", math.inf
    logged = None
    if isinstance(source, Trace):
        logged = source.responses if load is None else None
        with progress("Recovering the work"):
            source, found, warning, logged_p99 = recover_work(source, count, cores)
        notes += [*found, f"Warning: {warning}"] if warning else found
    workload = _offered(source, load, count, "core" if cores else "slot")
    workload = replace(workload, logged=logged, doubt=warning)
    busy = workload.load_on_cores if cores else workload.load
    if workload.trace and busy >= 1:
        notes.append(
            f"The load is {busy:.3g}, so a backlog builds until the log ends. The figures "
            "are for this log alone; a longer one would give longer waits."
        )
    elif workload.trace and workload.load >= 1:
        notes.append(
            "A request holds its slot while it waits, so FCFS with one slot for each core falls "
            f"behind. A fixed limit needs --slots {workload.slots_needed} or more."
        )
    comparable = logged_p99 if load is None else math.inf
    return Scenario(workload, cores, limit, max_slots, tuple(notes), comparable)


def _parse_slots(text: str | None, cores: int | None) -> int | Literal["auto"]:
    if text is None:
        return cores or 1
    if text.strip().lower() == "auto":
        if cores is None:
            raise InputError("--slots auto needs --cores, to say how the simulated backend behaves")
        return "auto"
    try:
        return int(text)
    except ValueError:
        raise InputError(f"--slots must be a whole number or auto, not {text!r}") from None


def takes(
    name: str, build: Callable[..., object], shared: Mapping[str, inspect.Parameter]
) -> Callable[[Command], Command]:
    """Return a decorator that shows the flags `shared` in place of a command's parameter `name`.

    `build` makes the parameter's value from those flags.
    """

    def decorate(command: Command) -> Command:
        own = [p for p in _parameters(command).values() if p.name != name]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in [*own, *shared.values()]]

        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            value = build(**{flag: arguments.pop(flag) for flag in shared})
            command(**{name: value}, **arguments)

        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _parameters(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind is not each.VAR_KEYWORD}


takes_workload = takes("workload", _workload, _parameters(_workload) | _parameters(_source))
takes_scenario = takes("scenario", _scenario, _parameters(_scenario) | _parameters(_source))
