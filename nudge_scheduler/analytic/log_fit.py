"""Fits the server's own model of a backend to a whole log, with the server's own likelihood.

The server needs only a limit, so it searches briefly and in coarse steps. A replay near full load
magnifies any error in the computing, so the search here goes on from where the server's stops.
"""

import math
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from functools import cached_property

import numpy as np

from nudge_scheduler.analytic.distributions import Floats
from nudge_scheduler.analytic.simulation.estimates import split_route
from nudge_scheduler.learning.capacity.fit import BELIEVED, Fit, improve
from nudge_scheduler.learning.capacity.likelihood import Likelihood
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN, BackendModel
from nudge_scheduler.learning.capacity.samples import Indexes, Result, Sample, Window
from nudge_scheduler.learning.sizes.routes import Routes
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.traces.trace import Trace

_MAX_FITTED = 10_000
_MAX_ROUNDS = 8
_RECURS = 20  # A route or URL with fewer requests has no typical time.
# Near full load, a tenth more computing changes p99 by much more, so the high shares are close.
_SHARES = 0.0, 0.02, 0.05, 0.1, 0.17, 0.25, 0.3, 0.35, 0.45, 0.55, 0.62, 0.7, 0.78, 0.85, 0.92, 1.0
# Blurred overlaps make every share look small, so they only show which routes compute at all.
_COARSE_SHARES = 0.0, 1.0
_FOR_A_PART = 2.0  # in log-likelihood: a share between 0 and 1 is one more parameter


class LogFit:
    """When each of a log's requests ran on the backend, and the models that explain their times."""

    def __init__(self, trace: Trace) -> None:
        assert trace.measured
        self._trace, turns = trace, trace.measured.turns
        self.durations = turns.durations if turns else trace.sizes
        self._starts = trace.arrivals + turns.waits if turns else trace.arrivals
        self._ends = self._starts + self.durations
        self.coarse = bool(trace.measured.resolution > np.median(self.durations) / 10)
        self._order = np.lexsort((self._ends, self._starts))  # as a window sorts its samples
        self._position = self._order.argsort()
        ended = np.sort(self._ends).searchsorted(self._starts, "right")
        self.others_at_start = np.maximum(self._position - ended, 0)

    def best(self) -> BackendModel:
        """Return the likeliest model. If it time-shares, it has a whole number of cores."""
        guess = self._servers_guess
        counts = {max(round(guess.capacity * factor), 1) for factor in (0.7, 1, 1.2, 1.4, 2)}
        models = [self.with_cores(count) for count in sorted(counts)]
        if (guess.queues or guess.speed.batching) and not self.coarse:
            models.append(guess)
        best = max(models, key=self.evidence)
        return best if self.evidence(best) > BELIEVED else NO_SLOWDOWN

    def with_cores(self, cores: int) -> BackendModel:
        """Return the likeliest model that time-shares so many cores."""
        # One share at a time cannot cross a ridge, so the climb starts from both sides.
        starts = (dict.fromkeys(self._routes, share) for share in (1.0, 0.0))
        return max((self._climb(Speed(cores), shares) for shares in starts), key=self.evidence)

    def evidence(self, model: BackendModel) -> float:
        return float(self._scores([model])[0])

    def shares(self, model: BackendModel) -> Floats:
        """Return each request's share. A route that was not fitted counts as one of the rarest."""
        other = model.shares.get(self._likelihood.groups[-1][0], 1.0)
        fitted = {route: model.shares[route] for g in self._likelihood.groups for route in g}
        return np.array([fitted.get(route, other) for route in self._routes])

    def work(self, model: BackendModel) -> Floats:
        """Return the time that each request would have taken alone."""
        # The whole log may group its routes differently, so each share stands in as one route.
        names = list(map(str, self.shares(model).tolist()))
        by_share = model._replace(shares={name: float(name) for name in set(names)})
        window = self._window(self._order, names, np.full(len(names), math.nan))
        return np.asarray(Likelihood(window).work(by_share)[self._position].clip(min=0))

    def _scores(self, models: Sequence[BackendModel]) -> Floats:
        groups = self._likelihood.groups
        parts = [sum(0 < model.shares[group[0]] < 1 for group in groups) for model in models]
        evidence = self._likelihood.evidence(models).sum(axis=1)
        return np.asarray(evidence - _FOR_A_PART * np.array(parts))

    def _climb(self, speed: Speed, shares: Mapping[str, float]) -> BackendModel:
        model = BackendModel(speed, shares=shares)
        for _ in range(_MAX_ROUNDS):
            before = model
            for group in self._likelihood.groups:
                tried = [
                    model._replace(shares={**model.shares, **dict.fromkeys(group, share)})
                    for share in (_COARSE_SHARES if self.coarse else _SHARES)
                ]
                model = tried[int(self._scores(tried).argmax())]
            if model == before:
                break
        return model

    @cached_property
    def _servers_guess(self) -> BackendModel:
        fit = Fit()
        for _ in range(_MAX_ROUNDS):
            before, fit = fit, _result(improve(fit, self._likelihood))
            if fit.guess == before.guess:
                break
        return fit.guess

    @cached_property
    def _routes(self) -> list[str]:
        """Each request's route as the server names it. Rare ones count under their parent."""
        fold = Routes(self._trace.route_patterns).fold
        texts = self._trace.routes or [""] * len(self._starts)
        routes = [fold(*split_route(text)[:2]) for text in texts]
        counts = Counter(routes)
        return [r if counts[r] >= _RECURS else r.rpartition("/")[0] + "/*" for r in routes]

    @cached_property
    def _likelihood(self) -> Likelihood:
        """That of a bounded part of the log, around its busiest moment. No part of it fades."""
        busiest = int(self._position[self.others_at_start.argmax()])
        first = max(min(busiest - _MAX_FITTED // 2, len(self._order) - _MAX_FITTED), 0)
        part = self._order[first : first + _MAX_FITTED]
        return Likelihood(self._window(part, self._routes, self._typical()), math.inf)

    def _typical(self) -> Floats:
        """Return the geometric mean of the times of each request's URL, or NaN if it is rare."""
        numbers: dict[str, int] = {}
        texts = self._trace.routes or [""] * len(self._starts)
        urls = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
        counts = np.bincount(urls)
        means = np.exp(np.bincount(urls, np.log(np.maximum(self.durations, 1e-6))) / counts)
        return np.asarray(np.where(counts >= _RECURS, means, math.nan)[urls])

    def _window(self, part: Indexes, routes: Sequence[str], predicted: Floats) -> Window:
        rows = np.column_stack([self._starts, self._ends, predicted])[part].tolist()
        return Window(
            [
                Sample(started, ended, size, Result.SERVED, routes[number])
                for number, (started, ended, size) in zip(part.tolist(), rows, strict=True)
            ]
        )


def _result(steps: Generator[None, None, Fit]) -> Fit:
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            fit: Fit = stop.value
            return fit
