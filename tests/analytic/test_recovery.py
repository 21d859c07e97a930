import json

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import read_trace
from nudge_scheduler.analytic.recovery import recover_work
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed
from tests.support.shared_backend import served, write_log

TWO_CORES = BackendModel(Speed(2))


@pytest.fixture
def logged(tmp_path):
    def log(model, server):
        arrivals, paths, work, elapsed = served(model)
        return read_trace(write_log(tmp_path / "log", server, arrivals, paths, elapsed)), work

    return log


@pytest.mark.parametrize("cores", [None, 2])
@pytest.mark.parametrize("model", [TWO_CORES, BackendModel(workers=2)])
def test_fine_timestamps_give_the_work(logged, model, cores):
    trace, work = logged(model, "nginx")
    assert trace.sizes.mean() > 1.5 * work.mean()
    recovered = recover_work(trace, 2, cores).trace
    # Rounding to milliseconds swaps a few neighbours, so the sizes are compared in sorted order.
    assert np.quantile(abs(np.sort(recovered.sizes) - np.sort(work)), 0.99) < 0.005
    assert recovered.sizes.mean() == approx(work.mean(), rel=0.01)


def test_the_cores_are_found_and_wrong_flags_are_warned_of(logged):
    trace, work = logged(TWO_CORES, "nginx")
    assert "give --cores 2" in recover_work(trace, 1).notes[-1]
    assert "too good" in recover_work(trace, 4).warning
    assert not recover_work(trace, 2, cores=2).warning
    wrong = recover_work(trace, 4, cores=4)
    assert "time-share 2 cores" in wrong.warning
    assert wrong.trace.sizes.mean() == approx(work.mean(), rel=0.01)


def test_whole_seconds_give_the_work_roughly_with_advice_for_gunicorn(logged):
    trace, work = logged(TWO_CORES, "gunicorn")
    assert recover_work(trace, 2, cores=2).trace.sizes.mean() == approx(work.mean(), rel=0.06)
    assert "number of workers" in recover_work(trace, 2).warning


@pytest.mark.parametrize("cores", [None, 2])
def test_a_backend_that_never_slows_keeps_its_times_with_a_warning(logged, cores):
    trace, _ = logged(BackendModel(), "nginx")
    recovery = recover_work(trace, 2, cores)
    assert recovery.trace.sizes is trace.sizes
    assert recovery.warning


@pytest.mark.parametrize(("column", "sizes"), [("service_s", []), ("tokens", ["tokens:1"])])
def test_true_sizes_are_left_alone_however_they_overlap(tmp_path, column, sizes):
    arrivals, _, _, elapsed = served(TWO_CORES)
    rows = "".join(f"{a},{e}\n" for a, e in zip(arrivals, elapsed, strict=True))
    (log := tmp_path / "log").write_text(f"arrival_s,{column}\n{rows}")
    trace = read_trace(log, size_columns=sizes)
    assert recover_work(trace, 2, cores=2).trace is trace


def test_the_request_log_gives_its_work_in_the_rows_that_have_it(tmp_path):
    extras = {}, {"work_s": None}, {"work_s": 0.25}
    rows = [{"arrival": 1.7e9 + n / 2, "service_s": 1.0} | each for n, each in enumerate(extras)]
    (log := tmp_path / "log").write_text("\n".join(map(json.dumps, rows)))
    assert read_trace(log).sizes.tolist() == [1, 1, 0.25]
    assert read_trace(log, size_columns=["service_s"]).sizes.tolist() == [1, 1, 1]
