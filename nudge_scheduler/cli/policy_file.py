"""Writes tuned settings into a TOML file, leaving whatever else it holds."""

import dataclasses
import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from nudge_scheduler.cli.shell import file_errors
from nudge_scheduler.errors import InputError
from nudge_scheduler.policy.fitting import Choice
from nudge_scheduler.runtime.sources import parse_toml, read_config

# A deadline is a fact about the clients, so it stays unless a new one is given.
_KEYS = [field.name for field in dataclasses.fields(Choice) if field.name != "deadline"]


def as_toml(settings: Mapping[str, str | float]) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())


def write_policy(path: Path, settings: Mapping[str, str | float]) -> None:
    with file_errors("--output", path):
        if not path.is_file():
            path.write_text(as_toml(settings))
            return
        try:
            earlier = read_config(path)
            parse_toml(earlier, path)
        except InputError as error:
            cause = str(error).removeprefix("--config: ")
            raise InputError(f"--output: not overwritten, since {cause}") from None
        keys = "|".join({*_KEYS, *settings}).replace("_", "[-_]")
        replaced = re.compile(rf"""\s*["']?({keys})["']?\s*=""")
        kept = "".join(f"{line}\n" for line in earlier.splitlines() if not replaced.match(line))
        # Renamed into place: a full disk must not cost the operator their other settings.
        path = path.resolve()
        draft = path.with_name(f".{path.name}.new")
        shutil.copy(path, draft)
        draft.write_text(kept + as_toml(settings), "utf-8")
        draft.replace(path)
