"""The real dispatcher, learning and shadows with imitation model servers, on a fake clock."""

import math
import random

import numpy as np

from nudge_scheduler.control.loop import ControlLoop, LearningFeed
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import OK, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.shadow import Assumptions, Shadow
from tests.support.clock import FakeClock


class Generation(Ticket):
    """Takes its size, and longer if its backend has to load its model."""

    def __init__(self, pool, record, model, size):
        super().__init__(record)
        self._pool, self.model, self.size = pool, model, size

    def start(self):
        pool, loaded = self._pool, self._pool.loaded[self.backend]
        change = 0 if self.model in loaded else pool.change()
        pool.loads += self.model not in loaded
        loaded[:] = [self.model, *(each for each in loaded if each != self.model)][: pool.holds]
        pool.started.append(self)
        pool.clock.call_later(self.size + change, pool.dispatcher.end, self, OK)

    def conclude(self, outcome, detail):
        return outcome


class ModelPool:
    """Each backend has one slot and `holds` models, and loading another takes `cost` seconds."""

    def __init__(self, backends=1, cost=1.0, holds=1, affinity=True, policy="fcfs", jitter=0.0):
        self.clock, self.rng = FakeClock(), random.Random(0)
        self.cost, self.holds, self._affinity, self._jitter = cost, holds, affinity, jitter
        self.started, self.loads, self.shadow_times = [], 0, []
        self.estimator, self.controller = SizeEstimator(), Controller(Choice(policy), Objective())
        self.shadow = Shadow(backends, lambda record, time: self.shadow_times.append(time))
        pool = Pool(lambda slots: None)
        pool.set_backends(Backend(str(number), 1) for number in range(backends))
        self.loaded = {backend: [] for backend in pool.backends}
        feed = LearningFeed(self.estimator, self.controller, pool)
        reports = Reports(self.clock, None, [feed.learn_size], [feed, self.shadow])
        self.dispatcher = Dispatcher(pool, reports, self.clock, LocalAllocator)
        self.dispatcher.limits = QueueLimits(max_queue=10**6, queue_timeout=10**6)
        self._control = ControlLoop(self.dispatcher, self.controller, feed, Experiment())
        self._review()

    @property
    def learned(self):
        return self.dispatcher.policy.affinity

    def change(self):
        return self.cost * (1 + self._jitter * self.rng.uniform(-1, 1))

    def submit(self, model, size, **fields):
        features = Features("POST", "/", None, (0,))
        record = RequestRecord(features, self.estimator.read(features), **fields)
        record.affinity_key = model if self._affinity else ""
        self.dispatcher.submit(ticket := Generation(self, record, model, size))
        return ticket

    def drain(self):
        while self.dispatcher.running:
            self.clock.advance(1)
        self.clock.advance(1)

    def run(self, count, rate, models=8, size=None, **fields):
        """Send Poisson traffic for models of unequal popularity. Return its records."""
        rng, names, records = random.Random(1), [f"m{n}" for n in range(models)], []
        size = size or (lambda rng, model: rng.expovariate(1))
        for _ in range(count):
            self.clock.advance(rng.expovariate(rate))
            [model] = rng.choices(names, [1 / (n + 1) for n in range(models)])
            records.append(self.submit(model, size(rng, model), **fields).record)
        self.drain()
        return records

    def _review(self):
        self._control.review()
        backends = len(self.loaded)
        self.shadow.assumed = Assumptions(1, {}, math.inf, False, self.learned, backends)
        self.shadow.advance(self.clock.now())
        self.clock.call_later(1, self._review)


def mean_and_p99(records):
    times = [record.response for record in records]
    return np.array([np.mean(times), np.quantile(times, 0.99)])
