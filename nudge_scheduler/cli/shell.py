"""Behaviour that all commands share: error messages, JSON output and progress bars."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeVar

import typer
from rich.console import Console
from rich.progress import Progress
from typer.core import TyperCommand, TyperGroup

from nudge_scheduler.errors import InputError

T = TypeVar("T", bound=Callable[..., Any])

# No markup: file names and other users' text must print as they are.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def _as_switches(parameters: list[Any]) -> list[Any]:
    """Hide the `<bool>` that Typer shows after a switch, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _as_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _as_switches(super().get_params(ctx))


class _Commands(typer.Typer):
    def command(self, *names: Any, **options: Any) -> Callable[[T], T]:
        return super().command(*names, cls=_Command, **options)


def command_group(description: str) -> typer.Typer:
    return _Commands(
        cls=_Group,
        help=description,
        no_args_is_help=True,
        add_completion=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )


def launch(app: typer.Typer, name: str) -> None:
    """Run a command, and turn input errors into a short message and an exit status."""
    try:
        status = app(prog_name=name, standalone_mode=False)
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        status = error.exit_status
    except typer.Abort:
        status = 130
    except typer.TyperException as error:
        if message := error.format_message():
            print(f"{name}: {message}", file=sys.stderr)
        status = 2
    sys.exit(status)


def warn(warning: str | None) -> None:
    if warning:
        stderr.print(f"warning: {warning}")


def print_json(document: Any) -> None:
    finite = json.loads(json.dumps(document), parse_constant=lambda _: None)  # JSON has no NaN.
    print(json.dumps(finite, indent=2))


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the share done. The bar is shown only on a terminal.

    It pulses until the first call.
    """
    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda share: bar.update(task, completed=share, total=1)


@contextlib.contextmanager
def file_errors(flag: str, path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}") from None
