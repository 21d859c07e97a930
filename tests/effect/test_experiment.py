"""The experiment of `--mode compare`, on a clock that the tests move."""

import math
import random

import pytest
from pytest import approx

from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord, ResponseKind
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from nudge_scheduler.telemetry.effect.experiment import BLOCK_REQUESTS, Experiment
from nudge_scheduler.telemetry.effect.ratios import Effect, Measured, Ratio, Unanswered
from nudge_scheduler.telemetry.effect.tally import LEAST_PAIRS
from nudge_scheduler.telemetry.effect.verdict import answer_of, verdict

PAIR = 2 * BLOCK_REQUESTS


class Traffic:
    """Sends 25 requests a second, which end as `enforced` or `observed` say."""

    def __init__(self, seed=0):
        self.experiment, self.rng = Experiment(random.Random(seed)), random.Random(seed)
        self.now, self.arms = 0.0, []

    def send(self, count, enforced, observed):
        for _ in range(count):
            self.now += 0.04
            self.arms.append(observes := self.experiment.advance(self.now, 1.0))
            record = RequestRecord(Features("GET", "/"), Prediction(UNKNOWN), arrived=self.now)
            self.experiment.arrived(record)
            (observed if observes else enforced)(record, self.rng)
            if record.outcome:
                self.experiment.finished(record)
        return self.experiment.measured


def taking(mean, **fields):
    def end(record, rng):
        record.started, record.ended = record.arrived, record.arrived + rng.expovariate(1 / mean)
        for name, value in {"outcome": OK, **fields}.items():
            setattr(record, name, value)

    return end


def sometimes(share, rare, usual):
    return lambda record, rng: (rare if rng.random() < share else usual)(record, rng)


