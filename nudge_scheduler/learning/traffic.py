"""Records and summarises recent traffic, from which a policy's parameters are learned."""

import base64
import math
from array import array
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats, decay_rate
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.ranks import Parameters

ENOUGH_SAMPLES = 100
WINDOW = 10_000
# Toward load 1, theta* falls to 0 and swings with the least change in the load.
_LEAST_LOAD, _MOST_LOAD = 0.01, 0.85
_COLUMNS = 4  # arrival, size, estimate, spread
_MIN_RECENT, _LATEST = 10, 1000
_CONFIDENCE, _CONFIDENCE_IN_OVERLOAD = 0.8, 0.97
_OVERLOAD, _BURST = 1.2, 500  # overload is a load above the first, over that many arrivals
_SAVED = 4000
_UNEVEN = 1.2  # A busy load within this factor of the average load differs only by noise.
_STRETCH = 50  # arrivals, over which `busy_rate` takes each of its rates

# The paper says only "low". With x1 at the mean, its low-variability distributions (squared
# variation up to 0.5) lose to FCFS at load 0.4 and win at 0.8; the exponential (1) wins at both.
_LOW_LOAD = 0.7
_LOW_VARIABILITY = 0.75


@dataclass(frozen=True)
class Traffic:
    """A snapshot of recent sizes and load, with the limits that a learned policy must respect."""

    sizes: Floats
    load: float  # for each slot
    slots: int = 1
    max_delay: float = math.inf  # the most that a learned boost, demotion or the reserve may delay
    estimates: Floats | None = None  # NaN where there was none; None if sizes are known
    overloaded: bool = False  # just now
    busy_load: float = 0.0  # the load that a typical request arrives in, if it was measured
    shares_cores: bool = False  # The backend does, so small requests may run beside large ones.

    @cached_property
    def mean(self) -> float:
        return float(self.sizes.mean())

    @property
    def variability(self) -> float:
        """The squared coefficient of variation of the sizes, which is 1 for exponential ones."""
        return float(self.sizes.var()) / self.mean**2

    @property
    def enough(self) -> bool:
        return len(self.sizes) >= ENOUGH_SAMPLES and self.mean > 0

    @property
    def steady_load(self) -> float:
        """The load to fit parameters for. Idle time does not lower it, since nothing waits then."""
        load = self.busy_load if self.busy_load > _UNEVEN * self.load else self.load
        return min(max(load, _LEAST_LOAD), _MOST_LOAD)

    def basis(self) -> Parameters:
        """Return the parameters that every policy needs for deadlines and the reserve."""
        known = Parameters(max_delay=self.max_delay, all_slots=self.slots)
        if len(recent := self.sizes[-_LATEST:]) < _MIN_RECENT:
            return known
        # In overload, a slot should go only to a request that is almost certain to be on time.
        share = _CONFIDENCE_IN_OVERLOAD if self.overloaded else _CONFIDENCE
        return known._replace(
            mean_size=float(recent.mean()),
            cautious_size=float(np.sort(recent)[int(share * len(recent))]),
            caution=NormalDist().inv_cdf(share),
        )

    @cached_property
    def theta(self) -> float:
        """theta* for one slot's share of the arrivals."""
        shares = np.full(len(self.sizes), -math.log(len(self.sizes)))
        return decay_rate(self.sizes, shares, self.steady_load / self.mean) or 1 / self.mean

    @cached_property
    def expected(self) -> Floats:
        """Each request's estimate on arrival, or the mean size if it had none."""
        known = self.sizes if self.estimates is None else self.estimates
        return np.where(np.isnan(known), self.mean, known)


def rule_of_thumb(traffic: Traffic) -> float:
    """The paper's x1: the mean size, or a fifth of it when load and variability are both low."""
    both_low = traffic.load < _LOW_LOAD and traffic.variability < _LOW_VARIABILITY
    return traffic.mean / 5 if both_low else traffic.mean


