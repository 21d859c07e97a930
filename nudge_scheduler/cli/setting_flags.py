"""Generates flags from the declarations of the settings, for every command that takes one."""

import inspect
import typing
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from nudge_scheduler.cli.workload_options import Command, takes
from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.declarations import Settings, flag, group_of
from nudge_scheduler.settings.fields import SettingFields
from nudge_scheduler.settings.sources import explain
from nudge_scheduler.settings.types import Shown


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
    return None if bool in parts else next(shown, "TEXT")


def repeats(name: str) -> bool:
    return typing.get_origin(Settings.model_fields[name].annotation) is list


def default_text(name: str) -> str:
    field = Settings.model_fields[name]
    if field.default in (None, []):
        return ""
    return str(field.default).lower() if field.annotation is bool else str(field.default)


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
        rich_help_panel=group_of(name),
    )
    kind: Any = list[str] if repeats(name) else str if placeholder else bool
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def takes_settings(*names: str, parsed: bool = True) -> Callable[[Command], Command]:
    """Return a decorator that shows these settings' flags in place of the parameter `given`.

    That parameter receives the values of the flags that were given, read as `nudge serve` does.
    Without `parsed`, it receives each flag's text, or None.
    """
    return takes("given", _parse if parsed else dict, {name: _flag_for(name) for name in names})


def _parse(**flags: str | None) -> dict[str, Any]:
    given = {name: text for name, text in flags.items() if text is not None}
    try:
        return SettingFields.model_validate(given).model_dump(include=set(given))
    except ValidationError as failure:
        origins = {name: flag(name) for name in given}
        raise InputError("\n".join(explain(e, origins) for e in failure.errors())) from None