def test_each_pair_of_blocks_has_both_arms_in_a_random_order():
    traffic = Traffic()
    traffic.send(20 * PAIR, taking(1), taking(1))
    blocks = traffic.arms[BLOCK_REQUESTS // 2 :: BLOCK_REQUESTS]
    assert set(zip(blocks[::2], blocks[1::2], strict=True)) == {(True, False), (False, True)}


def test_a_known_ratio_is_measured_once_there_are_enough_pairs():
    traffic = Traffic()
    assert traffic.send((LEAST_PAIRS - 2) * PAIR, taking(0.07), taking(0.1)) is None
    assert traffic.experiment.seconds_needed == approx(2 * PAIR / 25, rel=0.05)
    measured = traffic.send(60 * PAIR, taking(0.07), taking(0.1))
    for ratio in measured.mean, measured.p50, measured.p99:
        assert 0.6 < ratio.low < 0.7 < ratio.high < 0.8
    assert (answer_of(measured), traffic.experiment.seconds_needed) == ("better", 0)


def test_a_drift_in_the_backend_is_not_taken_for_an_effect():
    def claims(seed):
        def drifting(record, rng):
            taking(0.1 * 2 ** math.sin(record.arrived / 100))(record, rng)

        return answer_of(Traffic(seed).send(8 * PAIR, drifting, drifting)) in ("better", "worse")

    assert sum(map(claims, range(25))) <= 2


@pytest.mark.parametrize(
    "lost",
    [
        {"outcome": Outcome.QUEUE_TIMEOUT},
        {"outcome": Outcome.LATE},
        {"outcome": Outcome.BACKEND_ERROR},
        {"response_kind": ResponseKind.OVERLOADED},
        {"outcome": Outcome.CANCELLED, "disconnected_after": 0.001},
    ],
)
def test_an_arm_cannot_win_by_dropping_requests(lost):
    sheds = sometimes(0.2, taking(0.001, **lost), taking(0.05))
    measured = Traffic().send(8 * PAIR, sheds, taking(0.1))
    assert answer_of(measured) == "worse"
    assert (measured.unanswered.enforce, measured.unanswered.observe) == (approx(0.2, abs=0.02), 0)


def test_requests_that_find_the_queue_full_count_too():
    traffic = Traffic()

    def sheds(record, rng):
        taking(0.05)(record, rng)
        traffic.experiment.add_turned_away(1)

    measured = traffic.send(8 * PAIR, sheds, taking(0.1))
    assert (answer_of(measured), measured.unanswered.enforce) == ("worse", 0.5)


def test_requests_that_never_end_count_and_do_not_stop_the_result():
    hangs = sometimes(0.01, lambda record, rng: None, taking(0.05))
    assert answer_of(Traffic().send(11 * PAIR, hangs, taking(0.1))) in ("worse", "mixed")


def test_a_hung_request_counts_as_unanswered():
    hangs = sometimes(0.1, lambda record, rng: None, taking(0.05))
    assert Traffic().send(11 * PAIR, hangs, taking(0.1)).unanswered.enforce == approx(0.1, abs=0.02)


def test_failures_that_both_arms_have_do_not_hide_a_slowdown():
    def with_a_broken_route(mean):
        usual = sometimes(0.0001, taking(120), taking(mean))
        return sometimes(0.02, taking(0.001, outcome=Outcome.BACKEND_ERROR), usual)

    measured = Traffic().send(40 * PAIR, with_a_broken_route(0.3), with_a_broken_route(0.1))
    assert (answer_of(measured), measured.p99.ratio) == ("worse", approx(3, rel=0.2))


def test_it_goes_on_after_a_restart_and_begins_again_after_a_stop():
    first, second = Traffic(), Traffic(1)
    first.send(4 * PAIR + 100, taking(0.05), taking(0.1))
    second.experiment.restore(first.experiment.dump())
    assert second.send(2 * PAIR + 100, taking(0.05), taking(0.1)).requests == 6 * PAIR
    second.experiment.stop()
    third = Traffic()
    third.experiment.restore(second.experiment.dump())
    assert (third.experiment.measured.requests, third.experiment.seconds_needed) == (6 * PAIR, None)
    assert third.send(1, taking(1), taking(1)) is None


@pytest.mark.parametrize(
    "damaged", [b"", b'{"pairs": -1}', b'{"groups": [[{"buckets": {"999": 1}}, {}]]}']
)
def test_a_damaged_tally_is_refused(damaged):
    with pytest.raises(ValueError):
        Experiment().restore(damaged)


@pytest.mark.parametrize(
    ("mean", "p99", "opening"),
    [
        ((0.7, 0.9), (0.8, 1.3), "Probably. "),
        ((0.7, 0.9), (1.1, 1.3), "Probably in part."),
        ((1.1, 1.3), (0.8, 1.3), "Probably not."),
        ((0.5, 1.1), (0.5, 1.1), "Not known yet."),
        ((0.8, 1.04), (0.8, 1.3), "Probably no worse on average."),
        ((0.8, 1.04), (1.1, 1.3), "Probably not."),
        ((0.9, 9.0), (0.9, 9.0), "Not known yet."),
        ((0.99, 1.01), (0.99, 1.01), "Enforcing would change nothing"),
    ],
)
def test_a_verdict_says_only_what_the_intervals_support(mean, p99, opening):
    mean, p99 = (Ratio(ratio=math.sqrt(a * b), low=a, high=b) for a, b in (mean, p99))
    effect = Effect(mean=mean, p50=mean, p99=p99, requests=1000)
    assert verdict(None, effect, True, None).text.startswith(opening)


@pytest.mark.parametrize(("high", "answer"), [(1.0, "no_worse"), (1.04, "unknown")])
def test_a_measurement_rules_out_a_loss_only_by_its_widened_interval(high, answer):
    mean = Ratio(ratio=0.92, low=0.92**2 / high, high=high)
    none = Unanswered(enforce=0, observe=0)
    measured = Measured(mean=mean, p50=mean, p99=mean, requests=9000, unanswered=none, until=0)
    assert verdict(measured, None, False, None).answer == answer


def test_other_settings_begin_a_new_measurement():
    traffic = Traffic()
    assert traffic.send(8 * PAIR, taking(0.05), taking(0.1))
    traffic.experiment.setup = "with a large backend"
    assert traffic.experiment.measured is None
    assert answer_of(traffic.send(8 * PAIR, taking(0.1), taking(0.05))) == "worse"