def busy_rate(arrivals: Floats) -> float:
    """Return the arrival rate around a typical request, or 0 if there are too few to tell.

    This is the median rate over stretches of equally many arrivals. It matches the average rate
    when traffic is steady, but an idle spell affects only one stretch, however long it lasts.
    """
    spans = -np.diff(np.sort(arrivals)[::-_STRETCH])
    return _STRETCH / max(float(np.median(spans)), 1e-3) if len(spans) else 0.0


class History:
    """A sliding window of the latest arrivals and served requests."""

    def __init__(self) -> None:
        self.capacity: float | None = None  # the learned cores, which need not be a whole number
        self.shares_cores = False
        self.count = 0  # of all that were ever served
        self.arrival_count = 0
        self.mean_size = 0.0  # as of the latest `measure`
        self._rows = array("d")
        self._arrivals: deque[float] = deque(maxlen=WINDOW)
        self._earlier = np.empty((0, _COLUMNS))  # from before a restart, or another leader
        self._earlier_rate = self._earlier_busy_rate = 0.0

    def __len__(self) -> int:
        return min(len(self._rows) // _COLUMNS, WINDOW)

    def arrived(self, now: float) -> None:
        self._arrivals.append(now)
        self.arrival_count += 1

    def served(self, arrived: float, size: float, estimate: Estimate) -> None:
        self._rows.extend((arrived, size, *estimate))
        self.count += 1
        if len(self._rows) > 1.25 * WINDOW * _COLUMNS:
            del self._rows[: -WINDOW * _COLUMNS]

    def replace(self, rows: Floats) -> None:
        """Replace the served requests with the same ones, whose sizes have been measured again."""
        self._rows, self._earlier = array("d", rows.tobytes()), self._earlier[:0]

    def latest(self, count: int) -> Floats:
        """Return rows of arrival time, size, estimate and spread, in order of completion."""
        return np.frombuffer(self._rows[-count * _COLUMNS :]).reshape(-1, _COLUMNS)

    def traffic(self, now: float, slots: int, max_delay: float) -> Traffic:
        _, sizes, estimates, _ = self._window().T.copy()
        work = float(sizes.mean()) / (self.capacity or slots) if len(sizes) else 0.0
        burst = min(len(self._arrivals), _BURST)
        overloaded = burst > 0 and burst * work > _OVERLOAD * (now - self._arrivals[-burst])
        load, busy_load = (rate * work for rate in self._rates(now))
        return Traffic(
            sizes, load, slots, max_delay, estimates, overloaded, busy_load, self.shares_cores
        )

    def measure(self) -> None:
        """Update `mean_size`, which is read too often to compute each time."""
        if len(rows := self._window()):
            self.mean_size = float(rows[:, 1].mean())

    def dump(self, now: float) -> dict[str, Any]:
        rows = self._window()[-_SAVED:].astype("<f4")  # as numbers, JSON would take milliseconds
        rate, busy = self._rates(now)
        return {"rate": rate, "busy_rate": busy, "rows": base64.b64encode(rows.tobytes()).decode()}

    def restore(self, dumped: dict[str, Any]) -> None:
        self._earlier = (
            np.frombuffer(base64.b64decode(dumped["rows"]), "<f4")
            .reshape(-1, _COLUMNS)
            .astype(float)
        )
        self._earlier_rate = dumped["rate"]
        self._earlier_busy_rate = dumped["busy_rate"]
        self._arrivals.clear()
        del self._rows[:]

    def _window(self) -> Floats:
        return np.concatenate([self._earlier, self.latest(WINDOW)])[-WINDOW:]

    def _rates(self, now: float) -> tuple[float, float]:
        """Return the average arrival rate and the `busy_rate`."""
        arrivals = self._arrivals
        if not arrivals or (self._earlier_rate and len(arrivals) < ENOUGH_SAMPLES):
            return self._earlier_rate, self._earlier_busy_rate
        return len(arrivals) / max(now - arrivals[0], 1e-3), busy_rate(np.fromiter(arrivals, float))
