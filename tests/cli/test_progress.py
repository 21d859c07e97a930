from pathlib import Path

import pytest

from tests.support.programs import nudge

LOG = Path(__file__).parents[1] / "fixtures/logs/120/jmeter.csv.gz"


@pytest.mark.slow
def test_a_terminal_is_shown_each_step_of_tuning(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    shown = nudge("tune", LOG, "--policy=fcfs").stderr
    steps = "Reading the log", "Recovering the work", "Tuning", "Reviewing the log"
    assert [step for step in steps if step not in shown] == []
