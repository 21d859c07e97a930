"""A log of a service that also waits is not replayed as if all its time were computing."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Choice, Workload, read_trace, simulate
from nudge_scheduler.analytic.recovery import recover_work, with_work_recovered
from tests.analytic.mixed_service import requests, times_with_no_proxy, write_request_log
from tests.support.programs import json_of, nudge
from tests.support.shared_backend import write_log


def log_of(folder, writer, truth, cores):
    if writer == "scheduler":
        return write_request_log(folder / "log", truth, cores)
    times = times_with_no_proxy(truth, cores)
    return write_log(folder / "log", writer, truth.arrivals, truth.routes, times)


def p99_with_no_proxy(trace, cores):
    return np.quantile(times_with_no_proxy(trace, cores), 0.99)


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["nginx", "gunicorn", "scheduler"])
def test_the_predicted_p99_with_no_proxy_is_near_the_true_one(tmp_path_factory, writer):
    errors = []
    for seed in range(6):
        truth = requests(seed, cores := 1 + seed % 2)
        log = log_of(tmp_path_factory.mktemp("logs"), writer, truth, cores)
        recovery, true = (
            recover_work(read_trace(log), cores, cores),
            p99_with_no_proxy(truth, cores),
        )
        assert not recovery.warning
        assert p99_with_no_proxy(replace(truth, shares=None), cores) > 10 * true
        errors.append(abs(p99_with_no_proxy(recovery.trace, cores) / true - 1))
    assert np.median(errors) < 0.1
    assert max(errors) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["nginx", "scheduler"])
def test_tune_reports_that_p99_and_the_load_on_the_cores(tmp_path, writer):
    truth = requests(0, cores=1)
    run = nudge("tune", log_of(tmp_path, writer, truth, 1), "--cores=1", "--json")
    result = json_of(run)
    assert result["direct"]["p99"] == approx(p99_with_no_proxy(truth, 1), rel=0.25)
    assert result["tried"]["slots"] == "auto"
    notes = " ".join(result["notes"])
    assert "The rest is waiting" in notes
    assert "backlog builds" not in notes


@pytest.mark.slow
def test_the_work_that_the_scheduler_logged_is_not_relied_on(tmp_path):
    log = log_of(tmp_path, "scheduler", requests(0, cores=1), 1)
    expected = recover_work(read_trace(log), 1, 1).trace
    rows = [json.loads(line) for line in log.read_text().splitlines()]
    log.write_text("".join(json.dumps(row | {"work_s": 9.0}) + "\n" for row in rows))
    recovered = with_work_recovered(Workload.replay(read_trace(log))).trace
    assert recovered.sizes == approx(expected.sizes)


def test_a_backend_that_only_waits_is_not_slowed_by_the_cores_given(tmp_path):
    truth = requests(0, cores=1)
    log = write_log(tmp_path / "log", "nginx", truth.arrivals, truth.routes, truth.sizes)
    recovered = recover_work(read_trace(log), 1, 1).trace
    assert p99_with_no_proxy(recovered, 1) == approx(np.quantile(truth.sizes, 0.99), rel=0.05)


def test_every_side_of_a_comparison_has_the_shares():
    truth = requests(0, cores=1, count=1000)
    waiting = Workload.replay(replace(truth, shares=0 * truth.shares))
    run = simulate(waiting, Choice("fcfs"), cores=1, slots=64)
    means = [side("mean").value for side in (run.direct, run.fcfs, run.policy)]
    assert means == approx([truth.sizes.mean()] * 3, rel=0.001)


def test_the_simulated_scheduler_learns_each_routes_share_when_sizes_are_given():
    run = simulate(Workload.replay(requests(0, cores=1)), Choice("auto"), cores=1, slots="auto")
    assert "routes hardly compute" in " ".join(run.notes)


@pytest.mark.parametrize(
    ("wait", "service", "note"),
    [(0.0, 0.5, "All of it is taken as computing"), (9.0, 1.5, "may be far too low")],
)
def test_a_request_log_that_says_little_of_no_proxy_gets_a_note(tmp_path, wait, service, note):
    row = {"wait_s": wait, "service_s": service, "work_s": None, "size_class": "small"}
    lines = (json.dumps({"arrival": 1.7e9 + n + 0.5} | row) for n in range(200))
    (log := tmp_path / "log").write_text("\n".join(lines))
    assert note in " ".join(recover_work(read_trace(log), 1, 1).notes)
