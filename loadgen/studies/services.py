"""The safety study: `--slots auto` against no proxy, before services that are drawn at random."""

import math
import random
from collections import deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from loadgen.markdown import print_headings, print_row
from loadgen.services import Backend, Call, Service, draw
from nudge_scheduler.analytic import Choice
from nudge_scheduler.analytic.simulation.comparison import USUAL_MAX_SLOTS
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.controller import RunMode
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.extraction import in_query
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.telemetry.effect.ratios import Effect

_WARM_UP = 30.0
_TIMEOUT = 60.0  # The default --queue-timeout. An unanswered request counts as taking this long.

Send = Callable[[Call, Callable[[float], None]], None]
Connect = Callable[[VirtualClock, Backend], Send]


class Ratios(NamedTuple):
    """Response times, as ratios to those with no proxy."""

    mean: float
    p99: float
    others: float  # the mean for routes that hardly compute, which would hide any change in those

    @property
    def harmed(self) -> bool:
        return max(self.mean, self.others) > 1.15 or self.p99 > 1.3


def directly(clock: VirtualClock, backend: Backend) -> Send:
    def send(call: Call, done: Callable[[float], None]) -> None:
        sent = clock.now()
        backend.serve(call, lambda status: done(clock.now() - sent if status == 200 else math.inf))

    return send


class Scheduled:
    """Puts `--slots auto` before a backend. Afterwards, `scheduler` has what it learned."""

    scheduler: SimulatedScheduler[Call]

    def __init__(self, mode: RunMode = "enforce", seed: int = 0) -> None:
        self._mode, self._seed = mode, seed

    def __call__(self, clock: VirtualClock, backend: Backend) -> Send:
        estimator, limits = SizeEstimator(), (USUAL_MAX_SLOTS, True, _TIMEOUT)
        self.scheduler = scheduler = SimulatedScheduler[Call](
            clock, {"backend": backend}, estimator, Choice("auto"), *limits, self._mode, self._seed
        )

        def send(call: Call, done: Callable[[float], None]) -> None:
            features = Features("GET", f"/{call.route.name}", None, (0,), in_query(call.query))
            scheduler.submit(RequestRecord(features, estimator.read(features)), call, done)

        return send

    def predicted(self) -> Effect | None:
        """Return the prediction, once the shadows have had time to finish."""
        scheduler = self.scheduler
        scheduler.clock.advance_to(scheduler.clock.now() + 2 * _TIMEOUT)
        deque(scheduler.shadows.advance(scheduler.dispatcher), maxlen=0)
        return scheduler.shadows.prediction.effect


def run(service: Service, connect: Connect) -> list[tuple[float, Call, float]]:
    """Send the service's traffic. Return each call's arrival and response time, or infinity."""
    clock, results = VirtualClock(), []
    send = connect(clock, Backend(clock, service))

    def ask(call: Call, then: Callable[[], None] = lambda: None) -> None:
        arrived = clock.now()

        def done(time: float) -> None:
            results.append((arrived, call, time))
            then()

        send(call, done)

    def browse(rng: random.Random) -> None:
        # Thinking for less than the time between arrivals leaves time for the responses.
        rate = sum(service.rate(route, clock.now()) for route in service.routes)
        if clock.now() < service.seconds:
            call, thinks = (
                service.call(rng, clock.now()),
                rng.expovariate(1.2 * rate / service.clients),
            )
            clock.call_later(thinks, ask, call, lambda: browse(rng))

    for client in range(service.clients):
        browse(random.Random(f"{service.seed} {client}"))
    for due, call in () if service.clients else service.arrivals():
        clock.advance_to(due)
        ask(call)
    clock.run_out()
    return results


def figures(service: Service, connect: Connect) -> list[float]:
    """Run the service's traffic, and return the figures of `Ratios` in seconds."""
    computing, others = list[float](), list[float]()
    for arrived, call, time in run(service, connect):
        if arrived > _WARM_UP:
            (others if call.route.hardly_computes else computing).append(min(time, _TIMEOUT))
    return [
        float(np.mean(computing)),
        float(np.quantile(computing, 0.99)),
        float(np.mean(others or 1)),
    ]


def to_no_proxy(seed: int) -> Ratios:
    ours, direct = (figures(draw(seed), connect) for connect in (Scheduled(), directly))
    return Ratios(*(one / other for one, other in zip(ours, direct, strict=True)))


def services(first: int = 0, count: int = 300) -> None:
    """The ratios of --slots auto to no proxy, before random services. Harmed ones are listed."""
    seeds = range(first, first + count)
    with ProcessPoolExecutor() as processes:
        results = list(processes.map(to_no_proxy, seeds))
    print_headings("service", "mean", "p99", "mean of routes that hardly compute")
    for seed, ratios in zip(seeds, results, strict=True):
        if ratios.harmed:
            print_row(f"{seed}: {draw(seed)}", ratios=ratios)
    harmed = sum(ratios.harmed for ratios in results)
    for label, summary in (f"median of {count}", np.median), (f"worst; {harmed} harmed", np.max):
        print_row(label, ratios=summary(results, axis=0))
