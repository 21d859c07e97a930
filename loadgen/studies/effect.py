"""Checks what `--mode observe` predicts and `--mode compare` measures, against the truth.

The truth is a race between `--mode enforce` and no proxy, each with all of the same traffic.
"""

import math
import random
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from loadgen.markdown import print_headings, print_row
from loadgen.services import Backend, Call, Route, Service, draw
from loadgen.studies.services import Connect, Scheduled, Send, directly, run
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.effect.ratios import FIGURES, Effect
from nudge_scheduler.telemetry.effect.tally import SLOWEST
from nudge_scheduler.telemetry.effect.verdict import answer_of

T = TypeVar("T")


class Trial(NamedTuple):
    """What the scheduler reported, if anything, and the true ratios of the `FIGURES`."""

    reported: Effect | None
    truth: list[float]

    def holds(self, figure: str) -> bool:
        ratio = self.reported and getattr(self.reported, figure)
        return bool(ratio and ratio.low <= self.truth[FIGURES.index(figure)] <= ratio.high)

    @property
    def error(self) -> float:
        return abs(self.reported.mean.ratio - self.truth[0]) if self.reported else math.inf


def true_ratios(service: Service, enforcing: Connect) -> list[float]:
    arms = [np.array([each[2] for each in run(service, way)]) for way in (enforcing, directly)]
    # Unanswered requests count as in the experiment: as slow ones, beyond the other arm's share.
    slowest = np.quantile(np.concatenate([times[np.isfinite(times)] for times in arms]), SLOWEST)
    common, figures = min(np.isinf(times).mean() for times in arms), []
    for times in arms:
        kept = np.sort(times)[: round(len(times) * (1 - common))]
        kept[np.isinf(kept)] = slowest
        figures.append(np.array([kept.mean(), *np.quantile(kept, (0.5, 0.99))]))
    return list((figures[0] / figures[1]).tolist())


def with_requests(service: Service, count: int) -> Service:
    """Let the traffic last for about so many requests, and long enough for as many blocks."""
    rate = sum(service.rate(route, 1000) for route in service.routes)
    return service._replace(seconds=count / min(rate, 50))


def busy_core(seed: int) -> Service:
    """One core at load 0.8, with sizes that vary as widely as the recordings' do."""
    page = Route("page", 20, 0.04, spread=0.9, predictable=True)
    return Service(seed, "shares", 1, 1, [page], "nothing", 0, 0, seconds=1000)


def predictions(seed: int) -> tuple[Trial, Trial]:
    """Return the predictions under observe and under enforce."""
    service, observing, enforcing = draw(seed), Scheduled("observe"), Scheduled()
    run(service, observing)
    truth = true_ratios(service, enforcing)
    return Trial(observing.predicted(), truth), Trial(enforcing.predicted(), truth)


def measurement(service: Service) -> Trial:
    run(service, comparing := Scheduled("compare", service.seed))
    return Trial(comparing.scheduler.experiment.measured, true_ratios(service, Scheduled()))


def claims_a_difference(service: Service) -> list[bool]:
    """Run the experiment with no proxy in either arm. Say whether each of its verdicts does."""
    experiment, answers = Experiment(random.Random(service.seed)), dict[int, str]()

    def connect(clock: VirtualClock, backend: Backend) -> Send:
        def send(call: Call, done: Callable[[float], None]) -> None:
            route, now = call.route, clock.now()
            experiment.advance(now, service.cores)
            if experiment.measured and experiment.revision not in answers:
                answers[experiment.revision] = answer_of(experiment.measured)
            record = RequestRecord(Features("", ""), Prediction(UNKNOWN, route=route.name))
            record.arrived = record.started = now
            record.work, record.computing = route.computes * (1 - route.hit_rate), 1.0
            experiment.arrived(record)
            backend.serve(call, partial(ended, record, done))

        def ended(record: RequestRecord, done: Callable[[float], None], status: int) -> None:
            record.ended = clock.now()
            record.outcome = OK if status == 200 else Outcome.BACKEND_ERROR
            experiment.finished(record)
            done(record.response)

        return send

    run(service, connect)
    return [each in ("better", "worse", "mixed") for each in answers.values()]


def _each(function: Callable[..., T], arguments: Sequence[object]) -> list[T]:
    with ProcessPoolExecutor() as processes:
        return list(processes.map(function, arguments))


def _print_coverage(label: str, trials: Sequence[Trial]) -> None:
    given = [trial for trial in trials if trial.reported]
    held = (f"{np.mean([trial.holds(figure) for trial in given]):.0%}" for figure in FIGURES)
    widths = [t.reported.mean.high / t.reported.mean.ratio - 1 for t in given if t.reported]
    close = np.mean([trial.error <= 0.15 for trial in trials])
    print_row(
        label, f"{len(given)} of {len(trials)}", *held, f"±{np.median(widths):.0%}", f"{close:.0%}"
    )


def effect(first: int = 0, count: int = 200, requests: int = 7000) -> None:
    """How often the predicted and the measured intervals hold the true ratio."""
    seeds = range(first, first + count)
    holds = (f"holds the true {figure}" for figure in FIGURES)
    print_headings("", "reported", *holds, "median interval of the mean", "mean within 0.15")
    observed, enforced = zip(*_each(predictions, seeds[::2]), strict=True)
    _print_coverage("predicted under observe", observed)
    _print_coverage("predicted under enforce", enforced)
    services = [with_requests(draw(seed), requests) for seed in seeds]
    _print_coverage("measured", _each(measurement, services))
    _print_coverage("measured, one busy core", _each(measurement, [*map(busy_core, seeds[::10])]))
    longer = [with_requests(draw(seed), 3 * requests) for seed in seeds]
    claims = [each for each in _each(claims_a_difference, longer) if each]
    print(
        f"\nWith equal arms, {sum(each[-1] for each in claims)} of {len(claims)} claimed a "
        f"difference at the end, and {sum(map(any, claims))} at some time."
    )
