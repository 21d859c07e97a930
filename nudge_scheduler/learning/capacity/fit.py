"""Finds how a machine slows down with concurrency, from when its requests started and ended.

For a guess at the machine's speed, each request's *work* is its time there, with every moment
weighted by the rate that the guess gives to the concurrency at that moment. With the right guess,
work is unrelated to how many requests were running when the request started. A request's own size
cannot have caused that number, so a mix of sizes does not bias the result, as it would bias a
comparison of latencies. (In statistics, this is the Anderson-Rubin test with an instrument.)

That test decides whether there is a slowdown at all. Where sizes are predicted well, the number of
cores is then found more precisely, as the guess under which work is closest to its prediction.
"""

import math
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.timeline import Indexes, Timeline
from nudge_scheduler.policy.machine import Speed

# Samples are compared only within blocks of this many. A backend that is slow for a while has both
# long times and high concurrency then, and that must not be taken for time-sharing.
_BLOCK = 150
_FINE_STEP, _COARSE_STEP, _MOST_GUESSES = 1.025, 1.25, 64
_BATCHING = 0.12, 0.25, 0.4, 0.6
_DELAYS = 0.0, 0.001, 0.002  # seconds that a local network and an HTTP server may add
# These are differences in chi-squared.
SIGNIFICANT = 16.0
PLAUSIBLE = 2.0
_SIMPLER_BY = 9.0  # Batching must explain this much more than time-sharing does.
_WELL_PREDICTED = 0.2  # the variance of the logarithm of work, given its prediction
_LEAST_PREDICTED = 30  # With this many predictions, requests that had none are left out.
_CAUTION = 4  # Real errors are not independent, so that many samples count as one.
_NEAR_WHOLE = 1.08  # A number of cores within this ratio of a whole number is rounded.
_VAGUE = 1.5
_SHORT_RUN, _LONG_RUNS = 12, 14  # the requests in a short run, and the number of long ones
_CONSISTENT = 2.0  # standard errors
_TINY = 1e-9


class Kind(StrEnum):
    """What a machine does when it is sent more requests than it can run at full speed."""

    UNKNOWN = "unknown"
    NO_SLOWDOWN = "no_slowdown"  # It waits on I/O, or has never been busy enough to show more.
    TIME_SHARES = "time_shares"
    BATCHES = "batches"
    QUEUES = "queues"


class Fit(NamedTuple):
    """The model that best explains a machine's samples."""

    kind: Kind = Kind.UNKNOWN
    speed: Speed = Speed()
    most_cores: float = math.inf  # the highest number of cores that is still plausible

    @property
    def vague(self) -> bool:
        """True if there is no slowdown, or the number of cores is known only roughly."""
        return self.most_cores == math.inf or self.most_cores > _VAGUE * self.speed.cores


