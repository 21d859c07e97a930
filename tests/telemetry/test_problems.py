"""The last minute's figures and the verdict on them, on a fake clock."""

import pytest
from pytest import approx

from nudge_scheduler import Gate
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.telemetry.activity import Activity
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.problems import Diagnosis, state_of
from nudge_scheduler.telemetry.usual import Usual
from tests.support.dispatch import Harness


class Watched(Harness):
    """A dispatcher that has served 500 requests of one size, and has then been idle for a while."""

    def __init__(self, size=0.026, **options):
        super().__init__(max_queue=10_000, queue_timeout=3600, **options)
        controller = Controller(Choice(), Objective())
        self.history, self.size = controller.history, size
        self.seen = Measurements([1.0], 600, controller, [], None)
        self.dispatcher.reports = Reports(self.clock, self.seen.count, [self.seen.finished], [])
        self.activity = Activity(self.dispatcher, self.seen)
        usual = Usual(lambda record: f"GET {record.features.path}")
        self.demand = Demand(self.dispatcher, controller, self.seen, usual)
        self._diagnosis = Diagnosis(
            self.dispatcher, self.activity, self.demand, usual, self.seen, 1.0, lambda ticket: ""
        )
        self._sample()
        for _ in range(500):
            self.arrive()
            self.serve()
        self.clock.advance(120)

    @property
    def state(self):
        return state_of(self._diagnosis.problems())

    @property
    def text(self):
        return " ".join(f"{each.text} {each.action}" for each in self._diagnosis.problems())

    def arrive(self, count=1, name="request", **options):
        for _ in range(count):
            self.history.arrived(self.clock.now())
            self.submit(name, **options)

    def serve(self, size=None, outcome=Outcome.OK):
        self.clock.advance(size or self.size)
        ticket = next(iter(self.dispatcher.running))
        self.dispatcher.end(ticket, outcome)
        self.history.served(ticket.record.arrived, ticket.record.service, ticket.record.estimate)

    def _sample(self):
        self.activity.sample()
        self.demand.sample()
        self.history.measure()
        self.clock.call_later(1, self._sample)


@pytest.mark.parametrize("size", [0.026, 1.0])
def test_a_burst_is_critical_within_two_seconds_and_healthy_once_it_has_drained(size):
    watched = Watched(size)
    assert watched.state == "healthy"
    watched.arrive(300)
    while watched.activity.oldest_wait < 1.5:
        watched.serve()
    assert watched.state == "critical"
    assert "300 requests arrived" in watched.text
    while watched.dispatcher.running:
        watched.serve()
    assert watched.state == "healthy"


def test_a_backend_that_has_slowed_is_named_as_the_cause():
    watched = Watched()
    for _ in range(12):
        watched.arrive(20)
        watched.serve(0.9)
    assert watched.state == "critical"
    assert "a request took 900 ms at the backend" in watched.text
    assert watched.demand.load() > 3


def test_a_hung_backend_shows_although_nothing_ends():
    watched = Watched()
    watched.arrive(263)
    watched.clock.advance(4)
    assert "The backend has finished nothing for 4 s" in watched.text
    assert watched.demand.load() > 1
    assert watched.activity.timeline()[-1].waiting == 262


def test_a_backlog_inside_the_backend_is_critical_but_one_long_request_is_not():
    watched = Watched(slots=256)
    watched.arrive()
    watched.clock.advance(30)
    assert watched.state == "healthy"
    watched.arrive(50)
    watched.clock.advance(4)
    assert watched.state == "critical"


def test_short_queues_before_a_slow_backend_and_long_queues_of_jobs_are_healthy():
    watched = Watched(size=10)
    watched.arrive(3)
    watched.serve()
    assert watched.state == "healthy"
    watched.serve()
    watched.serve()
    watched.arrive(1000, job=True)
    for _ in range(100):
        watched.serve()
    assert (watched.state, watched.activity.oldest_wait) == ("healthy", 0)


def test_failures_are_critical_while_they_last_and_a_warning_for_a_minute():
    watched = Watched()
    for _ in range(10):
        watched.arrive()
        watched.serve(outcome=Outcome.BACKEND_ERROR)
    states = []
    for seconds in (0, 15, 50):
        watched.clock.advance(seconds)
        states.append(watched.state)
    assert states == ["critical", "warning", "healthy"]


def test_the_route_that_fails_is_named_although_another_is_busier():
    watched = Watched()
    for _ in range(10):
        watched.arrive(5)
        for _ in range(5):
            watched.serve()
        watched.arrive(name="checkout")
        watched.serve(outcome=Outcome.BACKEND_ERROR)
    assert (
        "10 of 60 requests failed at the backend. Most of those were GET /checkout." in watched.text
    )


def test_an_outage_gives_the_backend_and_the_reason():
    watched = Watched()
    watched.take_backends_out()
    assert "http://backend0.invalid refused the connection." in watched.text


def test_load_and_times_cover_only_their_window():
    watched = Watched()
    assert watched.demand.load() == 0
    for _ in range(200):
        watched.arrive(2)
        watched.serve(0.2)
        watched.serve(0.2)
        watched.clock.advance(0.1)
    minute = watched.activity.last(60)
    assert watched.demand.load() == approx(0.8, rel=0.03)
    assert (minute.wait.mean, minute.service.mean) == approx((0.1, 0.2), rel=0.03)
    assert minute.response.quantile(0.99) == approx(0.4, rel=0.05)
    watched.clock.advance(2000)
    timeline = watched.activity.timeline()
    assert len(timeline) == 90
    assert not any(point.answered for point in timeline)


def test_a_status_or_a_scrape_reads_the_histograms_once(monkeypatch):
    gate, readings, read = Gate(), [], Activity.read
    monkeypatch.setattr(Activity, "read", lambda self: readings.append(self) or read(self))
    gate.status()
    assert len(readings) == 1
    gate.metrics()
    assert len(readings) == 2


@pytest.mark.parametrize(("requests", "lasts"), [(1, 10), (2, 10), (3, 60)])
def test_dropped_forwarding_headers_are_a_brief_warning_unless_repeated(
    monkeypatch, requests, lasts
):
    watched = Watched()
    monkeypatch.setattr("nudge_scheduler.telemetry.measurements.monotonic", watched.clock.now)
    for _ in range(requests):
        watched.seen.forwarding_dropped("::1")
    watched.clock.advance(lasts - 1)
    assert (watched.state, "--trusted-proxy ::1" in watched.text) == ("warning", True)
    watched.clock.advance(2)
    assert watched.state == "healthy"
