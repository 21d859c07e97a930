"""`nudge serve`. Its flags are generated from the declarations of the settings."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nudge_scheduler.cli.setting_flags import default_text, takes_settings
from nudge_scheduler.errors import InputError
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.settings.sources import Sources

# The settings whose defaults `--help` shows.
_COMMON = "workers", "slots", "policy", "listen", "api_listen"

_SHORT_HELP = """\
Usage: nudge serve [OPTIONS]

Queue requests in front of a backend, and order them to cut response times.

Examples:
  nudge serve --backend http://127.0.0.1:9000 --slots auto
  nudge serve --app main:app --workers 4 --slots auto

Common options:
  --backend URL           Proxy to this backend. Repeat it for several.
  --app MODULE:NAME       Run this ASGI or WSGI app instead of proxying.
  --workers N             Worker processes for --app (default: {workers}).
  --slots N|auto          Requests that each backend may have at once
                          (default: {slots}). auto learns it from the traffic.
  --mode NAME             enforce --slots auto, or observe or compare it first.
  --policy NAME           How the queue is ordered (default: auto with
                          --slots auto, and otherwise {policy}).
  --listen HOST:PORT      Proxy address, or unix:PATH (default: {listen}).
  --api-listen HOST:PORT  Dashboard and API address (default: {api_listen}).
  --config FILE           Read settings from a TOML file.

Which policy? Choose auto, which tunes itself. --slots auto implies it.

Run `nudge serve --help-all` to see every option, by group.
"""


def _print_short_help(asked: bool) -> None:
    if asked:
        print(_SHORT_HELP.format_map({name: default_text(name) for name in _COMMON}), end="")
        raise typer.Exit


def _print_full_help(context: typer.Context, asked: bool) -> None:
    if asked:
        print(context.get_help())
        raise typer.Exit


_CONFIG = typer.Option(
    envvar="NUDGE_CONFIG", metavar="FILE", help="Read settings from a TOML file."
)
_HELP = typer.Option(
    "--help",
    "-h",
    expose_value=False,
    callback=_print_short_help,
    is_eager=True,
    help="Show the common options.",
)
_HELP_ALL = typer.Option(
    "--help-all",
    expose_value=False,
    callback=_print_full_help,
    is_eager=True,
    help="Show every option.",
)


@takes_settings(*Settings.model_fields, parsed=False)
def serve(
    given: dict[str, Any],
    config: Annotated[Path | None, _CONFIG] = None,
    short_help: Annotated[bool | None, _HELP] = None,
    full_help: Annotated[bool | None, _HELP_ALL] = None,
) -> None:
    """Queue requests and jobs in front of a backend.

    Each setting is also a NUDGE_* environment variable and a key in the --config file. A flag
    overrides a variable, and a variable overrides the file.
    """
    try:
        from nudge_scheduler.runtime.process import run_scheduler  # slow to import, for --help
    except ValueError as error:
        # FastAPI imports OpenTelemetry's API, which loads the propagators even with tracing off.
        if str(error).startswith("Propagator "):
            raise InputError(f"OTEL_PROPAGATORS: {error}") from None
        raise

    run_scheduler(Sources(given, config))
