"""Writes tuned settings into a TOML file, leaving whatever else it holds."""

import dataclasses
import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nudge_scheduler.cli.shell import file_errors, warn
from nudge_scheduler.errors import InputError
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.settings.sources import parse_toml, read_config

# A deadline describes the clients, so the file keeps it unless a new one is given.
_KEYS = [field.name for field in dataclasses.fields(Choice) if field.name != "deadline"]


def as_toml(settings: Mapping[str, Any]) -> str:
    lines = (f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in settings.items())
    return "".join(lines)


def write_recommendation(path: Path, settings: Mapping[str, Any], keep: bool) -> bool:
    """Write what `nudge tune` recommends, and return whether the file was written.

    Advice to keep what one has never touches an existing file, which is what one has.
    """
    with file_errors("--output", path):
        if not settings or (keep and path.is_file()):
            return False
    write_policy(path, settings)
    return True


def write_policy(path: Path, settings: Mapping[str, Any]) -> None:
    """Replace the policy settings in the file.

    `settings["slots"]` is "auto", or the total for all backends.
    """
    with file_errors("--output", path):
        if not path.is_file():
            path.write_text(as_toml(settings), "utf-8")
            return
        try:
            values = parse_toml(earlier := read_config(path), path)
        except InputError as error:
            cause = str(error).removeprefix("--config: ")
            raise InputError(f"--output: not overwritten, since {cause}") from None
        settings = _reconcile(values, dict(settings), path)
        # A copy is renamed into place, so that a full disk cannot destroy the other settings.
        path = path.resolve()
        draft = path.with_name(f".{path.name}.new")
        shutil.copy(path, draft)
        draft.write_text(_with_settings(earlier, settings), "utf-8")
        draft.replace(path)


def _with_settings(text: str, settings: Mapping[str, Any]) -> str:
    """Return the TOML text with `settings` in place of its policy settings."""
    text = re.sub(r"\r\n?", "\n", text)
    if text and not text.endswith("\n"):
        text += "\n"
    # Settings stand before the first table. A key inside a table, such as a tenant's name, is
    # left alone even if it is spelled like a setting.
    table = re.search(r"^\s*\[[\w\"' -]+\]\s*(#.*)?$", text, re.MULTILINE)
    at = table.start() if table else len(text)
    keys = "|".join([*_KEYS, *settings]).replace("_", "[-_]")
    kept = re.sub(rf"""^[ \t]*["']?({keys})["']?[ \t]*=.*\n""", "", text[:at], flags=re.MULTILINE)
    return kept + as_toml(settings) + text[at:]


def _reconcile(values: Mapping[str, Any], settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Adapt tuned settings to the file's existing `values`, and warn where they disagree.

    The file keeps its own routes, features and queue timeout. The total of slots is divided among
    its backends.
    """
    values = {name.replace("-", "_"): value for name, value in values.items()}
    for name in ("route", "feature", "queue_timeout"):
        if name in values and (ours := settings.pop(name, values[name])) != values[name]:
            warn(f"{path} keeps its own {name}, but these figures are for {ours}")
    if settings.get("slots") != "auto" and (total := settings.pop("slots", None)):
        backends, workers = values.get("backend", ""), values.get("workers")
        listed = backends if isinstance(backends, list) else str(backends).replace(",", " ").split()
        count = len(listed) or (workers if isinstance(workers, int) and workers > 0 else 1)
        # A total of 1 may be only the default of `nudge tune`, so it does not override the file.
        if total % count == 0 and (total > 1 or "slots" not in values):
            settings["slots"] = total // count
        elif (each := values.get("slots", 1)) != total / count:
            warn(f"{path} keeps {count} x {each} slots, but these figures are for --slots {total}")
    return settings
