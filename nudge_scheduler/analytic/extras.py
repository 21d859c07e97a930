"""Checks for optional dependencies, so that a missing one gives installation advice."""

import importlib.util

from nudge_scheduler.errors import InputError


def require(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"this needs {module}, from the tuning extra. In a clone of the project, run: "
            "pip install '.[tuning]'"
        )
