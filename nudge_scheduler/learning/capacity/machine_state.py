"""Keeps one machine's samples, and what has been learned from them."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.failures import FailureLimit
from nudge_scheduler.learning.capacity.fit import BELIEVED, SHARES, Fit, improve
from nudge_scheduler.learning.capacity.likelihood import Likelihood
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.capacity.samples import KEPT, Result, Sample, Samples, Window
from nudge_scheduler.policy.machine import NEVER_HELD, Speed

_LEAST_SAMPLES = 20
_PROOF = 12  # requests that must be served at a concurrency, for the machine to have handled it
_MOST_UNFITTED = 50  # requests
# A request that ran alone cannot show a slowdown. Once a machine has served this many and shown
# none, as many again of such requests only bring its summary up to date.
_MOST_UNFITTED_ALONE = 400
# Requests a second. Near the scheduler's own rate, time in its event loop passes for a slowdown of
# the backend, and the handoffs that a limit causes would cost more than any order could gain.
_QUICK = 2000
_QUICK_FIT_INTERVAL = 2.0  # seconds. At such a rate, a fit would otherwise always be due.
_BACKLOG_READINGS = 4
_OVERDUE, _MANY_OVERDUE = 2.5, 3


class MachineState:
    """One machine's samples, its fit and its limit on failures."""

    def __init__(self, group: str = "") -> None:
        self.group = group  # the DNS name under which the machine was discovered, if any
        self.samples, self.fit, self.failures = Samples(), Fit(), FailureLimit()
        self.running: Sequence[Sample] = ()
        self.typical_share = 1.0
        self.quick = False  # It serves more than `_QUICK` requests a second, or could by its model.
        self.common_routes: list[str] = []  # those that it has often served lately
        self.backlogs: deque[float] = deque([0.0], _BACKLOG_READINGS)
        self.history: Floats = np.empty((0, 4))  # rows for `History`, measured under the fit
        self._served_at = 0  # the concurrency at which enough requests were served
        self._longest = 0.0  # the time of the slowest served request
        self._latest_served: dict[str, float] = {}  # by route: the latest start
        self._fitted_at = self._running_at_fit = 0
        self._alone, self._latest_end = 0, -math.inf  # `_alone` counts since the latest fit.
        self._next_fit_from = -math.inf  # a value of `_latest_end`
        self._has_failed = False

    def add(self, sample: Sample) -> None:
        self.samples.add(sample)
        if len(self.running) == 1 and self.running[0].started == sample.started:
            self.running = ()  # The one running request was this one, so it ran alone.
        self._alone += sample.started >= self._latest_end and not self.running
        self._latest_end = max(self._latest_end, sample.ended)
        self._has_failed |= sample.result in (Result.REJECTED, Result.BROKEN)
        if sample.result is Result.SERVED and sample.route in self.fit.guess.shares:
            latest = self._latest_served
            latest[sample.route] = max(latest.get(sample.route, -math.inf), sample.started)

    @property
    def proven(self) -> int:
        """The most requests at once that the machine has handled.

        Requests that outlast all that were served say nothing yet, and may never end. So they
        count too, and if none was served, the more there are the longer they must have run.
        """
        long = 2 * self._longest or max(len(self.running) / 2, 1)
        return max(self._served_at, sum(s.ended - s.started > long for s in self.running))

    @property
    def weight(self) -> float:
        model = self.fit.model
        return sum(model.shares.get(each.route, float(model.queues)) for each in self.running)

    @property
    def stalled(self) -> bool:
        """True if a route's latest requests have all overrun, even allowing for the slowdown."""
        model, overdue = self.fit.model, defaultdict[str, int](int)
        weight, work, until = self.weight, 0.0, math.inf
        for started, now, predicted, _, route in sorted(self.running, reverse=True):
            work += (min(until, now) - started) / max(weight / model.capacity, 1)
            share = model.shares.get(route, 0)
            weight, until = weight - share, started
            if share >= NEVER_HELD and started > self._latest_served.get(route, math.inf):
                overdue[route] += work > _OVERDUE * predicted
        return max(overdue.values(), default=0) >= _MANY_OVERDUE and not model.queues

    def check_failures(self, now: float) -> None:
        if self._has_failed or self.failures.limit < math.inf:
            self._has_failed = False
            if self.samples.count:
                self.failures.update(self.samples.window(self.running))
            self.failures.allow_probe(now)

    @property
    def due(self) -> bool:
        """True if enough has ended or piled up to be worth another round of the fit."""
        if self._latest_end < self._next_fit_from:
            return False
        new, running = self.samples.count - self._fitted_at, len(self.running)
        settled = not self.fit.believed and new < _MOST_UNFITTED_ALONE <= self._fitted_at
        telling = new - self._alone if settled else new
        enough = min(max(self._fitted_at // 8, _PROOF), _MOST_UNFITTED)
        return telling >= enough or bool(new and running > 1.5 * self._running_at_fit + 8)

    def refit(self, peer: BackendModel, overloaded: bool = False) -> Iterator[None]:
        """Take one round of the fit. This yields often, so that a server can go on meanwhile."""
        self._fitted_at, self._running_at_fit = self.samples.count, len(self.running)
        all_alone, self._alone = self._alone >= _MOST_UNFITTED_ALONE, 0
        window = self.samples.window(self.running)
        if not window.served.any():
            return
        likelihood = Likelihood(window)
        yield
        if self.samples.count >= _LEAST_SAMPLES and not all_alone:
            self.fit = yield from improve(self.fit, likelihood, peer, overloaded)
        self._summarise(window, likelihood.work(self.fit.model))

    def dump(self) -> dict[str, Any]:
        speed, workers, _, shares = self.fit.model
        limit, learned = self.failures.limit, {"shares": shares, "group": self.group}
        return learned | {"speed": speed, "workers": workers, "fails_above": limit}

    def restore(self, saved: dict[str, Any]) -> None:
        """Start from a stored model, which stands until the samples refute it."""
        shares = {r: min(SHARES, key=lambda u: abs(u - s)) for r, s in saved["shares"].items()}
        model = BackendModel(Speed(*saved["speed"]), saved["workers"], shares=shares)
        self.fit = Fit(model, True, BELIEVED) if model.capacity < math.inf else Fit()
        self.failures, self.group = FailureLimit(saved["fails_above"]), saved["group"]

    def _summarise(self, window: Window, work: Floats) -> None:
        model, served = self.fit.model, window.served
        levels = np.sort(window.level_midway[served])
        self._served_at = int(levels[-_PROOF]) if len(levels) >= _PROOF else 0
        self._longest = float((window.ends - window.starts)[served].max())
        counts = np.bincount(window.route_of[served], minlength=len(window.routes))
        self.common_routes = list(compress(window.routes, counts >= _PROOF))
        of_route = [model.shares.get(route, 1.0) for route in window.routes]
        shares = np.array(of_route)[window.route_of][served]
        held = shares[shares >= NEVER_HELD]
        self.typical_share = round(float(held.mean()), 2) if len(held) else 1.0
        sizes = np.maximum(work[served], 0) * shares, window.predicted[served] * shares
        self.history = np.column_stack([window.starts[served], *sizes, np.zeros(len(shares))])
        is_quick = len(window) >= KEPT and len(window) > _QUICK * float(np.ptp(window.ends))
        could_be = self.fit.believed and model.capacity > _QUICK * float(sizes[0].mean())
        self.quick = is_quick or could_be
        self._next_fit_from = self._latest_end + _QUICK_FIT_INTERVAL * is_quick
        self._latest_served = {r: t for r, t in self._latest_served.items() if r in model.shares}
