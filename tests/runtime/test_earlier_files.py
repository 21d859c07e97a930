"""Configuration files, request logs and checkpoints of earlier releases.

Each file comes with what its release read from it.
A release's `settings-*` fixture has a file with nearly every key, one that its `nudge tune` wrote
and, if it had `--app`, one for an app.
"""

import gzip
import json

import pytest

from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.settings.sources import Sources
from nudge_scheduler.traces.reader import read_trace
from tests.support.programs import ROOT

FIXTURES = ROOT / "tests/fixtures"


def document(name):
    return json.loads(gzip.decompress((FIXTURES / name).read_bytes()))


def as_text(value):
    return value.get_secret_value() if hasattr(value, "get_secret_value") else str(value)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_a_configuration_file_means_what_it_meant(release, tmp_path):
    for file in document(f"settings-{release}.json.gz"):
        (path := tmp_path / "nudge.toml").write_text(file["toml"])
        settings = Sources({}, path).load()
        now = {name: getattr(settings, name) for name in file["read"]}
        assert json.loads(json.dumps(now, default=as_text)) == file["read"]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_request_log_has_the_requests_that_it_had(release):
    trace = read_trace(FIXTURES / f"request-log-{release}.jsonl.gz")
    then = document(f"request-log-{release}-as-read.json.gz")
    assert trace.arrivals.round(6).tolist() == then["arrivals"]
    assert trace.sizes.round(6).tolist() == then["sizes"]
    assert list(trace.routes) == then["routes"]


def test_the_third_releases_deadlines_affinity_and_step_back_are_kept():
    commands = document("redis-0.3.0.json.gz")
    [note] = [json.loads(each[2]) for each in commands if each[1] == "{nudge}:note:steering"]
    note |= {"timeouts": {"GET /quick": 2.5}, "affinity": [8.0, 2, 0.4, 0.1, True]}
    note["state"][2:] = 1, 2, "Stepped back."
    controller = Controller(Choice("auto"), Objective())
    controller.restore(json.dumps(note).encode())
    assert controller.client_timeouts.learned["GET /quick"].seconds == 2.5
    assert controller.key_changes.learned == (8.0, 2, 0.4, 0.1, True)
    assert (controller.guard.steps_back, controller.guard.regressions) == (1, 2)
