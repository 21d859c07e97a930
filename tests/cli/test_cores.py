import asyncio
import json
import tomllib

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Choice, Trace, Workload, read_trace, simulate
from nudge_scheduler.cli.policy_file import write_policy
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.settings.sources import Sources
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms
from nudge_scheduler.telemetry.request_log import RequestLog
from tests.support.programs import json_of, nudge, refusal
from tests.support.shared_backend import served, write_log

ARRIVALS, PATHS, WORK, ELAPSED = served(BackendModel(Speed(2)), rate=26)


@pytest.mark.slow
def test_tune_recommends_auto_slots_in_a_file_that_serve_accepts(tmp_path):
    log = write_log(tmp_path / "log", "nginx", ARRIVALS, PATHS, ELAPSED)
    flags = "--cores=2", "--target=mean", "--max-slots=32", f"--output={tmp_path}/n.toml"
    result = json_of(nudge("tune", log, *flags, "--json"))
    assert result["direct"]["p99"] == approx(np.quantile(ELAPSED, 0.99), rel=0.03)
    assert result["policy"]["mean"] < result["direct"]["mean"]
    assert "--slots auto" in result["command"]
    settings = Sources({"backend": ["http://a"]}, tmp_path / "n.toml").load()
    assert (settings.slots, settings.max_slots, settings.policy) == ("auto", 32, "auto")


@pytest.mark.slow
def test_a_threaded_log_without_cores_predicts_the_true_queue_and_says_it_is_unsure(tmp_path):
    log = write_log(tmp_path / "log", "gunicorn", ARRIVALS, PATHS, ELAPSED)
    result = json_of(nudge("simulate", log, "--slots=2", "--json"))
    truth = simulate(Workload.replay(Trace(ARRIVALS, WORK), slots=2), Choice("fcfs"))
    assert result["fcfs"]["p99"] == approx(truth.fcfs("p99").value, rel=0.3)
    assert result["verdict"].startswith("Uncertain")
    assert "direct" not in result


@pytest.mark.slow
def test_no_proxy_comes_first_and_a_loss_to_it_is_named():
    flags = "--dist=hyperexp", "--load=0.8", "--cores=2", "--jobs=5000", "--policy=fcfs"
    text = " ".join(nudge("simulate", *flags).stdout.split())
    assert text.index("no proxy") < text.index("FCFS")
    assert "worse than no proxy at the mean" in text


@pytest.mark.slow
def test_an_overloaded_log_is_replayed_with_a_note(tmp_path):
    rows = "".join(f"{n},2\n" for n in range(200))
    (log := tmp_path / "log").write_text(f"arrival_s,service_s\n{rows}")
    result = json_of(nudge("simulate", log, "--cores=1", "--slots=auto", "--json"))
    assert result["settings"] == {"slots": "auto", "policy": "auto"}
    assert result["fcfs"]["mean"] == approx(101.5)
    assert "The load is 2," in result["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--slots auto", "needs --cores"),
        ("--slots many", "whole number or auto"),
        ("--cores 0", "--cores must be at least 1"),
        ("--cores 2 --guaranteed", "drop --cores"),
    ],
)
def test_bad_flags_get_one_plain_message(flags, message):
    assert message in refusal(nudge("tune", "--dist=exp", "--load=0.5", *flags.split()))


def test_auto_slots_replace_a_number_in_an_existing_file(tmp_path):
    (file := tmp_path / "n.toml").write_text('backend = ["http://a", "http://b"]\nslots = 3')
    write_policy(file, {"policy": "auto", "slots": "auto"})
    assert tomllib.loads(file.read_text())["slots"] == "auto"


def test_the_work_in_the_request_log_is_read_back(tmp_path):
    estimator, features = SizeEstimator(), Features("GET", "/", None, (), {})
    log = RequestLog(str(file := tmp_path / "log"), estimator, Pseudonyms())
    for at, work in enumerate([0.25, None]):
        prediction = estimator.read(features)
        log.add(
            RequestRecord(features, prediction, arrived=at, started=at, ended=at + 1, work=work)
        )
    asyncio.run(log.flush())
    assert json.loads(file.read_text().splitlines()[0])["service_s"] == 1
    assert read_trace(file).sizes.tolist() == [0.25, 1]
