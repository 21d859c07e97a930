"""Gathers settings from flags, NUDGE_* variables and a TOML file, in that order of precedence."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nudge_scheduler.cli.settings import Settings, flag
from nudge_scheduler.errors import InputError


def variable(name: str) -> str:
    return f"NUDGE_{name.upper()}"


@dataclass(frozen=True)
class Sources:
    flags: Mapping[str, Any]
    config: Path | None = None

    def load(self) -> Settings:
        """Reads the file anew on each call. An error names the setting as the user spelled it."""
        values = parse_toml(read_config(self.config), self.config) if self.config else {}
        origins = {name: f"{name} in {self.config}" for name in values}
        for name in Settings.model_fields:
            if self.flags.get(name) not in (None, []):
                values[name], origins[name] = self.flags[name], flag(name)
            elif stated := os.environ.get(variable(name)):
                values[name], origins[name] = stated, variable(name)
        try:
            return Settings.model_validate(values)
        except ValidationError as failure:
            raise InputError("\n".join(_explain(e, origins) for e in failure.errors())) from None


def _explain(error: Mapping[str, Any], origins: dict[str, str]) -> str:
    message: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if not error["loc"]:
        return message
    name = error["loc"][0]
    if error["type"] == "missing":
        return f"{flag(name)} is required (or {variable(name)}, or `{name}` in the --config file)"
    return f"{origins[name]}: {message}"


def read_config(path: Path) -> str:
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"--config: cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"--config: {path} is not UTF-8; save it as UTF-8") from None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--config: {path} is not TOML: {error}") from None
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in Settings.model_fields:
            near = difflib.get_close_matches(name.lower(), Settings.model_fields, n=1)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            raise InputError(f"--config: {path} has an unknown key {key!r}{hint}")
        if name in values:
            raise InputError(f"--config: {path} sets {name} twice")
        values[name] = value
    return values
