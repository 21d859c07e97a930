"""Predicts the effect of enforcing, from the real times and the shadows' of the same requests.

Each shadow finishes its requests in another order, and in a backlog it has yet to finish its slow
ones. So a request counts only once it and all earlier ones have ended everywhere.
"""

import math
from array import array
from collections import OrderedDict
from enum import IntEnum

import numpy as np

from nudge_scheduler.dispatch.record import RequestRecord, ResponseKind
from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.comparison import BATCHES, PairedTimes
from nudge_scheduler.learning.recent import KEPT
from nudge_scheduler.learning.target import MEAN, P50, P99, Target
from nudge_scheduler.telemetry.direct_shadow import LONGEST_WAIT
from nudge_scheduler.telemetry.effect.ratios import Effect, Ratio, t_quantile

LEAST_REQUESTS = 300
# The shadows' clients never give up, and their backends never fail. A request that ended in our
# queue may have been lost only because of it, so fewer of those may be left out.
_MOST_UNANSWERED, _MOST_NEVER_STARTED = 0.05, 0.002
_MOST_OPEN = 40_000
_HANDOFF = 0.002  # seconds; a grant from Redis takes a moment even when nothing is held
# These three give the model's own error, as half a 95% interval of the logarithm. Real times
# against a shadow's are off by the first, times the part of the time that is lost to others.
_OFF_WITH_CONTENTION = 0.3
_OFF_WITH_EFFECT = (
    0.6  # Two shadows share their errors, so it is the effect's size that is in doubt.
)
_LEAST_OFF = 0.035
_HALF_BELIEVED = 0.25  # At this `_mismatch`, half of the effect is put down to the model.


class Column(IntEnum):
    """The times that are kept for each request.

    REAL is NaN if it had no response, or infinity if the backend rejected it as too many.
    WAIT is infinity if it never started.
    """

    ARRIVAL = 0
    WAIT = 1
    REAL = 2
    WORK = 3
    FCFS = 4
    DIRECT = 5
    ENFORCED = 6


