"""Prints the end of the report of `nudge tune`: what to run, or why to change nothing."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nudge_scheduler.analytic import Tuning
from nudge_scheduler.cli.reports import say, show_heading
from nudge_scheduler.cli.shell import stdout
from nudge_scheduler.settings.declarations import flag


def serve_command(settings: Mapping[str, Any]) -> str:
    words = ["nudge", "serve", "--backend", "URL"]
    for name, value in settings.items():
        for each in value if isinstance(value, list) else [value]:
            words += flag(name), str(each)
    return shlex.join(words)


def left_alone(output: Path) -> str:
    outcome = "left as it is" if output.is_file() else "not written"
    return f"No change is recommended, so {output} was {outcome}."


def show_recommendation(
    tuning: Tuning, settings: Mapping[str, Any], output: Path | None, written: bool
) -> None:
    show_heading("What to run")
    say(f"Keep what you have. {tuning.reason}" if tuning.keep else tuning.reason)
    if settings:
        if tuning.keep:
            say("If you need a queue and have none, this is the first-come one:")
        stdout.print(f"    {serve_command(settings)}")
        if written:
            stdout.print(f"or: nudge serve --backend URL --config {shlex.quote(str(output))}")
        if settings.get("slots", 1) not in (1, "auto"):
            say("With several backends, divide --slots among them.")
    if output and not written:
        stdout.print(left_alone(output))
