"""A real dispatcher on a fake clock, with tickets that only record what happens to them."""

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate
from tests.support.clock import FakeClock


class FakeTicket(Ticket):
    """A ticket that does no work. Its `kind` is its name, unless it is given another."""

    failure_group = None

    def __init__(self, name, starts, size=1.0, hint=None, job=False, kind=None, **fields):
        features, prediction = Features("GET", f"/{name}", hint), Prediction(Estimate(size, 0.0))
        super().__init__(RequestRecord(features, prediction, live=not job, **fields))
        self.name, self.failure_group, self.job_id = name, kind or name, name if job else None
        self.outcomes, self.detail, self.stops = [], "", 0
        self._starts = starts

    def start(self):
        self._starts.append(self.name)

    def stop(self):
        self.stops += 1

    def conclude(self, outcome, detail):
        self.outcomes.append(outcome)
        self.detail = detail
        return outcome


class Harness:
    """A dispatcher, a bypass and a health tracker over one pool. Nothing connects to a backend."""

    def __init__(self, backends=1, slots=1, policy=None, allocator=LocalAllocator, **limits):
        self.clock, self.pool = FakeClock(), Pool(lambda slots: None)
        self.started, self.reported, self.outages = [], [], []
        reports = Reports(self.clock, lambda outcome: None, [self.reported.append], [])
        self.dispatcher = Dispatcher(self.pool, reports, self.clock, allocator)
        self.dispatcher.policy = policy or self.dispatcher.policy
        self.bypass = Bypass(self.pool, self.clock)
        self.dispatcher.limits = self.bypass.limits = QueueLimits(**{"max_queue": 100, **limits})
        self.health = HealthTracker(
            self.dispatcher, self.bypass, lambda: self.outages.append(self.clock.now())
        )
        origins = [Origin(f"http://backend{n}.invalid") for n in range(backends)]
        self.backends = [self.health.backend_for(origin, slots) for origin in origins]
        self.health.set_backends(self.backends)

    def ticket(self, name, **options):
        return FakeTicket(name, self.started, **options)

    def submit(self, name, **options):
        self.dispatcher.submit(ticket := self.ticket(name, **options))
        return ticket

    def finish(self, ticket):
        self.dispatcher.end(ticket, Outcome.OK)

    def finish_all(self):
        """Finish requests until none is running, and return the names in order of starting."""
        while self.dispatcher.running:
            self.finish(next(iter(self.dispatcher.running)))
        return self.started

    def take_backends_out(self):
        for backend in self.backends:
            self.health.unreachable(backend, "refused the connection")
