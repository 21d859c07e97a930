"""The prediction and the measurement, beside a race against no proxy in the simulator."""

import numpy as np
import pytest
from pytest import approx

from loadgen.services import Route, draw
from loadgen.studies import effect as study
from loadgen.studies.services import Scheduled, directly, run
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.telemetry.effect.prediction import Column
from nudge_scheduler.telemetry.effect.verdict import answer_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(4))
def test_observing_changes_no_response_time(seed):
    service = draw(seed)._replace(kind="shares", seconds=60)
    ours, direct = (
        [each[2] for each in run(service, way)] for way in (Scheduled("observe"), directly)
    )
    assert ours == approx(direct)


def test_the_gain_on_a_busy_core_is_predicted_while_observing():
    service, observing = study.busy_core(0)._replace(seconds=250), Scheduled("observe")
    run(service, observing)
    trial = study.Trial(observing.predicted(), study.true_ratios(service, Scheduled()))
    assert (answer_of(trial.reported), trial.holds("mean")) == ("better", True)
    assert trial.error < 0.1


def test_nothing_is_predicted_to_change_before_a_backend_that_never_slows():
    run(study.busy_core(0)._replace(kind="idles", seconds=60), observing := Scheduled("observe"))
    effect = observing.predicted()
    assert (answer_of(effect), effect.mean.ratio) == ("same", approx(1))


@pytest.mark.parametrize("seed", range(3))
def test_no_large_loss_is_claimed_in_a_backlog_where_there_is_none(seed):
    """Small requests finish first in the shadow, and both sides must still have the same ones."""
    routes = [Route("page", 15, 0.02), Route("report", 1.1, 1.0)]
    service, enforcing = study.busy_core(seed)._replace(routes=routes, seconds=60), Scheduled()
    truth = study.true_ratios(service, enforcing)
    assert enforcing.predicted().mean.low <= truth[0]
    prediction = enforcing.scheduler.shadows.prediction
    assert (prediction.latest()[Column.DIRECT] >= prediction.latest()[Column.WORK] - 1e-6).all()


def test_the_measurement_on_a_busy_core_holds_the_truth():
    trials = [study.measurement(study.busy_core(seed)._replace(seconds=500)) for seed in range(3)]
    assert sum(trial.holds("mean") for trial in trials) >= 2
    assert np.median([trial.error for trial in trials]) < 0.12


@pytest.mark.parametrize("seed", [8, 19, 28, 29])
def test_a_shadow_that_has_invented_a_backlog_gives_no_verdict(seed):
    """After a cold cache or a new route, the model is wrong for a while. Nothing is gained."""
    run(draw(seed), enforcing := Scheduled())
    mean = enforcing.predicted().mean
    assert mean.low < 1 < mean.high


def test_the_rejections_that_a_limit_would_prevent_are_predicted():
    service, observing = (
        study.busy_core(0)._replace(kind="rejects", seconds=150),
        Scheduled("observe"),
    )
    run(service, observing)
    assert study.Trial(observing.predicted(), study.true_ratios(service, Scheduled())).holds("mean")


def test_no_gain_is_estimated_once_requests_have_been_turned_away():
    run(study.busy_core(0)._replace(seconds=60), enforcing := Scheduled())
    assert enforcing.predicted()
    for _ in range(30):
        enforcing.scheduler.dispatcher.count(Outcome.QUEUE_FULL)
    assert enforcing.predicted() is None
