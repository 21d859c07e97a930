"""The `nudge` command."""

from typing import Annotated

import typer

from nudge_scheduler.cli.demo import demo
from nudge_scheduler.cli.offline import analyze, figures, simulate, tune
from nudge_scheduler.cli.serve import serve
from nudge_scheduler.cli.shell import command_group
from nudge_scheduler.version import __version__

app = command_group("A queue in front of a busy backend, ordered to cut response times.")
for command in (serve, demo, tune, analyze, simulate, figures):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass
