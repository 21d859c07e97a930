"""Gathers settings from flags, NUDGE_* variables and a TOML file, in that order of precedence."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.declarations import Settings, flag

_PREFIX = "NUDGE_"


def variable(name: str) -> str:
    return _PREFIX + name.upper()


@dataclass(frozen=True)
class Sources:
    """The flags and the file that settings come from. They are kept so that a reload can reread."""

    flags: Mapping[str, Any]
    config: Path | None = None

    def load(self) -> Settings:
        """Read all sources again. An error names the setting as the user spelled it."""
        values = self._in_file()
        origins = {name: f"{name} in {self.config}" for name in values}
        for name, origin, value in self._outside_file():
            values[name], origins[name] = value, origin
        settings = _validated(values, origins)
        if not (settings.backend or settings.app):
            raise InputError(
                "--backend is required (or NUDGE_BACKEND, or `backend` in the --config file), "
                "unless --app names an ASGI app to run"
            )
        return settings

    def overridden(self) -> Iterator[str]:
        """Yield warnings about settings that are given in two places."""
        keys, outside = self._in_file(), list(self._outside_file())
        if hiding := [origin for name, origin, _ in outside if name in keys]:
            yield f"these win over what the file says: {', '.join(hiding)}"
        for name, origin, _ in outside:
            if origin != variable(name) and os.environ.get(variable(name)):
                yield f"{origin} wins over {variable(name)}"

    def _in_file(self) -> dict[str, Any]:
        return parse_toml(read_config(self.config), self.config) if self.config else {}

    def _outside_file(self) -> Iterator[tuple[str, str, Any]]:
        for name in Settings.model_fields:
            if self.flags.get(name) not in (None, []):
                yield name, flag(name), self.flags[name]
            elif stated := os.environ.get(variable(name)):
                yield name, variable(name), stated


def from_keywords(owner: str, values: dict[str, Any], allowed: frozenset[str]) -> Settings:
    """Validate the keywords of `owner`, which is a middleware or a gate.

    Environment variables are not read, because they belong to the host program.
    """
    for name in sorted(values.keys() - allowed):
        if name in Settings.model_fields:
            raise InputError(f"{owner} has no use for the setting {name!r}")
        raise InputError(f"{owner} has no setting {name!r}{_suggestion(name, allowed)}")
    plain = {name: os.fspath(v) if isinstance(v, Path) else v for name, v in values.items()}
    settings = _validated(plain, {name: name for name in values})
    if not (settings.on_redis or settings.store in (None, ":memory:")):
        raise InputError(f"store: {owner} keeps no jobs, so this can only be a Redis URL")
    return settings


def _validated(values: dict[str, Any], origins: dict[str, str]) -> Settings:
    try:
        return Settings.model_validate(values)
    except ValidationError as failure:
        raise InputError("\n".join(explain(e, origins) for e in failure.errors())) from None


def stray_variables() -> Iterator[str]:
    """Yield a warning for each unknown NUDGE_* variable.

    These are not errors, because Kubernetes creates such variables for a Service named nudge.
    """
    known = [name.upper() for name in (*Settings.model_fields, "config")]
    for name in sorted(os.environ):
        if name.startswith(_PREFIX) and (rest := name.removeprefix(_PREFIX)) not in known:
            hint = _suggestion(rest.upper(), known, _PREFIX)
            yield f"the variable {name!r} is no setting, and is ignored{hint}"


def _suggestion(unknown: str, known: Iterable[str], prefix: str = "") -> str:
    near = difflib.get_close_matches(unknown, known, n=1)
    return f"; did you mean {prefix + near[0]!r}?" if near else ""


def explain(error: Mapping[str, Any], origins: dict[str, str]) -> str:
    message: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if not error["loc"]:
        return message
    name = error["loc"][0]
    if error["type"] in ("too_short", "string_too_short"):
        message = "may not be empty"
    return f"{origins[name]}: {message}"


def read_config(path: Path) -> str:
    try:
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw))  # Windows PowerShell saves UTF-16.
    except OSError as error:
        raise InputError(f"--config: cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"--config: {path} is not UTF-8; save it as UTF-8") from None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--config: {path} is not TOML: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(f"--config: {path} nests too deep, or holds too long a number") from None
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in Settings.model_fields:
            hint = _suggestion(name.lower(), Settings.model_fields)
            raise InputError(f"--config: {path} has an unknown key {key!r}{hint}")
        if name in values:
            raise InputError(f"--config: {path} sets {name} twice")
        values[name] = value
    return values
