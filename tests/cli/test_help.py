import re

import pytest
from typer.testing import CliRunner

from nudge_scheduler.cli.main import app
from nudge_scheduler.settings.declarations import Settings, flag, group_of

FLAGS = set(map(flag, Settings.model_fields))


def serve(*arguments):
    result = CliRunner().invoke(app, ["serve", *arguments], env={"COLUMNS": "200"})
    return result.exit_code, re.sub(r"\x1b\[[\d;]*m", "", result.output)


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z\d-]*", text))


@pytest.mark.parametrize("option", ["--help", "-h"])
def test_the_short_help_fits_a_screen_and_recommends_a_policy(option):
    status, text = serve(option)
    assert status == 0
    assert len(text.splitlines()) <= 24
    assert max(map(len, text.splitlines())) <= 80
    assert "nudge serve --backend http://127.0.0.1:9000 --slots auto" in text
    assert "Choose auto" in text
    assert flags_in(text) - FLAGS == {"--config", "--help-all"}


def test_the_full_help_shows_every_flag_and_group():
    status, text = serve("--help-all")
    assert status == 0
    assert flags_in(text) >= FLAGS
    assert all(f"─ {group_of(name)} ─" in text for name in Settings.model_fields)
    assert not re.search("<(bool|str|int)", text)


def test_a_mistyped_flag_that_the_short_help_omits_gets_a_suggestion():
    status, text = serve("--max-queu", "5")
    assert status == 2
    assert "--max-queue" in text


@pytest.mark.parametrize("command", ["--help", "serve --help", "tune --help"])
def test_help_shows_no_python_types(command):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0
    assert not re.search("<(bool|str|int)", result.output)
