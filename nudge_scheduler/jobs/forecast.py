"""Estimates a queued job's position and its start time.

A survey is a snapshot of the oldest queue entries, which are then sorted in the order in which they
would start if nothing else arrived. The position of a job further back is interpolated from its
arrival number.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean
from time import monotonic, time
from typing import NamedTuple, Protocol

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.policy.shares import WEIGHTS, Share

SURVEYED = 1000
_SHARE_OF_TIME, _MOST_CREDIT = 0.02, 0.05


class Waiter(NamedTuple):
    """One queue entry in a survey. The first three fields are its sort key."""

    demoted: bool
    rank: float
    number: int  # Entries are numbered in order of arrival.
    share: Share
    size: float  # NaN if unknown
    job_id: str | None


class Survey(NamedTuple):
    """A snapshot of the queue: its oldest entries, in order of arrival, and its depth."""

    oldest: list[Waiter]
    depth: int
    newest: int  # the number of the latest arrival


class Surveyor(Protocol):
    """Reads the queue for a forecast. `arrivals` returns the arrival numbers of jobs."""

    async def survey(self) -> Survey: ...
    async def arrivals(self, job_ids: Sequence[str]) -> list[int | None]: ...


class Outlook(NamedTuple):
    """How many requests are ahead of a job, and its expected start in Unix seconds, if known."""

    position: int | None = None
    expected_start: float | None = None


class Forecast:
    """Estimates outlooks from a cached survey.

    Surveys are paid for from a credit of seconds that accrues at `_SHARE_OF_TIME`, so their cost
    stays bounded however many clients poll.
    """

    def __init__(self, surveyor: Surveyor, dispatcher: Dispatcher) -> None:
        self._surveyor, self._dispatcher = surveyor, dispatcher
        self._survey = Survey([], 0, 0)
        # This maps a job id to the number of requests ahead of it and their total size.
        self._ahead: dict[str | None, tuple[int, float]] = {}
        # These are the total and the mean size of the surveyed entries.
        self._work = self._size = 0.0
        self._credit, self._credited_at = _MOST_CREDIT, monotonic()
        self._surveying, self._surveyed_at = asyncio.Lock(), -math.inf

    async def of(self, job_ids: Sequence[str], just_queued: bool = False) -> list[Outlook]:
        """Return the outlook of each of these queued jobs."""
        # Submissions may use only half of the credit, so that a burst leaves some for polls.
        least_credit = _MOST_CREDIT / 2 if just_queued else 0
        if self._credit_at(monotonic()) > least_credit:
            await self._refresh(least_credit)
        ahead = {each: self._ahead[each] for each in job_ids if each in self._ahead}
        if further := [each for each in job_ids if each not in ahead]:
            unknown = [None] * len(further)
            numbers = unknown if just_queued else await self._surveyor.arrivals(further)
            ahead |= zip(further, map(self._beyond_the_survey, numbers), strict=True)
        return [self._outlook(*ahead[each]) for each in job_ids]

    def _credit_at(self, now: float) -> float:
        return min(self._credit + (now - self._credited_at) * _SHARE_OF_TIME, _MOST_CREDIT)

    async def _refresh(self, least_credit: float) -> None:
        asked = monotonic()
        async with self._surveying:
            now = monotonic()
            self._credit, self._credited_at = self._credit_at(now), now
            if self._credit > least_credit and self._surveyed_at < asked:
                try:
                    self._take(await self._surveyor.survey())
                finally:
                    self._surveyed_at = monotonic()
                    self._credit -= min(self._surveyed_at - now, _MOST_CREDIT)

    def _take(self, survey: Survey) -> None:
        usual = self._dispatcher.policy.parameters.mean_size or math.nan

        def size(waiter: Waiter) -> float:
            return usual if math.isnan(waiter.size) else waiter.size

        order = sorted(survey.oldest)
        if len({waiter.share for waiter in order}) > 1:
            costs = {w.number: 1.0 if math.isnan(cost := size(w)) else cost for w in order}
            order = _fair_order(order, costs, lambda share: (share, share.weight))
            order = _fair_order(order, costs, lambda s: (s.priority, WEIGHTS[s.priority]))
        self._survey, self._ahead, self._work = survey, {}, 0.0
        for position, waiter in enumerate(order):
            self._ahead[waiter.job_id] = position, self._work
            self._work += size(waiter)
        self._size = self._work / len(order) if order else usual

    def _beyond_the_survey(self, number: int | None) -> tuple[int, float]:
        oldest, depth, newest = self._survey
        if number is None or number > newest:
            earlier = depth + number - newest - 1 if number else math.inf
            position = int(max(min(earlier, self._dispatcher.allocator.depth - 1), 0))
        # The job has left the queue and is about to start.
        elif not oldest or number <= (last := oldest[-1].number):
            position = 0
        else:
            beyond = math.ceil((depth - len(oldest)) * (number - last) / (newest - last))
            position = len(oldest) - 1 + beyond
        return position, position and position * self._size

    def _outlook(self, position: int, work: float) -> Outlook:
        dispatcher, pool = self._dispatcher, self._dispatcher.pool
        slots = pool.slots + pool.slots_elsewhere
        if dispatcher.busy >= pool.slots:
            work += self._size / 2  # This allows for the wait until a running request ends.
        known = slots and not (pool.paused or dispatcher.circuit_open or math.isnan(work))
        return Outlook(position, time() + work / slots if known else None)


def _fair_order(
    waiters: Iterable[Waiter],
    costs: dict[int, float],
    flow_of: Callable[[Share], tuple[Hashable, float]],
) -> list[Waiter]:
    """Interleave the flows by weighted fair queuing.

    A survey does not record how much service each flow has had, so all flows start level.
    """
    served, keyed, usual = defaultdict[Hashable, float](float), [], fmean(costs.values())
    for waiter in waiters:
        flow, weight = flow_of(waiter.share)
        keyed.append(((usual + served[flow]) / weight, waiter.number, waiter))
        served[flow] += costs[waiter.number]
    return [waiter for _, _, waiter in sorted(keyed)]
