"""Measures how well a model explains when a machine's requests started and ended.

Under a guess at the model, a request's *work* is its time with each moment weighted by the rate at
which it was advancing. The better the guess, the closer work comes to its prediction.

- The logarithm of work is compared with the prediction and with the route's latest requests, whose
  level absorbs any drift.
- The errors have heavy tails. A running request counts only if it has already had more than was
  expected, so a pile-up needs no test of its own.
- Evidence against "no slowdown" is added up in blocks, each capped, and old blocks fade. Without
  the cap, one stall in a backend that never slows would weigh as much as real sharing. For the same
  reason, a block counts in full only once half of its requests have ended.
"""

import math
from collections.abc import Sequence

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN, BackendModel
from nudge_scheduler.learning.capacity.samples import Indexes, Result, Window
from nudge_scheduler.policy.machine import Speed, rate

MOST_ROUTES = 8  # The others, which took the least time, are fitted as one.
FIRST_SHARE = 0.7
_SCALE_OF = 48  # requests
# The level is of as many requests as make it this precise, within these bounds.
_LEVEL_WITHIN, _LEVEL_OF = 0.125, (16, 96)
_FIRST_SCALE, _LEAST_SCALE = 0.5, 0.05  # of the errors
_BLOCK, _HALF_LIFE = 25, 300  # requests
_CAP = 6.0  # on the log-likelihood of a block
_IMPOSSIBLE = 8.0  # the cost of a request that ended before its turn in a queue


