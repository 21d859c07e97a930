import gzip
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import InputError, Trace, Workload, analyze, tune
from nudge_scheduler.children import NUDGE
from nudge_scheduler.settings.sources import Sources
from tests.support.programs import AZURE_SIZE, azure_trace, json_of, nudge, refusal, run


@pytest.mark.slow
def test_analyze_gives_the_reference_figures():
    result = json_of(
        nudge(
            "analyze", "--dist=hyperexp:mean=50ms", "--load=0.4", "--x1=50ms", "--at=3s", "--json"
        )
    )
    assert (result["theta"], result["asym_tir"]) == approx((0.23561 / 0.05, 0.136198), rel=1e-4)
    [point] = result["tail"]
    assert (point["t"], point["fcfs"], point["nudge"]) == approx(
        (3, 3.46151e-07, 2.99119e-07), rel=1e-4, abs=0
    )
    assert (result["basis"], result["thresholds"]["x3"]) == ("computed", None)


@pytest.mark.slow
def test_simulate_pairs_the_policy_with_fcfs_and_plots(tmp_path):
    flags = ["--dist=exp", "--load=0.8", "--jobs=500000", "--plot", tmp_path / "tails.png"]
    result = json_of(nudge("simulate", *flags, "--json"))
    assert result["fcfs"]["mean"] == approx(5, rel=0.05)
    assert all(result["policy"][name] < result["fcfs"][name] for name in ("mean", "p50", "p99"))
    assert (tmp_path / "tails.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_tune_avoids_the_mean_on_uniform_sizes_and_keeps_the_files_other_settings(tmp_path):
    config = tmp_path / "nudge.toml"
    config.write_text('# ours\nbackend = "http://a"\nx1 = 7\nx3 = 9\n')
    result = nudge("tune", "--dist=uniform:low=0,high=2", "--load=0.4", "--output", config)
    assert "falls by 0.95%" in result.stdout
    settings = Sources({}, config).load()
    assert (settings.x1, settings.x3) == (approx(0.19, abs=0.01), float("inf"))
    assert config.read_text().startswith('# ours\nbackend = "http://a"\n')


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["conv", "code"])
def test_tune_replays_the_azure_traces_from_gzip_on_stdin(kind, tmp_path):
    command = [
        *NUDGE,
        "tune",
        "--trace=-",
        *AZURE_SIZE,
        "--load=0.5",
        f"--output={tmp_path}/n.toml",
    ]
    result = subprocess.run(
        command, input=gzip.compress(azure_trace(kind).read_bytes()), capture_output=True
    )
    assert result.returncode == 0, result.stderr
    assert b"burstier" in result.stdout
    assert {"conv": b"19,366 rows", "code": b"8,819 rows"}[kind] in result.stderr
    assert tomllib.loads((tmp_path / "n.toml").read_text())["policy"] in ("nudge", "fcfs")


@pytest.mark.slow
def test_figures_draws_three_images(tmp_path):
    assert nudge("figures", tmp_path).returncode == 0
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_guaranteed_thresholds_are_proved():
    workload = Workload.poisson("exp", 0.8)
    result = tune(workload, guaranteed=True)
    assert result.basis == "proved"
    assert analyze(workload, *(result.settings[x] for x in ("x1", "x2", "x3"))).basis == "proved"


@pytest.mark.slow
@pytest.mark.parametrize("target", ["p99", "3s", "mean"])
def test_each_target_is_best_served_by_its_own_thresholds(target):
    workload = Workload.poisson("uniform", 0.4)
    settings = tune(workload, target=target).settings

    def figure(*thresholds):
        result = analyze(workload, *thresholds, at=[3])
        return result.tail[0].nudge if target == "3s" else result.nudge[target]

    assert figure(settings["x1"], settings["x2"]) < figure(0.19)


def test_nothing_beats_fcfs_when_sizes_are_alike():
    result = tune(Workload.poisson("det", 0.8))
    assert result.settings == {"policy": "fcfs"}
    assert "beats FCFS" in result.verdict


@pytest.mark.slow
def test_a_heavy_tail_is_explained_and_still_computed():
    result = analyze(Workload.poisson("lognormal", 0.8), 1)
    assert result.theta is None
    assert "heavy-tailed" in result.notes[0]
    assert result.nudge["p99"] < result.fcfs["p99"]


@pytest.mark.slow
def test_several_slots_are_simulated_and_a_poisson_log_is_computed():
    result = analyze(Workload.poisson("exp", 0.8, slots=4), 1)
    assert (result.basis, result.theta) == ("simulated", None)
    assert "one slot" in result.notes[0]
    log = Trace(*Workload.poisson("exp", 0.8).jobs(20_000, seed=1))
    assert analyze(Workload.replay(log), 1).basis == "computed"


def test_too_few_samples_are_rejected():
    with pytest.raises(InputError, match="50 requests are too few"):
        tune(Workload.replay(Trace(np.arange(50.0), np.full(50, 0.5))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze --dist exp --load 1", "grows without end"),
        ("analyze --dist exp", "needs --load"),
        ("analyze --dist exp --load .5 --x1 2 --x2 1", "--x2 must be at least --x1"),
        ("analyze --dist exp --load .5 --x1 soon", "--x1"),
        ("simulate --dist exp --load .5 --policy lifo", "--policy must be one of"),
        ("simulate --dist exp --load .5 --k 0", "--k: must be greater than or equal to 1"),
        ("tune --dist exp --load .5 --deadline soon", "--deadline: must be a duration"),
        ("tune --dist pareto --load .5 --guaranteed", "heavy-tailed"),
        ("tune --dist exp --load .5 --target fast", "--target"),
        ("analyze --dist exp --load .5 --at p99", "--at"),
        ("tune --trace a.log --trace b.log", "takes one file"),
        ("tune --trace missing.csv", "missing.csv: cannot be read"),
    ],
)
def test_bad_input_gets_one_plain_message(command, message):
    assert message in refusal(nudge(*command.split()))


@pytest.mark.slow
def test_flags_that_can_do_nothing_are_warned_of(tmp_path):
    (log := tmp_path / "log").write_text(
        "time_s,size_ms\n" + "".join(f"{n},5\n" for n in range(200))
    )
    result = nudge("simulate", "--trace", log, "--demote-after=1s", "--estimates=learned")
    assert "--policy nudge does not use --demote-after" in result.stderr
    assert "no column tells requests apart" in result.stderr


@pytest.mark.slow
def test_without_the_extra_the_install_command_is_given():
    script = (
        "import sys; sys.modules['numba'] = None; from nudge_scheduler.__main__ import main; main()"
    )
    result = run(sys.executable, "-c", script, "simulate", "--dist=exp", "--load=0.5")
    assert "pip install '.[tuning]'" in refusal(result)
