"""The real core on a virtual clock, before a simulated service, with its diagnosis each second."""

import math
from typing import NamedTuple
from unittest import mock

from loadgen.services import Backend, Call, Service
from nudge_scheduler.backends.failures import note_status
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.loop import GOVERN_EVERY
from nudge_scheduler.dispatch import pool
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.sizes.extraction import in_query
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.runtime import core
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.problems import state_of

MODES = {
    "fixed": {},  # as many slots as the service has cores
    "wide": {"slots": 1000},
    "auto": {"slots": "auto"},
    "observe": {"slots": "auto", "mode": "observe"},
}


def service(*routes, cores=1, kind="shares", seed=0, seconds=60):
    return Service(seed, kind, cores, 1, list(routes), "nothing", 0, 0, seconds)


class Reading(NamedTuple):
    """What the status page shows at one moment."""

    at: float
    state: str
    text: str
    load: float | None  # over the last minute
    overloaded: bool


class Request(Ticket):
    """A request whose client's address follows from its route, and which the backend finishes."""

    def __init__(self, watched, record, call):
        super().__init__(record)
        self._watched, self._call = watched, call

    def start(self):
        if not self._watched.hung:
            self._watched.backend.serve(self._call, self._responded)

    def caller(self):
        return {}, "10.0.0.9" if self._call.route.name == "report" else "10.0.0.1"

    def conclude(self, outcome, detail):
        return outcome

    def give_up(self):
        if not self.record.outcome:
            self.record.note_disconnect(self._watched.clock.now())
            if not self.backend:
                self._watched.core.dispatcher.end(self, Outcome.CANCELLED)

    def _responded(self, status):
        note_status(self.record, status)
        left = self.record.disconnected_after is not None
        self._watched.core.dispatcher.end(self, Outcome.CANCELLED if left else OK)


class Simulated:
    """A scheduler in one of `MODES`. While `hung` is set, its backend never responds."""

    def __init__(self, mode, machine, **more):
        settings = Settings(**{"slots": machine.cores, **MODES[mode], **more})
        with mock.patch.object(core, "LoopClock", VirtualClock):
            self.core = core.Core(settings, [pool.Backend("backend", settings.hard_slots)])
        self.clock, self.hung = self.core.dispatcher.clock, False
        self.backend = Backend(self.clock, machine)
        self.core.activity.sample()

    def run(self, traffic, client_timeout=math.inf):
        """Send a service's traffic, and return a reading for each of its seconds."""
        began, readings = self.clock.now(), []
        for due, call in traffic.arrivals() if traffic.routes else ():
            self.clock.call_later(due, self._arrive, call, client_timeout)
        for second in range(1, round(traffic.seconds) + 1):
            self._run_until(began + second)
            problems, demand = self.core.diagnosis.problems(), self.core.demand
            text = " ".join(f"{each.text} {each.action}" for each in problems)
            overloaded = demand.overload is not None
            readings.append(Reading(second, state_of(problems), text, demand.load(), overloaded))
        return readings

    def send(self, route, count):
        for _ in range(count):
            self._arrive(Call(route, "", 1, 1), math.inf)

    def _run_until(self, end):
        control, planner = self.core.control, self.core.controller.planner
        while planner and self.clock.now() < end:
            self.clock.advance_to(self.clock.now() + GOVERN_EVERY)
            control.govern()
            if sum(1 for _ in planner.refit()):
                control.govern()
        self.clock.advance_to(end)
        for _ in self.core._monitor._shadows.advance(self.core.dispatcher):
            pass
        control.review()
        self.core.activity.sample()
        self.core.demand.sample()

    def _arrive(self, call, client_timeout):
        features = Features("GET", f"/{call.route.name}", None, (0,), in_query(call.query))
        request = Request(self, RequestRecord(features, self.core.estimator.read(features)), call)
        if client_timeout < math.inf:
            self.clock.call_later(client_timeout, request.give_up)
        if rejection := self.core.dispatcher.admit():
            self.core.dispatcher.count(rejection)
        else:
            self.core.dispatcher.submit(request)
