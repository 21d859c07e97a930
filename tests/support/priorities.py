"""Two simulated processes on the same cores, one of which runs at a low priority."""

import random

import numpy as np

from nudge_scheduler.analytic import Choice
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features

# Each route's share of the requests, and its mean seconds of computing and of waiting.
MIX = {
    "page": (0.78, 0.005, 0.015),
    "search": (0.15, 0.03, 0.02),
    "export": (0.02, 0.6, 0.1),
    "call": (0.05, 0.002, 0.5),
}
NICE = 0.1  # the weight of a low-priority process, where an ordinary one has 1


class Cores:
    """Shares the cores among processes by weight. Like Python, each process can use only one."""

    def __init__(self, clock, cores):
        self.clock, self.cores, self.processes = clock, cores, []
        self._at, self._timer = 0.0, None

    def add(self, process, seconds, then):
        self._advance()
        process.computing.append([seconds, then])
        self._schedule()

    def _rates(self):
        busy = sorted((each for each in self.processes if each.computing), key=lambda p: -p.weight)
        cores, weight = self.cores, sum(each.weight for each in busy)
        for process in busy:
            part = min(cores * process.weight / weight, 1)
            cores, weight = cores - part, weight - process.weight
            yield process, part / len(process.computing)

    def _advance(self):
        elapsed, self._at = self.clock.now() - self._at, self.clock.now()
        for process, rate in list(self._rates()):
            for each in process.computing:
                each[0] -= elapsed * rate
                if each[0] < 1e-9:
                    self.clock.call_later(0, each[1])
            process.computing = [each for each in process.computing if each[0] >= 1e-9]

    def _schedule(self):
        if self._timer:
            self._timer.cancel()
        if ends := [each[0] / rate for p, rate in self._rates() for each in p.computing]:
            self._timer = self.clock.call_later(min(ends), self._wake)

    def _wake(self):
        self._advance()
        self._schedule()


class Process:
    """A `Service` whose requests wait, and then compute."""

    def __init__(self, cores, weight=1.0):
        self.cores, self.weight, self.computing, self.served = cores, weight, [], []
        cores.processes.append(self)

    def serve(self, need, respond):
        route, computes, waits = need
        self.served.append((self.cores.clock.now(), route))
        self.cores.clock.call_later(waits, self.cores.add, self, computes, lambda: respond(200))


class Race:
    """The same seeded traffic, with no proxy or behind `--slots auto` with a large backend."""

    def __init__(self, seed, load=0.7, seconds=120, mix=MIX, proxy=True):
        clock, rng, self.estimator = VirtualClock(), random.Random(seed), SizeEstimator()
        cores = Cores(clock, 1)
        self.ordinary = Process(cores)
        self.large = Process(cores, NICE)
        services = {"ordinary": self.ordinary, "large": self.large}
        self.scheduler = scheduler = SimulatedScheduler(
            clock, services, self.estimator, Choice("auto"), 256, True, 60.0, for_large=["large"]
        )
        self.results, now = [], 0.0
        rate = load / sum(share * computes for share, computes, _ in mix.values())
        while (now := now + rng.expovariate(rate)) < seconds:
            clock.advance_to(now)
            [route] = rng.choices(list(mix), [each[0] for each in mix.values()])
            size = rng.lognormvariate(-0.045, 0.3)
            need = route, size * mix[route][1], size * mix[route][2]

            def done(time, now=now, route=route):
                self.results.append((now, route, time))

            if proxy:
                scheduler.submit(RequestRecord(*self.read(route)), need, done)
            else:
                self.ordinary.serve(need, lambda _, now=now, done=done: done(clock.now() - now))
        clock.run_out()

    def read(self, route):
        features = Features("GET", f"/{route}", None, (0,))
        return features, self.estimator.read(features)

    def times(self, *routes, after=30):
        wanted = routes or {route for _, route, _ in self.results}
        return np.array([t for at, route, t in self.results if at > after and route in wanted])

    def set_apart(self, route, after=30):
        """Return the share of a route's requests that ran on the large backend."""
        large, ordinary = (
            sum(at > after and name == route for at, name in process.served)
            for process in (self.large, self.ordinary)
        )
        return large / (large + ordinary)
