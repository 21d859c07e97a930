"""Makes a setting reloadable by giving it to the method that puts it in force.

    @applies_settings
    def _apply_drain(self, *, drain_delay: float, drain_timeout: float) -> None: ...

The method's keyword-only parameters name the settings. It runs at start-up and at every reload, so
there is one code path for both. There is no other way to mark a setting as reloadable, so one
cannot be marked without being applied.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, TypeVar

from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.settings.declarations import Settings

Method = TypeVar("Method", bound=Callable[..., None])

# `Settings.choice` gathers these settings, so a parameter of that name stands for all of them.
_GROUPS = {"choice": [field.name for field in fields(Choice)]}
_PARAMETERS: dict[Callable[..., None], list[str]] = {}


def applies_settings(method: Method) -> Method:
    _PARAMETERS[method] = inspect.getfullargspec(method).kwonlyargs
    return method


def apply_settings(target: object, settings: Settings) -> None:
    """Call each of the target's decorated methods, in the order in which they are defined."""
    for method in _methods_of(type(target)):
        method(target, **{name: getattr(settings, name) for name in _PARAMETERS[method]})


def reloadable_settings(*classes: type) -> frozenset[str]:
    """Return the names of the settings that these classes apply."""
    methods = (method for each in classes for method in _methods_of(each))
    names = (name for method in methods for name in _PARAMETERS[method])
    return frozenset(setting for name in names for setting in _GROUPS.get(name, [name]))


def _methods_of(owner: type) -> Iterator[Any]:
    methods = filter(inspect.isfunction, vars(owner).values())
    return (method for method in methods if method in _PARAMETERS)
