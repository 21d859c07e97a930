"""Adds up the blocks of an experiment, and turns them into ratios with intervals.

Requests that are close in time are slow together, so the unit of evidence is a pair of blocks, and
the intervals come from leaving out one group of pairs at a time (the jackknife).

Most of the noise is luck in the arrivals. So each request also has an *expected* time, which does
not depend on its arm. The true ratio of those is 1, and whatever part of the result goes with their
actual ratio is taken out (a control variate).
"""

import math
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.checked import Amount, Count
from nudge_scheduler.telemetry.effect.ratios import FIGURES, Measured, Ratio, Unanswered, t_quantile

LEAST_PAIRS = 6
SLOWEST = (
    0.999  # The percentile of both arms' times that an unanswered request counts as, at least.
)
_GROUPS = 40  # Later pairs are added to these in turn, so that the tally does not grow.
_SHORTEST, _STEP, _BUCKETS = 1e-5, math.log(1.05), 500  # of the histogram, which covers four days
_LEAST_HALF_WIDTH = 0.01  # Percentiles are no more exact than this, and arms share a machine.


class Times(BaseModel):
    """The requests of one block, or of several in the same arm."""

    buckets: dict[Annotated[int, Field(ge=0, lt=_BUCKETS)], Count] = {}
    total: Amount = 0.0  # of the answered requests' times
    unanswered: Count = 0
    in_vain: Amount = 0.0  # the time for which those waited
    arrivals: Count = 0
    expected: Amount = 0.0  # in all, for the `arrivals`

    def add(self, seconds: float, answered: bool) -> None:
        if answered:
            bucket = _bucket(seconds)
            self.buckets[bucket] = self.buckets.get(bucket, 0) + 1
            self.total += seconds
        else:
            self.unanswered += 1
            self.in_vain += seconds

    def merge(self, other: "Times") -> None:
        for bucket, count in other.buckets.items():
            self.buckets[bucket] = self.buckets.get(bucket, 0) + count
        self.total += other.total
        self.unanswered += other.unanswered
        self.in_vain += other.in_vain
        self.arrivals += other.arrivals
        self.expected += other.expected

    def as_row(self) -> Floats:
        """Return the histogram, followed by the five sums."""
        row = np.zeros(_BUCKETS + 5)
        row[list(self.buckets)] = list(self.buckets.values())
        row[_BUCKETS:] = self.total, self.unanswered, self.in_vain, self.arrivals, self.expected
        return row


class Tally(BaseModel):
    """All that an experiment has counted. This is also its stored form."""

    format: int = 1
    running: bool = False
    setup: str = ""  # what was measured; see `Experiment.setup`
    pairs: Count = 0
    seconds: Amount = 0.0  # that those pairs lasted
    until: Amount = 0.0  # in Unix time
    groups: list[tuple[Times, Times]] = []  # under enforce, and under observe

    def add(self, enforced: Times, observed: Times, seconds: float, unix_time: float) -> None:
        if len(self.groups) < _GROUPS:
            self.groups.append((Times(), Times()))
        group = self.groups[self.pairs % _GROUPS]
        group[0].merge(enforced)
        group[1].merge(observed)
        self.pairs, self.seconds, self.until = self.pairs + 1, self.seconds + seconds, unix_time

    def result(self) -> Measured | None:
        if len(self.groups) < LEAST_PAIRS:
            return None
        rows = np.array([[times.as_row() for times in group] for group in self.groups])
        whole = rows.sum(axis=0)
        figures = np.log(_figures(np.concatenate([whole[None], whole - rows])) + 1e-9)
        *logs, luck = figures[:, :, 0] - figures[:, :, 1]
        lost = whole[:, _BUCKETS + 1]
        counts = whole[:, :_BUCKETS].sum(axis=1) + lost
        enforce, observe = (lost / np.maximum(counts, 1)).tolist()
        if not whole[:, :_BUCKETS].any():
            return None
        return Measured(
            **{name: _adjusted(each, luck) for name, each in zip(FIGURES, logs, strict=True)},
            requests=int(counts.sum()),
            unanswered=Unanswered(enforce=enforce, observe=observe),
            until=self.until,
        )


def _bucket(seconds: float) -> int:
    return min(int(math.log(max(seconds / _SHORTEST, 1)) / _STEP), _BUCKETS - 1)


def _percentile(counts: Floats, share: float) -> Floats:
    # Each bucket counts for the part of it that lies under the rank, and an empty one in full.
    ranks = share * counts.sum(axis=-1, keepdims=True) - (counts.cumsum(axis=-1) - counts)
    parts = (ranks / np.maximum(counts, 1e-9)).clip(0, 1)
    return np.asarray(_SHORTEST * np.exp(_STEP * parts.sum(axis=-1)))


def _figures(rows: Floats) -> Floats:
    """Return the `FIGURES` and the mean expected time, for pairs of rows from `Times.as_row`.

    An arm's unanswered requests count as being among the slowest. As many as the other arm has too
    are left out, or a broken route would decide both arms' figures, and hide any difference.
    """
    counts = rows[..., :_BUCKETS].copy()
    total, lost, in_vain, arrivals, expected = np.moveaxis(rows[..., _BUCKETS:], -1, 0)
    slowest = float(_percentile(counts[0].sum(axis=0), SLOWEST))
    penalty = max(slowest, in_vain[0].sum() / max(lost[0].sum(), 1))
    ended = np.maximum(counts.sum(axis=-1) + lost, 1)
    excess = lost - ended * (lost / ended).min(axis=-1, keepdims=True)
    counts[..., _bucket(penalty)] += excess
    mean = (total + penalty * excess) / np.maximum(counts.sum(axis=-1), 1)
    percentiles = _percentile(counts, 0.5), _percentile(counts, 0.99)
    return np.array([mean, *percentiles, expected / np.maximum(arrivals, 1)])


def _adjusted(logs: Floats, luck: Floats) -> Ratio:
    """Each has the logarithm of a ratio over all the groups, and then without each of them."""
    groups = len(logs) - 1
    ours, theirs = (
        (each[1:] - each[1:].mean()) * math.sqrt((groups - 1) / groups) for each in (logs, luck)
    )
    spread = float(theirs @ theirs) + 1e-12
    slope = min(max(float(ours @ theirs) / spread, 0), 2)
    left = float(((ours - slope * theirs) ** 2).sum()) * (groups - 1) / (groups - 2)
    variance = left * (1 + luck[0] ** 2 / spread / (groups - 1))  # The slope is uncertain too.
    half_width = t_quantile(groups - 2) * math.sqrt(variance)
    return Ratio.around(logs[0] - slope * luck[0], math.hypot(half_width, _LEAST_HALF_WIDTH))
