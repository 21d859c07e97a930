"""The flags that describe a workload, shared by every command that takes one."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.cli.shell import stderr
from nudge_scheduler.errors import InputError
from nudge_scheduler.traces.reader import Unit, read_trace
from nudge_scheduler.units import format_duration, parse_duration


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Workload")


def finite(value: float) -> float:
    if not math.isfinite(value):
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
        metavar="DURATION", parser=flag_parser(parse_duration), help="Clients hang up after this."
    ),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same jobs.")]
Noise = Annotated[
    float,
    typer.Option(
        min=0, max=10, metavar="SIGMA", callback=finite, help="Lognormal error in the stated sizes."
    ),
]


def _workload(
    dist: Annotated[
        str | None, _option("SPEC", "Sizes, such as `exp:mean=50ms`, with Poisson arrivals.")
    ] = None,
    load: Annotated[
        float | None, _option("RHO", "For each slot. Rescales a trace's arrivals.")
    ] = None,
    slots: Annotated[int, _option("N", "Slots, over all backends.")] = 1,
    trace: Annotated[
        list[str] | None, _option("FILE", "A CSV file or an access log; `-` for standard input.")
    ] = None,
    time_column: Annotated[str | None, _option("NAME", "The trace's column of times.")] = None,
    size_column: Annotated[
        list[str] | None, _option("NAME[:WEIGHT]", "Its column of sizes. Repeatable, and summed.")
    ] = None,
    end_column: Annotated[
        str | None, _option("NAME", "Its column of ends, where it has no sizes.")
    ] = None,
    route: Annotated[
        list[str] | None, _option("PATTERN", "Paths to learn as one, as for `nudge serve`.")
    ] = None,
    route_column: Annotated[
        str | None, _option("NAME", "Its column of paths, for `--estimates learned`.")
    ] = None,
    tenant_column: Annotated[
        str | None, _option("NAME", "Its column of tenants, among whom `simulate` shares fairly.")
    ] = None,
    feature_column: Annotated[
        list[str] | None, _option("NAME", "A number known on arrival, for `--estimates learned`.")
    ] = None,
    size_unit: Annotated[Unit | None, _option("UNIT", "Of its sizes: s, ms, us or ns.")] = None,
    time_unit: Annotated[Unit | None, _option("UNIT", "Of its times, if they are numbers.")] = None,
    stamps: Annotated[
        Literal["start", "end"] | None, _option("start|end", "What its times mark.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, _option("dmy|mdy", "For dates such as 01/02/2024.")
    ] = None,
    decimal_mark: Annotated[
        Literal[".", ","] | None, _option(".|,", "For numbers such as 1,234.")
    ] = None,
    logged_slots: Annotated[
        int | None,
        _option("N", "What the logged backend served at once. Takes off the waiting inside it."),
    ] = None,
) -> Workload:
    if (dist is None) == (not trace):
        raise InputError("give a workload: either --dist SPEC --load RHO, or --trace FILE")
    if dist is not None:
        if load is None:
            raise InputError("--dist needs --load, such as --load 0.8")
        return Workload.poisson(dist, load, slots)
    assert trace
    if len(trace) > 1:
        raise InputError("--trace takes one file; join several with `zcat -f A B |` and --trace -")
    requests = read_trace(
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
    for note in requests.notes:
        stderr.print(note)
    workload = Workload.replay(requests, load, slots)
    stderr.print(
        f"Mean size {format_duration(workload.sizes.mean)}; load {workload.load:.3g} on {slots} "
        f"slot{'s' * (slots > 1)}{'' if load is None else ', with arrivals rescaled'}."
    )
    return workload


def takes_workload(command: Callable[..., None]) -> Callable[..., None]:
    """Shows the workload's flags in place of the command's `workload` parameter."""
    shared = inspect.signature(_workload).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "workload"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in [*own, *shared.values()]]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        workload = _workload(**{name: arguments.pop(name) for name in shared})
        command(workload=workload, **arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
