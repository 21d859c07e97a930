"""Light traffic costs little periodic work, and whatever matters is still noticed at once."""

import asyncio
import math

import pytest
from msgspec import structs

from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.learning.capacity.machine_state import MachineState
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN
from nudge_scheduler.learning.capacity.samples import Result, Sample
from nudge_scheduler.loop import until_tick
from tests.support.dispatch import FakeTicket


def requests_until_due(state, takes):
    before = state.samples.count
    while not state.due:
        start = float(state.samples.count)
        state.add(Sample(start, start + takes, takes, Result.SERVED, "GET /"))
    list(state.refit(NO_SLOWDOWN))
    return state.samples.count - before


def test_requests_that_run_alone_are_fitted_seldom_and_those_that_overlap_as_often_as_ever():
    state = MachineState()
    while state.samples.count < 400:
        assert requests_until_due(state, takes=0.5) <= 50
    assert requests_until_due(state, takes=0.5) == 400
    assert requests_until_due(state, takes=1.5) == 51  # The first of them meets no other.


def test_a_request_that_was_seen_running_by_itself_still_ran_alone():
    state = MachineState()
    while state.samples.count < 400:
        requests_until_due(state, takes=0.5)
    start = float(state.samples.count)
    state.running = [Sample(start, start + 0.1, 0.5, Result.RUNNING, "GET /")]
    assert requests_until_due(state, takes=0.5) == 400


class Observer:
    """Lists what it hears."""

    def __init__(self):
        self.heard: list[tuple[str, RequestRecord]] = []

    def arrived(self, record):
        self.heard.append(("arrived", record))

    def finished(self, record):
        self.heard.append(("finished", record))


def test_listeners_hear_at_once_and_observers_at_a_flush_or_a_full_batch():
    clock, observer, listened = VirtualClock(), Observer(), []
    reports = Reports(clock, lambda _: None, [listened.append], [observer])

    def serve():
        reports.arrived(record := FakeTicket("a", []).record)
        reports.finished(record)
        clock.advance_to(clock.now())
        return record

    record = serve()
    assert (listened, observer.heard) == ([record], [])
    reports.flush()
    assert observer.heard == [("arrived", record), ("finished", record)]
    for _ in range(16):
        serve()
    assert (len(listened), len(observer.heard)) == (17, 34)


def test_lazy_listeners_wait_for_a_batch_unless_a_size_is_still_to_be_learned():
    clock, listened = VirtualClock(), []
    reports = Reports(clock, lambda _: None, [listened.append], [], lazy=True)

    def heard_after(count, predicted):
        for _ in range(count):
            record = FakeTicket("a", []).record
            record.prediction = structs.replace(record.prediction, predicted=predicted)
            reports.finished(record)
            clock.advance_to(clock.now())
        return len(listened)

    assert [heard_after(3, 0.1), heard_after(1, math.nan), heard_after(33, 0.1)] == [0, 4, 36]
    reports.add_prompt_listener(lambda record: None)
    assert heard_after(1, 0.1) == 38


@pytest.mark.parametrize(("now", "due"), [(9.999, 11), (10, 11), (10.4, 11), (10.6, 12)])
def test_periodic_tasks_meet_at_multiples_of_their_interval(monkeypatch, now, due):
    class Loop:
        """Stands still."""

        def time(self):
            return now

    monkeypatch.setattr(asyncio, "get_running_loop", Loop)
    assert now + until_tick(1) == pytest.approx(due)
