"""`nudge serve`. Its flags are generated from the declarations of the settings."""

import inspect
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.declarations import Settings, flag, group_of
from nudge_scheduler.settings.sources import Sources
from nudge_scheduler.settings.types import Shown

_FIRST = "backend", "app", "slots", "policy", "bypass"


def serve(config: Path | None, **flags: Any) -> None:
    """Queue requests and jobs in front of a backend.

    Each setting is also a NUDGE_* variable and a key in the --config file. A flag wins over a
    variable, and a variable over the file.
    """
    try:
        from nudge_scheduler.runtime.process import run_scheduler  # slow to import, for --help
    except ValueError as error:
        # FastAPI imports OpenTelemetry's API, which loads the propagators even with tracing off.
        if str(error).startswith("Propagator "):
            raise InputError(f"OTEL_PROPAGATORS: {error}") from None
        raise

    run_scheduler(Sources(flags, config))


def _parts(annotation: Any) -> Iterator[Any]:
    yield typing.get_origin(annotation) or annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def metavar(name: str) -> str | None:
    """Return the placeholder for a setting's value in help text, or None for a switch."""
    field = Settings.model_fields[name]
    parts = [*field.metadata, *_parts(field.annotation)]
    if typing.get_origin(field.annotation) is typing.Literal:
        return "|".join(typing.get_args(field.annotation))
    shown = (part.metavar for part in parts if isinstance(part, Shown))
    return None if field.annotation is bool else next(shown, "TEXT")


def repeats(name: str) -> bool:
    return typing.get_origin(Settings.model_fields[name].annotation) is list


def default_text(name: str) -> str:
    field = Settings.model_fields[name]
    if field.default in (None, []):
        return ""
    return str(field.default).lower() if field.annotation is bool else str(field.default)


def _parameter(name: str, kind: Any, option: Any) -> inspect.Parameter:
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=None, annotation=Annotated[kind | None, option])


def _flag_for(name: str) -> inspect.Parameter:
    """Build a setting's flag.

    It accepts any text, so that `Settings` validates every source of values in the same way.
    """
    placeholder, description = metavar(name), Settings.model_fields[name].description or ""
    if placeholder and "|" in placeholder:
        description += f" One of {placeholder.replace('|', ', ')}."
        placeholder = "NAME"
    option = typer.Option(
        flag(name) if placeholder else f"{flag(name)}/{flag(f'no_{name}')}",
        metavar=placeholder,
        help=description + (" Repeatable." if repeats(name) else ""),
        show_default=default_text(name) or False,
        rich_help_panel="To begin with" if name in _FIRST else group_of(name),
    )
    return _parameter(name, list[str] if repeats(name) else str if placeholder else bool, option)


_CONFIG = typer.Option(
    envvar="NUDGE_CONFIG", metavar="FILE", help="Settings, as TOML.", rich_help_panel="From a file"
)
_NAMES = dict.fromkeys([*_FIRST, *Settings.model_fields])
_PARAMETERS = [*map(_flag_for, _NAMES), _parameter("config", Path, _CONFIG)]
serve.__signature__ = inspect.Signature(_PARAMETERS)  # type: ignore[attr-defined]
serve.__annotations__ = {parameter.name: parameter.annotation for parameter in _PARAMETERS}