class Likelihood:
    """Scores models against one window of samples."""

    def __init__(self, window: Window, half_life: float = _HALF_LIFE) -> None:
        self.window, count, self.peak = window, len(window), int(window.levels.max())
        busy = np.bincount(window.route_of, window.ends - window.starts)
        order = (-busy).argsort(kind="stable")
        group_of = np.minimum(order.argsort(), MOST_ROUTES - 1)
        self.groups = [
            [window.routes[route] for route in order if group_of[route] == group]
            for group in range(group_of.max() + 1)
        ]
        self._group = group_of[window.route_of]
        changes = np.zeros((2 * count, len(self.groups)), np.int64)
        changes[np.arange(2 * count), self._group[window.events % count]] = window.changes
        counts = changes.cumsum(axis=0)
        # The same few mixes of requests recur, so each slowdown is computed only once.
        codes = counts @ np.cumprod([1, *(counts.max(axis=0)[:-1] + 1)])
        _, first, self._state = np.unique(codes, return_index=True, return_inverse=True)
        self._counts = counts[first].T.astype(np.float32)
        self._durations = np.diff(window.times)
        self._index_by_route()
        blocks = (count - 1 - self._scored) // _BLOCK
        self._by_block = blocks.argsort(kind="stable")
        ages, self._block_starts = np.unique(blocks[self._by_block], return_index=True)
        ended = np.bincount(blocks, self._done)[ages] / np.maximum(np.bincount(blocks)[ages], 1)
        self._weights = 0.5 ** (ages * _BLOCK / half_life) * np.minimum(2 * ended, 1)

    def _index_by_route(self) -> None:
        """Requests are compared within a route, and those with no prediction only together."""
        window = self.window
        known = window.predicted > 0
        scored = np.flatnonzero(window.complete & (window.results <= Result.RUNNING))
        keys = (2 * window.route_of + known)[scored]
        self._scored = scored = scored[keys.argsort(kind="stable")]
        _, self._firsts, self._key = np.unique(np.sort(keys), True, True)
        self._done = window.served[scored]
        self._before = self._done.cumsum() - self._done  # how many served ones precede each
        self._earlier = self._before - self._before[self._firsts][self._key]  # on its own route
        predicted = np.log(np.where(known, window.predicted, 1))[scored]
        errors = np.log(np.maximum(window.ends - window.starts, 1e-6))[scored] - predicted
        key = self._key[self._done]
        # Differences between neighbours measure the noise whatever the model and the drift.
        steps = np.abs(np.diff(errors[self._done])) * (np.diff(key) == 0)
        counts = np.bincount(self._key, self._done)
        noise = np.bincount(key[1:], steps, len(counts)) / np.maximum(counts, 1)
        self._level_of = ((noise / _LEVEL_WITHIN) ** 2).clip(*_LEVEL_OF).astype(int)[self._key]
        [self._predicted] = self._off_level(predicted[None])
        self._predicted_squares = self._latest(self._predicted[None] ** 2, _SCALE_OF)[0]

    def evidence(
        self, models: Sequence[BackendModel], against: BackendModel = NO_SLOWDOWN
    ) -> Floats:
        """Return a row for each model, with each block's evidence for it, the latest first."""
        work, last_rate = self._work([against, *models])
        costs = self._costs(work, last_rate)
        costs = np.where((work <= 0) & self._done, _IMPOSSIBLE, costs)
        gains = costs[0] - costs[1:]
        blocks = np.add.reduceat(gains[:, self._by_block], self._block_starts, axis=1)
        return np.asarray(_CAP * np.tanh(blocks / _CAP) * self._weights)

    def work(self, model: BackendModel) -> Floats:
        """Return the work of each request in the window that was served or is running, or NaN."""
        work = np.full(len(self.window), math.nan)
        work[self._scored] = self._work([model])[0][0]
        return work

    def _work(self, models: Sequence[BackendModel]) -> tuple[Floats, Floats]:
        """Return the scored requests' work under each model, and their rates as they ended."""
        window, scored = self.window, self._scored
        shares = np.array(
            [[m.shares.get(group[0], FIRST_SHARE) for m in models] for group in self.groups],
            np.float32,
        )[:, :, None]
        cores, batching = np.array([model.speed for model in models], np.float32).T[:, :, None]
        slowdowns = Speed(cores, batching).slowdown(
            zip(shares, self._counts, strict=True), np.maximum
        )
        work, last_rate = np.empty((2, len(models), len(scored)))
        clocks = np.zeros((len(models), len(window.times)))
        for group, share in enumerate(shares):
            rates, members = rate(share, slowdowns), np.flatnonzero(self._group[scored] == group)
            np.cumsum(rates[:, self._state[:-1]] * self._durations, axis=1, out=clocks[:, 1:])
            starts, ends = window.start_event[scored[members]], window.end_event[scored[members]]
            work[:, members] = clocks[:, ends] - clocks[:, starts]
            last_rate[:, members] = rates[:, self._state[ends - 1]]
        for row, model in enumerate(models):
            if model.queues:
                work[row] = self._work_after_turn(int(model.workers))
        return work, last_rate

    def _work_after_turn(self, workers: int) -> Floats:
        """Return each request's time from when a worker would have come free for it."""
        window, scored = self.window, self._scored
        starts, departures = window.starts[scored], np.sort(window.ends)
        ahead = window.level_at_start[scored] - 1 - workers
        turn = (departures.searchsorted(starts, "right") + ahead).clip(0, len(departures) - 1)
        return np.asarray(window.ends[scored] - np.where(ahead < 0, starts, departures[turn]))

    def _latest(self, values: Floats, most: int | Indexes) -> tuple[Floats, Indexes]:
        """Return each column's sum over its route's latest served requests, and their count."""
        sums = np.zeros((len(values), self._done.sum() + 1))
        np.cumsum(values[:, self._done], axis=1, out=sums[:, 1:])
        counts = np.minimum(self._earlier, most)
        return sums[:, self._before] - sums[:, self._before - counts], counts

    def _off_level(self, logs: Floats) -> Floats:
        sums, counts = self._latest(logs, self._level_of)
        return np.asarray((logs - sums / np.maximum(counts, 1)) * (counts > 0))

    def _costs(self, work: Floats, last_rate: Floats) -> Floats:
        """Return the negative log-likelihood of each request's time, under Student's t."""
        done, logs = self._done, np.log(np.maximum(work, 1e-6))
        errors = self._off_level(logs)
        # Predictions count only as far as they hold, or any model that blurs the times would gain.
        agreement, _ = self._latest(errors * self._predicted, _SCALE_OF)
        errors -= ((agreement + 1) / (self._predicted_squares + 1)).clip(0, 1) * self._predicted
        errors *= done | (errors > 0)
        sums, counts = self._latest(np.minimum(np.abs(errors), 2), _SCALE_OF)
        scales = np.maximum((sums + _FIRST_SCALE) / (counts + 1), _LEAST_SCALE)
        # The second term turns the density of the logarithm of work into one of time.
        density = (logs + np.log(scales / last_rate)) * (done & (counts > 0))
        return np.asarray(3 * np.log1p((errors / scales) ** 2 / 5) + density)
