"""Finds whether a log's requests would queue under FCFS, and what more slots would change."""

import math
from dataclasses import dataclass

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.run import Run
from nudge_scheduler.analytic.workload import Workload
from nudge_scheduler.policy.ranks import Policy

QUEUE_TIMEOUT = 60.0  # the server's default
_PEAK_WINDOW, _PEAK_REQUESTS = 60.0, 30  # Both are minimums, because a shorter burst may be chance.
_MIN_SHARE_WAITING = 0.01


@dataclass(frozen=True)
class Waiting:
    """How long a log's requests would wait under FCFS with this many slots."""

    slots: int
    waited: float  # the share of requests that waited at all
    timed_out: float  # the share whose wait passed the queue timeout
    longest_wait: float
    p90: float  # This and `p99` are response times.
    p99: float


@dataclass(frozen=True)
class Capacity:
    """A log's average and peak load, and the waiting with the current slots and with more."""

    load: float
    peak_load: float
    peak_at: float  # seconds into the log
    peak_for: float
    now: Waiting
    more: list[Waiting]

    @property
    def queues(self) -> bool:
        return self.now.waited >= _MIN_SHARE_WAITING


def capacity(workload: Workload) -> Capacity:
    assert workload.trace
    arrivals, sizes, slots = workload.trace.arrivals, workload.trace.sizes, workload.slots
    work, began, lasted = _peak(arrivals, sizes)
    peak, now = max(work / slots, workload.load), _waiting(arrivals, sizes, slots)
    enough = [math.floor(load * slots) + 1 for load in (workload.load, peak)]
    wanted = sorted({slots + 1, 2 * slots, *enough}) if now.waited >= _MIN_SHARE_WAITING else []
    more = [_waiting(arrivals, sizes, n) for n in wanted if n > slots]
    return Capacity(workload.load, peak, began, lasted, now, more)


def _peak(arrivals: Floats, sizes: Floats) -> tuple[float, float, float]:
    """Return the busiest window's work per second, its start and its length."""
    window = min(max(_PEAK_WINDOW, 10 * float(sizes.mean())), float(arrivals[-1]) / 4)
    starts = np.arange(max(len(sizes) - _PEAK_REQUESTS, 1))
    ends = np.maximum(arrivals.searchsorted(arrivals[starts] + window), starts + _PEAK_REQUESTS)
    ends = ends.clip(max=len(sizes))
    spans = np.maximum(arrivals[ends - 1] - arrivals[starts], window)
    done = np.append(0.0, sizes.cumsum())
    rates = (done[ends] - done[starts]) / spans
    busiest = int(rates.argmax())
    return float(rates[busiest]), float(arrivals[busiest]), float(spans[busiest])


def _waiting(arrivals: Floats, sizes: Floats, slots: int) -> Waiting:
    queue = Run(Policy(), min(slots, len(sizes)), len(sizes))
    _, responses = queue.feed(Jobs(arrivals, sizes, sizes, np.zeros(len(sizes))))
    waits = responses - sizes
    waited, timed_out = (float((waits > limit).mean()) for limit in (0, QUEUE_TIMEOUT))
    p90, p99 = np.quantile(responses, [0.9, 0.99]).tolist()
    return Waiting(slots, waited, timed_out, float(waits.max()), p90, p99)