class Evidence:
    """Scores guesses at a machine's speed against some of its requests.

    `which` are indexes into the timeline, in order of starting. `predicted` are those requests'
    predicted sizes, and `waited` says which of them waited in the scheduler's queue.
    """

    def __init__(
        self, timeline: Timeline, which: Indexes, predicted: Floats, waited: NDArray[np.bool_]
    ) -> None:
        known = predicted > 0
        if known.sum() >= max(_LEAST_PREDICTED, len(known) / 3):
            which, predicted, waited = which[known], predicted[known], waited[known]
            known = known[known]
        self._timeline, self._which = timeline, which
        self._others = others = timeline.others_at_start[which]
        blocks = np.arange(len(which)) * max(len(which) // _BLOCK, 1) // len(which)
        logs = np.log(np.where(known, predicted, 1))
        bends = np.maximum(logs - np.quantile(logs, [[0.25], [0.5], [0.75]]), 0)
        self._controls = _basis(np.vstack([np.eye(blocks[-1] + 1)[blocks].T, known, logs, bends]).T)
        # The instrument is the concurrency at the start, in bins that widen as it grows.
        _, bins = np.unique(np.floor(np.log(others + 1) / math.log(1.3)), return_inverse=True)
        self._instruments = _basis(self._without_controls(np.eye(bins.max() + 1)[bins].T).T)
        # A request that finds a machine idle is slower, which is no sign of spare cores.
        self._after_idle = _basis(self._without_controls(((others == 0) & ~waited)[None] * 1.0).T)

        most = int(others.max()) + 1
        steps = min(math.ceil(math.log(most, _FINE_STEP)), _MOST_GUESSES)
        self._cores: Floats = np.geomspace(1, most, steps + 1)
        self._if_shared = self._measure([Speed(each) for each in self._cores.tolist()])
        self._well_predicted = self._if_shared[1].min() < _WELL_PREDICTED

    @property
    def slows_consistently(self) -> bool:
        """True if times follow concurrency within most runs of requests.

        One abrupt change in a backend's speed raises both, but only in the run where it happens.
        """
        times = (self._timeline.ends - self._timeline.starts)[self._which]
        both = self._without_controls(np.log([np.maximum(times, _TINY), self._others + 1]))
        # Short runs give an early answer. Long ones are needed where sizes cannot be predicted.
        long_run = max(len(times) // _LONG_RUNS, _SHORT_RUN)
        short, long = _correlations(both, _SHORT_RUN), _correlations(both, long_run, detrend=True)
        if short.sum() > _CONSISTENT * math.sqrt((short**2).sum()):
            return True
        return bool((long > 0).sum() >= _LONG_RUNS - 2)

    def score(self, fit: Fit) -> float:
        """Return how badly a model explains the samples. Only differences mean anything."""
        if fit.kind is Kind.QUEUES:
            return float(self._scores(*self._if_queued(round(fit.speed.cores)))[0])
        return float(self._scores(*self._measure([fit.speed]))[0])

    @cached_property
    def best(self) -> Fit:
        """Return the simplest model that explains the samples about as well as any."""
        (dependence, variances), scores = self._if_shared, self._scores(*self._if_shared)
        best = int(scores.argmin())
        cores = float(self._cores[best])
        plausible = self._cores[scores <= scores[best] + PLAUSIBLE]
        least, most = float(plausible.min()), float(plausible.max())
        if most > _VAGUE**2 * least:
            # While a machine is always saturated, any lower number fits as well as the true one.
            # A limit at the midpoint then shows which half the true one is in.
            cores = math.sqrt(least * most)
        if min(least, cores / _NEAR_WHOLE) <= round(cores) <= max(most, cores * _NEAR_WHOLE):
            cores = round(cores)
        fit, left = Fit(Kind.TIME_SHARES, Speed(cores), max(most, cores)), dependence.min()

        coarse = _COARSE_STEP ** np.arange(math.log(cores, _COARSE_STEP) + 1)
        speeds = [Speed(each, batching) for each in coarse.tolist() for batching in _BATCHING]
        if_batched = self._measure(speeds)
        batched = self._scores(*if_batched)
        if batched.min() < scores[best] - _SIMPLER_BY and self._batches_despite_delay(speeds):
            speed = speeds[batched.argmin()]
            fit, left = Fit(Kind.BATCHES, speed, speed.cores), min(left, if_batched[0].min())
        if dependence[-1] - left < SIGNIFICANT:  # The last guess has a core for every request.
            return Fit(Kind.NO_SLOWDOWN)
        return self._queue_fit(cores, float(variances[best]), left) or fit

    def _batches_despite_delay(self, batching: list[Speed]) -> bool:
        """Return True if batching beats time-sharing even when each may add a fixed delay.

        A delay such as the network's does not grow with concurrency, so it resembles batching.
        """
        times = np.maximum((self._timeline.ends - self._timeline.starts)[self._which], _TINY)
        sharing = list({Speed(each.cores) for each in batching})
        work = self._timeline.work(sharing + batching, self._which)
        delays = np.minimum(np.array(_DELAYS)[:, None], times)
        with_delay = (work * (1 - delay / times) + delay for delay in delays)
        scores = np.min([self._scores(*self._statistics(each)) for each in with_delay], axis=0)
        return bool(scores[len(sharing) :].min() < scores[: len(sharing)].min() - PLAUSIBLE)

    def _queue_fit(
        self, cores: float, variance_if_shared: float, best_dependence: float
    ) -> Fit | None:
        """Return a fit if requests beyond some number of workers seem to wait inside."""
        near = range(max(math.floor(0.8 * cores), 1), math.ceil(1.25 * cores) + 1)
        measured = {workers: self._if_queued(workers) for workers in near}
        workers = min(near, key=lambda each: float(self._scores(*measured[each])[0]))
        dependence, variance = (float(each[0]) for each in measured[workers])
        if dependence > best_dependence + SIGNIFICANT:
            return None
        # Requests of one size finish in order even when they share time, so the order says nothing.
        same_size = variance_if_shared < min(0.25, variance / 2)
        clearly_better = dependence < best_dependence - SIGNIFICANT
        if (same_size and not clearly_better) or self._expected_overtakes(workers) < 8:
            return None
        return Fit(Kind.QUEUES, Speed(workers), workers)

    def _expected_overtakes(self, workers: int) -> float:
        """Return how many requests would end too early for a queue, if they really shared time."""
        return float((np.maximum(self._others + 1 - workers, 0) / (self._others + 1)).sum())

    def _if_queued(self, workers: int) -> tuple[Floats, Floats]:
        work = self._timeline.work_if_queued(workers, self._which)
        if (work <= 0).sum() > 1 + self._expected_overtakes(workers) / 20:
            return np.array([math.inf]), np.array([math.inf])
        return self._statistics(np.where(work > 0, work, np.median(work))[None])

    def _measure(self, speeds: list[Speed]) -> tuple[Floats, Floats]:
        return self._statistics(self._timeline.work(speeds, self._which))

    def _statistics(self, work: Floats) -> tuple[Floats, Floats]:
        """Return, for each row, chi-squared for its dependence on concurrency, and its variance."""
        residuals = self._without_controls(np.log(np.maximum(work, _TINY)))
        total, by_concurrency, by_idleness = (
            (part**2).sum(axis=1)
            for part in (residuals, residuals @ self._instruments, residuals @ self._after_idle)
        )
        freedom = max(len(self._which) - self._controls.shape[1] - self._instruments.shape[1], 1)
        # The floor keeps rounding from deciding anything when the sizes are known exactly.
        dependence = by_concurrency / ((total - by_concurrency) / freedom + 1e-3)
        return dependence, (total - by_idleness) / freedom + 1e-3

    def _scores(self, dependence: Floats, variances: Floats) -> Floats:
        if self._well_predicted:
            return np.asarray(np.log(variances) * len(self._which) / _CAUTION)
        return dependence

    def _without_controls(self, rows: Floats) -> Floats:
        return np.asarray(rows - rows @ self._controls @ self._controls.T)


def _correlations(pair: Floats, run: int, detrend: bool = False) -> Floats:
    """Return the correlation of two rows within each run of columns."""
    runs = pair[:, pair.shape[1] % run :].reshape(2, -1, run)
    trend = _basis(np.vander(np.arange(run, dtype=float), 1 + detrend))
    one, other = runs - runs @ trend @ trend.T
    scale = np.sqrt((one**2).sum(axis=1) * (other**2).sum(axis=1)) + _TINY
    return np.asarray((one * other).sum(axis=1) / scale)


def _basis(columns: Floats) -> Floats:
    """Return orthonormal columns that span the same space."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-6
    return np.asarray(columns @ vectors[:, kept] / np.sqrt(values[kept]))
