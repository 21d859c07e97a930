"""A seeded service whose routes compute and wait, with the logs that it would leave."""

import asyncio

import numpy as np

from nudge_scheduler.analytic import Choice, Trace
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.analytic.simulation.server import Baseline, Setup, no_proxy
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.simulated import ModelService
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms
from nudge_scheduler.telemetry.request_log import RequestLog

# The part of the requests, the typical work in seconds, and the share of it that is computing.
ROUTES = {
    "/item": (0.5, 0.02, 0.9),
    "/render": (0.12, 0.2, 1.0),
    "/search": (0.2, 0.1, 0.3),
    "/upstream": (0.175, 0.3, 0.03),
    "/poll": (0.005, 1.0, 0.0),
}


def requests(seed, cores, load=0.75, count=3000):
    """Return the true sizes and shares of requests that load the cores so much."""
    rng, (parts, typical, shares) = np.random.default_rng(seed), np.array([*ROUTES.values()]).T
    route = rng.choice(len(ROUTES), count, p=parts)
    work = typical[route] * rng.lognormal(0, 0.4, count)
    arrivals = rng.exponential((work * shares[route]).mean() / load / cores, count).cumsum()
    return Trace(arrivals, work, np.array([*ROUTES])[route].tolist(), shares=shares[route])


def times_with_no_proxy(trace, cores):
    setup = no_proxy(Setup(1, backend=BackendModel(Speed(cores))))
    jobs = Jobs(trace.arrivals, trace.sizes, trace.sizes, trace.sizes)
    numbers, times = Baseline(setup, len(trace.sizes), trace).feed(jobs)
    return times[numbers.argsort()]


def write_request_log(file, trace, cores):
    """Serve the requests through `--slots auto` from a cold start, and write its own log."""
    clock, estimator = VirtualClock(), SizeEstimator()
    services = {"backend": ModelService(clock, BackendModel(Speed(cores)))}
    scheduler = SimulatedScheduler(clock, services, estimator, Choice("auto"), 256, True)
    records = []
    for now, path, *need in zip(
        trace.arrivals, trace.routes, trace.sizes, trace.shares, strict=True
    ):
        clock.advance_to(float(now))
        features = Features("GET", path)
        records.append(RequestRecord(features, estimator.read(features)))
        scheduler.submit(records[-1], tuple(map(float, need)), lambda _: None)
    clock.advance_to(clock.now() + 600)
    log = RequestLog(str(file), estimator, Pseudonyms())
    for record in records:
        log.add(record)
    asyncio.run(log.flush())
    return file
