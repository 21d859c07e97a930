"""Keeps one machine's samples, and what they have shown about its capacity."""

import math
from array import array
from collections import deque
from collections.abc import Sequence
from enum import IntEnum
from statistics import median
from typing import Any

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.backend_model import BackendModel
from nudge_scheduler.learning.capacity.fit import (
    PLAUSIBLE,
    SIGNIFICANT,
    Evidence,
    Fit,
    Kind,
)
from nudge_scheduler.learning.capacity.pile_up import is_overloaded, limit_is_too_low, rough_fit
from nudge_scheduler.learning.capacity.timeline import Indexes, Timeline
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.policy.machine import Speed

WINDOW = 2000  # samples
_RECENT = 300  # the samples that are checked on their own, to notice a change
_NO_WAIT = 0.002  # seconds; Redis takes a moment to grant even a free slot
_LATEST = 9  # the samples that show an abrupt slowdown
_LEAST_SAMPLES = 20
_ALIKE = 0.2  # Predictions whose logarithms differ by less than this count as the same.
_REST = 5.0  # seconds
_LEAST_PILE = 12  # running requests, to suspect an overload
_ENOUGH_TO_RULE_OUT = 200  # samples, to conclude that a machine does not slow down
_LEAST_REJECTIONS = _PROOFS = 3
_QUICKEST_PROBE, _FIRST_PROBE, _SLOWEST_PROBE = 5, 400, 3200
_ARRIVED, _STARTED, _ENDED, _ESTIMATE, _SPREAD, _PREDICTED, _RESULT, _COLUMNS = range(8)


class Result(IntEnum):
    """What one request says about its machine."""

    SERVED = 0  # in full, so its time shows its size
    REJECTED = 1  # as overloaded
    OTHER = 2  # It took up room, but it failed or was cut short.


