"""The libraries that only some commands need."""

import importlib.util

from nudge_scheduler.errors import InputError


def require(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"this needs {module}, from the tuning extra. In a clone of the project, run: "
            "pip install '.[tuning]'"
        )
