"""`--slots auto` in the simulator, before services that do more than compute."""

import math
import random
import re

import numpy as np
import pytest

from loadgen.studies.services import to_no_proxy
from nudge_scheduler.analytic import Choice
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.simulated import ModelService
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity import governor
from nudge_scheduler.learning.capacity.fit import Fit
from nudge_scheduler.learning.capacity.governor import Mode, Signals, govern
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.policy.shares import EVERYONE, Share
from tests.support.programs import ROOT

TWO_CORES = Fit(BackendModel(Speed(2)), believed=True, evidence=20)


@pytest.mark.parametrize(
    ("fit", "signals", "reason", "slots"),
    [
        (TWO_CORES, {"fixed": 7, "lost": True}, "fixed", 7),
        (Fit(), {"since_outage": 2.5}, "outage", 8),
        (Fit(), {"tenants": True, "proven": 10}, "unproven", 20),
        (TWO_CORES, {"tenants": True, "proven": 10, "stalled": True}, "unproven", 20),
        (TWO_CORES, {"tenants": True, "proven": 10, "observing": True}, "observing", 256),
        (Fit(), {"contested": True, "backlog": 99}, "no_slowdown", 256),
        (Fit(BackendModel(Speed(1, 0.2)), believed=True), {}, "batches", 256),
        (TWO_CORES, {"lost": True}, "lost", 256),
        (TWO_CORES, {"stalled": True}, "stalled", 256),
        (TWO_CORES, {"contested": True, "backlog": 99}, "overloaded", 2),
        (TWO_CORES, {"jobs_waiting": True, "phase": 1}, "jobs", 4),
        (TWO_CORES._replace(evidence=2), {"backlog": 99}, "doubtful", 256),
        (TWO_CORES, {"quick": True, "backlog": 99}, "quick", 256),
        (TWO_CORES, {"quick": True, "contested": True, "backlog": 99}, "overloaded", 2),
        (TWO_CORES, {"unpredictable": True}, "unpredictable", 256),
        (TWO_CORES, {"backlog": 99, "typical_share": 0.5}, "slows", 4),
    ],
)
def test_each_reason_has_its_limit(fit, signals, reason, slots):
    decision = govern(fit, Signals(256, **signals))
    assert (decision.reason, decision.limit.slots) == (reason, slots)
    assert decision.mode is not Mode.OVERLOAD or not decision.limit.slack


def test_the_manual_has_every_reason_in_order():
    text = (ROOT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|.*\| `(\w+)` \|$", text, re.MULTILINE)
    assert rows == [(reason, mode) for reason, (mode, _) in governor._REASONS.items()]


class Run:
    """A simulated scheduler, and the response times of each path."""

    def __init__(self, *models):
        self.clock, self.rng, self.times = VirtualClock(), random.Random(0), {}
        self.services = {f"b{n}": ModelService(self.clock, m) for n, m in enumerate(models)}
        self.estimator = SizeEstimator()
        self.scheduler = SimulatedScheduler(
            self.clock, self.services, self.estimator, Choice("auto"), 256, True
        )
        self.planner = self.scheduler.controller.planner

    def send(self, path, work, share=1.0, live=True, caller=EVERYONE):
        features = Features("GET", path, None, (0,))
        record = RequestRecord(features, self.estimator.read(features))
        record.live, record.share = live, caller
        self.scheduler.submit(record, (work, share), self.times.setdefault(path, []).append)
        return record

    def poisson(self, rate, seconds, mean=0.05, path="/page"):
        until = self.clock.now() + seconds
        while self.clock.now() < until:
            self.wait(self.rng.expovariate(rate))
            self.send(path, mean * self.rng.lognormvariate(-0.125, 0.5))

    def wait(self, seconds):
        self.clock.advance_to(self.clock.now() + seconds)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1008))
def test_a_random_service_is_not_harmed(seed):
    assert not to_no_proxy(seed).harmed


def test_long_polls_are_never_held_and_hold_nobody():
    run, polls = Run(BackendModel(Speed(1))), []
    for _ in range(80):
        polls.append(run.send("/poll", 10, share=0.0001))
        run.poisson(16, 1)
    assert run.planner.decisions["b0"].reason == "slows"
    assert max(each.started - each.arrived for each in polls[30:]) == 0
    assert np.mean(run.times["/page"][-500:]) < 0.3  # With no proxy, theory gives 0.25.


def test_a_cold_backend_does_not_take_all_that_a_warm_one_holds_back():
    run = Run(BackendModel(Speed(1)), BackendModel(Speed(1)))
    pool = run.scheduler.dispatcher.pool
    pool.set_backends((both := list(pool.backends))[:1])
    run.poisson(16, 60)
    pool.set_backends(both)
    for _ in range(40):
        run.poisson(34, 0.25)
        run.send("/page", 0.05)
    for _ in range(40):
        run.send("/page", 0.05)
    counts = [each.backend.count for each in run.services.values()]
    assert max(counts) < 2 * min(counts)


@pytest.mark.parametrize("model", [BackendModel(workers=4), BackendModel(Speed(4))])
def test_a_backlog_of_jobs_drains_at_capacity_and_lets_a_client_through(model):
    run = Run(model)
    for _ in range(900):
        run.send("/job", run.rng.uniform(0.45, 0.55), live=False)
    for _ in range(12):
        run.wait(8)
        run.send("/small", 0.01)
    run.wait(900 * 0.5 / 4 / 0.9 - 96)
    assert (len(run.times["/job"]), max(run.times["/small"]) < 3) == (900, True)


def test_a_backend_that_breaks_past_six_requests_is_learned():
    run = Run(BackendModel())
    service, serve = run.services["b0"], run.services["b0"].serve

    def break_past_six(need, respond):
        if service.backend.count < 6:
            serve(need, respond)
        else:
            run.clock.call_later(0.01, respond, 500)

    service.serve = break_past_six
    run.poisson(100, 60)
    assert run.planner.machine("b0").failures.limit == 6
    assert np.isinf(run.times["/page"][300:]).mean() < 0.005


def test_a_limit_from_rejections_goes_soon_after_they_stop():
    run = Run(BackendModel(rejects_above=2))
    run.poisson(30, 60)
    assert run.planner.machine("b0").failures.limit == 2
    run.services["b0"].change(BackendModel())
    run.poisson(50, 20, mean=0.2)
    assert run.planner.machine("b0").failures.limit >= 10


@pytest.mark.parametrize("seconds_of_learning", [0, 20])
def test_a_light_caller_does_not_wait_for_a_flood(seconds_of_learning):
    run = Run(BackendModel(Speed(1)))
    run.scheduler.controller.has_tenants = True
    run.scheduler.control.review()
    run.poisson(12, seconds_of_learning, path="/flood")
    assert run.planner.knows_shares == bool(seconds_of_learning)
    for _ in range(500):
        run.wait(0.001)
        run.send("/flood", 0.03, caller=Share(tenant="flood"))
    for _ in range(120):
        run.wait(0.11)
        run.send("/light", 0.01, caller=Share(tenant="light"))
    run.wait(30)
    assert (len(run.times["/light"]), max(run.times["/light"]) < 1) == (120, True)
    assert not math.isinf(max(run.times["/flood"]))