class CapacityLearner:
    """Learns how one machine slows down, and whether it rejects requests above some number.

    What it has learned stands until the samples contradict it, because a good limit hides the
    very slowdown that it was learned from.
    """

    def __init__(self) -> None:
        self.group = ""  # the DNS name under which the machine was discovered, if any
        self.fit = Fit()
        self.rejects_above = math.inf
        self.most_seen = 0  # requests at once
        self.count = 0
        self.last_end = -math.inf
        self.longest = 0.0  # the longest time that a recent request spent on the machine
        self.recent_others = np.empty(0, np.intp)  # the concurrency at each recent start
        self.probe_every = _FIRST_PROBE  # arrivals, between tries above `rejects_above`
        self._proofs = 0  # such tries that have been served in a row
        self._judged_until = -math.inf  # Tries that started by then have been counted.
        self._rows = array("d")  # in order of ending
        self._complete_from = -math.inf  # Requests that ended before this have been dropped.
        self._fitted_at = self._forgot_at = self._new_rejections = 0
        self._fitted_until = -math.inf  # the value of `last_end` at the latest fit
        self._rough_until = 0  # Until this `count`, the fit is a rough one from a pile-up.
        self._rough_since = 0.0
        self._latest_work: deque[float] = deque(maxlen=_LATEST)
        self._unusual_work = math.inf
        self._changed_at = -math.inf  # when the fitted speed last changed by much

    def model(self, generous: bool = False) -> BackendModel:
        """With `generous`, the machine is taken to have the most cores that are plausible."""
        kind, speed, most_cores = self.fit
        speed = speed._replace(cores=most_cores) if generous else speed
        workers = speed.cores if kind is Kind.QUEUES else math.inf
        return BackendModel(speed, workers, self.rejects_above)

    def due(self, running: int) -> bool:
        """True if there is enough that is new to make `update` worth its cost."""
        new = self.count - self._fitted_at
        # A fit to many samples blocks the event loop for milliseconds, which would show in p99 if
        # it came every second. Faults that need a quick response are not held back.
        few_samples = self.count - self._forgot_at < WINDOW
        rested = few_samples or self.last_end - self._fitted_until > _REST
        enough = (
            self._rough_until
            or self._piling_up(running)
            or (rested and new >= min((self._fitted_at - self._forgot_at) // 5, _RECENT // 2))
        )
        return bool(new and (enough or self._new_rejections or self.probe_every == _QUICKEST_PROBE))

    @property
    def slowed_abruptly(self) -> bool:
        """True if the latest requests have needed far more work than is usual."""
        known = len(self._latest_work) == _LATEST and not self.fit.vague
        return known and median(self._latest_work) > self._unusual_work

    @property
    def piled_up(self) -> bool:
        """True for a while after requests were found to be piling up on the machine."""
        return self._rough_until > 0

    def forget_speed(self) -> None:
        self.fit, self._unusual_work, self._fitted_at = Fit(), math.inf, self.count
        self._complete_from, self._forgot_at = self.last_end, self.count
        self._rough_until = 0
        del self._rows[:]

    def add(
        self,
        arrived: float,
        started: float,
        ended: float,
        prediction: Prediction,
        work: float,
        result: Result,
    ) -> None:
        """Add a request that has ended. `work` is as measured under the speed then in force."""
        # Requests from before a change of limit end in order of size, which looks like a slowdown.
        if result is Result.SERVED and started > self._changed_at:
            self._latest_work.append(work)
        self._rows.extend(
            (arrived, started, ended, *prediction.estimate, prediction.steady_size, result)
        )
        self.count += 1
        self.last_end = max(self.last_end, ended)
        self._new_rejections += result is Result.REJECTED
        if len(self._rows) > 1.25 * WINDOW * _COLUMNS:
            self._keep(WINDOW)

    def update(self, running_since: Sequence[float], timing_out: bool) -> bool:
        """Fit again, and return True if earlier measurements of work no longer hold."""
        fitted_at = self._fitted_at
        self._fitted_at, self._fitted_until, self._new_rejections = self.count, self.last_end, 0
        rows, timeline, complete = self._read(running_since)
        if not len(complete):
            return False
        others, results = timeline.others_at_start[complete], rows[complete, _RESULT]
        self.recent_others = others[-_RECENT:]
        self.longest = float((rows[:, _ENDED] - rows[:, _STARTED]).max())
        self.most_seen = int(others.max()) + 1
        self._judge_probes(rows[complete][others >= self.rejects_above])
        self._find_rejection_limit(others[-_RECENT:], results[-_RECENT:])
        served = complete[results == Result.SERVED]
        if len(served) < _LEAST_SAMPLES:
            return False
        before, waited = self.fit, rows[:, _STARTED] > rows[:, _ARRIVED] + _NO_WAIT

        def evidence(which: Indexes) -> Evidence:
            return Evidence(timeline, which, rows[which, _PREDICTED], waited[which])

        if self._rough_until and (best := evidence(served).best).kind is Kind.QUEUES:
            self.fit, self._rough_until = best, 0  # A queue shows in the order of ending, even now.
        elif self._rough_until and limit_is_too_low(timeline, self._rough_since, self.last_end):
            self.forget_speed()
            return True
        elif self._rough_until:
            self._refine_rough_fit(rows, timeline, served)
        elif self._piling_up(len(running_since)) and is_overloaded(timeline, served, timing_out):
            self._rough_since = max(self.last_end, *running_since)
            self._rough_until = self.count + len(running_since) + _RECENT // 2
            # Nothing has started under the limit yet, so `predictable` makes no difference.
            self.fit = rough_fit(timeline, served, self._rough_since, predictable=True)
        elif len(served) > 2 * _RECENT and self._has_changed(evidence(served[-_RECENT:])):
            self._keep(_RECENT)  # The older samples would only mislead.
        else:
            self._fit_to(evidence(served))
        if self.fit.kind is Kind.UNKNOWN and len(served) >= _ENOUGH_TO_RULE_OUT:
            self.fit = Fit(Kind.NO_SLOWDOWN)
        usual, high = np.quantile(timeline.work([self.fit.speed], served), [0.5, 0.9])
        self._unusual_work = max(3 * float(usual), float(high))
        rates = before.speed.rate(self.most_seen), self.fit.speed.rate(self.most_seen)
        if changed := max(rates) > 1.35 * min(rates):
            self._latest_work.clear()
            self._changed_at = self.last_end
        # The requests of a pile-up end with work that was partly measured at the old speed.
        return changed or (self.piled_up and fitted_at < self._rough_until)

    def history(self, running_since: Sequence[float], generous: bool = False) -> Floats:
        """Return rows as `History` has them, with the work measured again under the present fit."""
        if not self._rows:
            return np.empty((0, 4))
        rows, timeline, complete = self._read(running_since)
        served = complete[rows[complete, _RESULT] == Result.SERVED]
        speed = self.model(generous).speed
        work = timeline.work([speed], served)[0]
        if self.fit.kind is Kind.QUEUES:
            queued = timeline.work_if_queued(round(speed.cores), served)
            work = np.where(queued > 0, queued, work)
        return np.column_stack([rows[served, _ARRIVED], work, rows[served, _ESTIMATE:_PREDICTED]])

    def describe(self) -> str:
        """Say in one sentence what has been learned."""
        kind, (cores, batching), _ = self.fit
        if self.rejects_above < math.inf:
            return f"It rejects requests beyond {self.rejects_above:.0f} at once."
        if kind is Kind.TIME_SHARES:
            shown = round(cores, 1 if cores < 10 else 0)
            return f"It shares about {shown:g} core{'s' * (shown != 1)} among its requests."
        if kind is Kind.QUEUES:
            return f"It works on {cores:.0f} at a time, and queues the other requests itself."
        if kind is Kind.BATCHES:
            return (
                f"It batches requests: {8 * cores:.0f} at once give about {8**batching:.1f} times "
                f"the throughput of {cores:.0f}."
            )
        if kind is Kind.NO_SLOWDOWN:
            return f"It has not slowed with up to {self.most_seen} at once, so it is not limited."
        return "Its capacity is not known yet, so it is not limited."

    def dump(self) -> dict[str, Any]:
        kept = "fit", "rejects_above", "most_seen", "longest", "group"
        return {name: getattr(self, name) for name in kept}

    def restore(self, dumped: dict[str, Any]) -> None:
        kind, speed, most_cores = dumped["fit"]
        self.fit = Fit(Kind(kind), Speed(*speed), most_cores)
        self.rejects_above, self.most_seen = dumped["rejects_above"], dumped["most_seen"]
        self.longest, self.group = dumped["longest"], dumped.get("group", "")

    def _piling_up(self, running: int) -> bool:
        return self.fit.vague and running >= max(_LEAST_PILE, len(self._rows) / _COLUMNS / 8)

    def _refine_rough_fit(self, rows: Floats, timeline: Timeline, served: Indexes) -> None:
        """Fit again after a pile-up, until the precise fit has enough samples to take over.

        It needs many more of them if sizes cannot be predicted.
        """
        steps = np.diff(np.log(np.fmax(rows[served[-_RECENT:], _PREDICTED], 1e-6)))
        predictable = (np.abs(steps) > _ALIKE).mean() > 0.1
        if self.count < self._rough_until + (0 if predictable else WINDOW // 2):
            self.fit = rough_fit(timeline, served, self._rough_since, predictable)
        else:
            self._rough_until = 0
            # The samples from the pile-up would mislead the precise fit, so they are dropped.
            since_limit = int((rows[:, _STARTED] > self._rough_since).sum())
            self._keep(min(_RECENT // 2 if predictable else since_limit, len(rows) - 1))

    def _has_changed(self, recent: Evidence) -> bool:
        """If the recent samples plainly call for another model, adopt it and return True."""
        best = recent.best
        better = recent.score(self.fit) - recent.score(best) >= 2 * SIGNIFICANT
        if changed := better and self._believable(recent):
            self.fit = best
        return changed

    def _fit_to(self, evidence: Evidence) -> None:
        """Adopt the best model if it is better by enough, which depends on how much it changes."""
        best, fit = evidence.best, self.fit
        if best.kind is Kind.NO_SLOWDOWN or fit.kind is Kind.QUEUES:
            margin = SIGNIFICANT
        elif (
            best.kind is fit.kind
            and best.speed != fit.speed
            and not (fit.vague and best.most_cores < fit.most_cores)
        ):
            margin = PLAUSIBLE
        else:
            margin = -math.inf
        if evidence.score(fit) - evidence.score(best) >= margin and self._believable(evidence):
            self.fit = best

    def _believable(self, evidence: Evidence) -> bool:
        """A model that brings a first limit, or a much lower one, needs consistent evidence."""
        much_lower = evidence.best.speed.cores < self.fit.speed.cores / 1.5
        roughly_known = self.fit.kind is Kind.TIME_SHARES and self.fit.vague
        return not much_lower or roughly_known or evidence.slows_consistently

    def _judge_probes(self, probes: Floats) -> None:
        """Raise the limit once several requests above it were served, and try less often if not."""
        for started, result in probes[:, [_STARTED, _RESULT]].tolist():
            if started > self._judged_until and result != Result.OTHER:
                self._judged_until = started
                served = result == Result.SERVED
                self._proofs = self._proofs + 1 if served else 0
                slower = min(max(2 * self.probe_every, _FIRST_PROBE), _SLOWEST_PROBE)
                self.probe_every = _QUICKEST_PROBE if served else slower
        if self._proofs >= _PROOFS:
            self.rejects_above, self._proofs = self.rejects_above + 1, 0

    def _find_rejection_limit(self, others: Indexes, results: Floats) -> None:
        """Look for a concurrency from which most requests are rejected, and below which few are.

        Rejections that do not depend on concurrency, such as a client's quota, set no limit.
        """
        rejected, served = results == Result.REJECTED, results == Result.SERVED
        size = int(others.max()) + 1
        rejected_from = np.bincount(others[rejected], minlength=size)[::-1].cumsum()[::-1]
        served_from = np.bincount(others[served], minlength=size)[::-1].cumsum()[::-1]
        limit = (
            size - 1 - int((rejected_from - served_from)[::-1].argmax())
        )  # the highest of equals
        rejected_below, served_below = (
            rejected.sum() - rejected_from[limit],
            served.sum() - served_from[limit],
        )
        if (
            0 < limit < self.rejects_above
            and rejected_from[limit] >= max(_LEAST_REJECTIONS, 2 * served_from[limit])
            and rejected_below <= served_below / 10
        ):
            self.rejects_above, self.probe_every = limit, _FIRST_PROBE
            self._proofs, self._judged_until = 0, self.last_end

    def _read(self, running_since: Sequence[float]) -> tuple[Floats, Timeline, Indexes]:
        """Return the rows, their timeline, and the indexes of those it covers, by start."""
        rows = np.array(self._rows).reshape(-1, _COLUMNS)
        starts = np.append(rows[:, _STARTED], running_since)
        timeline = Timeline(starts, np.append(rows[:, _ENDED], [math.inf] * len(running_since)))
        order = rows[:, _STARTED].argsort(kind="stable")
        return rows, timeline, order[rows[order, _STARTED] >= self._complete_from]

    def _keep(self, count: int) -> None:
        self._complete_from = self._rows[-(count + 1) * _COLUMNS + _ENDED]
        del self._rows[: -count * _COLUMNS]
