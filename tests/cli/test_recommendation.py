"""`nudge tune` recommends nothing that its own report argues against, in any of its outputs."""

import shlex
import tomllib

import numpy as np
import pytest

from nudge_scheduler.analytic import Trace, Workload, read_trace, tune
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.settings.sources import Sources
from tests.support.programs import json_of, nudge
from tests.support.shared_backend import served, write_log

pytestmark = pytest.mark.slow

EARLIER = b'# ours\r\nbackend = "http://a"\r\npolicy = "boost"  # measured\r\nslots = 8\r\n'


def fleet_log(folder, servers=14, cores=1, rate=8, each=100, seed=1):
    """Write one log of the traffic of several servers, up to the end of the first to finish."""
    parts = [served(BackendModel(Speed(cores)), each, rate, 100 * seed + n) for n in range(servers)]
    arrivals, paths, _, elapsed = map(np.concatenate, zip(*parts, strict=True))
    kept = arrivals <= min(part[0][-1] for part in parts)
    return write_log(folder / "log", "nginx", arrivals[kept], paths[kept], elapsed[kept])


def table_log(folder, arrivals, sizes):
    rows = "".join(f"{at},{size}\n" for at, size in zip(arrivals, sizes, strict=True))
    (log := folder / "log").write_text(f"arrival_s,service_s\n{rows}")
    return log


def report(*arguments):
    result = nudge("tune", *arguments)
    assert result.returncode == 0, result.stderr
    return " ".join(result.stdout.split())


def test_too_few_slots_are_recommended_in_no_output(tmp_path):
    log, file = fleet_log(tmp_path, rate=5), tmp_path / "n.toml"
    text = report(log, "--output", file)
    assert "or more" in text
    assert "nudge serve --backend" not in text
    assert "Keep what you have" in text
    assert "was not written" in text
    assert not file.exists()

    file.write_bytes(EARLIER)
    result = json_of(nudge("tune", log, "--output", file, "--json"))
    assert file.read_bytes() == EARLIER
    assert (result["settings"], result["command"]) == ({}, None)
    assert (result["keep"], result["written"]) == (True, False)
    assert result["reason"] in text

    tuning = tune(Workload.replay(read_trace(log)), policy="auto")
    assert (tuning.settings, tuning.keep, tuning.reason) == ({}, True, result["reason"])


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_an_uncertain_gain_over_no_proxy_is_not_recommended(tmp_path, seed):
    (file := tmp_path / "n.toml").write_bytes(EARLIER)
    text = report(fleet_log(tmp_path, seed=seed), "--cores=12", "--output", file)
    assert "nudge serve --backend" not in text
    assert "Nothing tried clearly beats running with no proxy" in text
    assert "was left as it is" in text
    assert file.read_bytes() == EARLIER


def test_a_clear_gain_with_a_worse_mean_takes_no_guard(tmp_path):
    flags = fleet_log(tmp_path, rate=11), "--cores=14", "--json"
    guarded = json_of(nudge("tune", *flags))
    assert guarded["settings"] == {}
    assert "loses at the mean" in " ".join(guarded["notes"])
    result = json_of(nudge("tune", *flags, "--no-guard"))
    assert result["settings"]["slots"] == 14
    assert "In exchange, the mean" in result["reason"]


def test_auto_slots_are_not_recommended_for_a_backend_that_is_never_busy():
    flags = "--dist=exp", "--load=0.1", "--cores=8", "--slots=auto", "--jobs=1000"
    assert json_of(nudge("tune", *flags, "--json"))["settings"] == {}


@pytest.mark.parametrize("flags", [(), ("--patience=500ms",), ("--policy=boost",)])
def test_a_limit_that_is_slower_than_the_log_itself_is_not_recommended(tmp_path, flags):
    log = fleet_log(tmp_path, servers=1, cores=1000, rate=12, each=1500)
    result = json_of(nudge("tune", log, *flags, "--json"))
    assert result["command"] is None
    assert "the log itself" in result["reason"]


def test_the_api_judges_a_log_as_the_command_does(tmp_path):
    log = fleet_log(tmp_path, servers=1, rate=11, each=2000)
    result = json_of(nudge("tune", log, "--json"))
    tuning = tune(Workload.replay(read_trace(log)), policy="auto")
    assert (tuning.settings, tuning.verdict) == (result["settings"], result["verdict"])
    assert tuning.policy == pytest.approx(result["policy"])


def test_slots_that_the_report_warns_of_are_not_recommended(tmp_path):
    text = report(fleet_log(tmp_path, servers=1, cores=2, rate=26, each=3000), "--slots=4")
    assert "These figures are too good" in text
    assert "nudge serve --backend" not in text


def test_a_log_too_short_to_tell_does_not_replace_the_policy_in_a_file(tmp_path):
    log = table_log(tmp_path, *Workload.poisson("exp:mean=50ms", 0.6).jobs(200, seed=0))
    (file := tmp_path / "n.toml").write_bytes(EARLIER)
    text = report(log, "--output", file)
    assert file.read_bytes() == EARLIER
    assert "too short to tell" in text
    assert "--config" not in text
    report(log, "--output", new := tmp_path / "new.toml")
    assert tomllib.loads(new.read_text()) == {"policy": "fcfs", "slots": 1}


def test_guaranteed_thresholds_need_a_gain_where_the_guarantee_does_not_hold():
    tuning = tune(Workload.poisson("exp", 0.5, slots=3), guaranteed=True, jobs=3000)
    assert tuning.settings == {"policy": "fcfs"}
    assert tuning.keep


def test_the_slots_of_a_synthetic_workload_are_written(tmp_path):
    flags = "--dist=hyperexp", "--load=0.8", "--slots=4", "--policy=boost", "--target=mean"
    text = report(*flags, "--jobs=20000", "--output", file := tmp_path / "n.toml")
    assert tomllib.loads(file.read_text()).get("slots") == 4
    assert "Keep what you have" not in text


def test_the_queue_timeout_that_the_figures_suppose_is_set_unless_the_file_has_one(tmp_path):
    arrivals, sizes = Workload.poisson("hyperexp:mean=5s", 0.8).jobs(4000, seed=0)
    flags = table_log(tmp_path, arrivals, sizes), "--policy=boost", "--target=mean"
    flags += "--estimates=exact", "--json", "--output", (file := tmp_path / "n.toml")
    result = json_of(nudge("tune", *flags))
    assert "--queue-timeout" in shlex.split(result["command"])
    settings = Sources({"backend": ["http://a"]}, file).load()
    assert settings.queue_timeout > result["queue"]["now"]["longest_wait"] > 60

    file.write_text('queue-timeout = "90s"\n')
    assert "keeps its own queue_timeout" in nudge("tune", *flags).stderr
    assert Sources({"backend": ["http://a"]}, file).load().queue_timeout == 90


def test_true_sizes_that_overload_the_slots_get_no_settings():
    assert tune(Workload.replay(Trace(np.arange(200.0), np.full(200, 2.0)))).settings == {}


@pytest.mark.parametrize("seed", range(3))
def test_a_real_gain_is_still_recommended_and_the_figures_support_it(tmp_path, seed):
    log = fleet_log(tmp_path, servers=1, rate=13, each=3000, seed=seed)
    result = json_of(nudge("tune", log, "--cores=1", "--target=mean", "--json"))
    assert result["settings"] == {"slots": "auto", "policy": "auto"}
    assert all(result["policy"][name] < result["direct"][name] for name in ("mean", "p50"))