class EffectPredictor:
    """A `QueueObserver`. The shadows report to `note`, and `advance` counts what is complete."""

    def __init__(self) -> None:
        self._columns = 0  # that are in use, which is none while the shadows do not run
        self._open: OrderedDict[RequestRecord, list[float]] = OrderedDict()
        self._rows = array("d")
        self._new, self._effect = 0, list[Effect | None]()

    def start_again(self, shadows: bool, enforced_shadow: bool) -> None:
        """Drop the requests that the shadows may have lost. A new kind of row replaces the old."""
        self._open.clear()
        columns = shadows * (Column.ENFORCED + enforced_shadow)
        if columns != self._columns:
            self._columns, self._rows, self._effect = columns, array("d"), []

    def arrived(self, record: RequestRecord) -> None:
        if self._columns and record.live:
            self._open[record] = [0.0] * Column.FCFS + [-1.0] * (self._columns - Column.FCFS)

    def finished(self, record: RequestRecord) -> None:
        """Do nothing: `advance` reads the record's end."""

    def add_turned_away(self, count: int) -> None:
        """Count requests that were rejected before they joined the queue."""
        if self._columns and count > 0:
            row = array("d", [0.0, math.inf] + [math.nan] * (self._columns - Column.REAL))
            self._rows.extend(row * min(count, KEPT))
            self._new += count

    def note(self, column: Column, record: RequestRecord, seconds: float) -> None:
        if (row := self._open.get(record)) and column < self._columns:
            row[column] = max(seconds, 0)

    def advance(self, now: float) -> None:
        while self._open:
            record, row = next(iter(self._open.items()))
            # Only the shadow of enforcing can say what would have become of a rejected request.
            rejected = (
                record.response_kind is ResponseKind.OVERLOADED and len(row) > Column.ENFORCED
            )
            completed = record.representative if record.answered else rejected and record.outcome
            if completed and min(row) >= 0:
                real = math.inf if rejected else record.response
                row[: Column.FCFS] = record.arrived, record.wait, real, record.size
            elif (completed or not record.outcome) and not self._overdue(record, now):
                break
            elif not completed and (record.answered or (record.status and not record.outcome)):
                row = []  # It is a stream, or a response whose time says nothing of its size.
            else:  # It had no response, or a shadow has fallen too far behind.
                row[Column.REAL] = math.nan
                row[Column.WAIT] = math.inf if record.started is None else record.wait
            del self._open[record]
            self._rows.extend(row)
            self._new += 1
        if len(self._rows) > 1.25 * KEPT * self._columns:
            del self._rows[: -KEPT * self._columns]

    def latest(self) -> Floats:
        """Return a row for each `Column`, with the latest answered requests in order of arrival."""
        table = self._table()
        return np.asarray(table[np.isfinite(table[:, Column.REAL])].T)

    @property
    def too_many_unanswered(self) -> bool:
        """True if that is so of the latest requests, or of all that are kept."""
        table = self._table()
        missing, never_started = np.isnan(table[:, Column.REAL]), np.isinf(table[:, Column.WAIT])
        return bool(len(table)) and bool(
            max(missing.mean(), missing[-100:].mean()) > _MOST_UNANSWERED
            or never_started.mean() > _MOST_NEVER_STARTED
        )

    @property
    def effect(self) -> Effect | None:
        """The prediction, which is computed again once a fiftieth of the requests are new."""
        if not self._effect or self._new > len(self._rows) / (self._columns or 1) / 50:
            self._new, self._effect = 0, [self._predict()]
        return self._effect[0]

    def _overdue(self, record: RequestRecord, now: float) -> bool:
        longest = LONGEST_WAIT * (3 if record.outcome else 1)
        return now - record.arrived > longest or len(self._open) > _MOST_OPEN

    def _table(self) -> Floats:
        columns = self._columns or len(Column)
        return np.frombuffer(self._rows[-KEPT * columns :]).reshape(-1, columns)

    def _predict(self) -> Effect | None:
        answered, table = self.latest(), self._table()
        if answered.shape[1] < LEAST_REQUESTS or self.too_many_unanswered:
            return None
        times, simulated = (
            table[~np.isnan(table[:, Column.REAL])].T,
            self._columns > Column.ENFORCED,
        )
        direct = np.where(np.isinf(times[Column.REAL]), math.inf, times[Column.DIRECT])
        sides = np.array([times[Column.ENFORCED if simulated else Column.REAL], direct])
        # As in the experiment, no response counts as the slowest one.
        pair = PairedTimes.of(*np.minimum(sides, sides[np.isfinite(sides)].max()))
        slower = max(answered[Column.REAL].sum(), answered[Column.DIRECT].sum(), 1e-9)
        contention = max(1 - answered[Column.WORK].sum() / slower, 0)
        mismatch, ratios = _mismatch(answered), {}
        for name, target in ("mean", MEAN), ("p50", P50), ("p99", P99):
            effect, luck = math.log(pair.ratio(target)), _luck(pair, target)
            usual = _OFF_WITH_EFFECT * effect if simulated else _OFF_WITH_CONTENTION * contention
            believed = effect / (1 + (mismatch / _HALF_BELIEVED) ** 2)
            half_width = math.hypot(luck, usual, effect - believed, _LEAST_OFF)
            ratios[name] = Ratio.around(believed, half_width)
        return Effect(**ratios, requests=pair.count)


def measured_ratio(pair: PairedTimes, target: Target) -> Ratio:
    """Return the ratio of two sets of real times, in which the only error is chance."""
    return Ratio.around(math.log(pair.ratio(target)), _luck(pair, target))


def _luck(pair: PairedTimes, target: Target) -> float:
    """Return half the 95% interval of the ratio's logarithm."""
    return t_quantile(BATCHES - 1) * pair.standard_error(target) / pair.ratio(target)


def _mismatch(times: Floats) -> float:
    """Return how far the no-proxy shadow is from what really happened, as a logarithm.

    While nothing waits in the real queue, the real backend has done at least as much of the work as
    it would have with no proxy. So about as many requests should then be running in each.
    """
    arrivals = times[Column.ARRIVAL]
    all_started = np.maximum.accumulate(arrivals + times[Column.WAIT] - _HANDOFF)
    moments = arrivals[1:][all_started[:-1] <= arrivals[1:]]
    real, shadow = (
        (arrivals.searchsorted(moments) - np.sort(arrivals + each).searchsorted(moments) + 1).sum()
        for each in (times[Column.REAL], times[Column.DIRECT])
    )
    return abs(math.log(max(shadow, 1) / max(real, 1)))
