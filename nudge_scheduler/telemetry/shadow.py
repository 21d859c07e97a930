"""The FCFS shadow: what each request's response time would have been under FCFS.

Arrivals are replayed in order, with their measured slot times, on the same number of slots. It
runs behind the real line, since a slot time is known only afterwards. A request still in service
does not hold it up: its time so far is a lower bound, which is usually enough to go on with.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable

from nudge_scheduler.dispatch.visit import ANSWERED, Visit

_LEAST_WORTH_TIDYING = 4096


class Shadow:
    def __init__(self, slots: int, report: Callable[[Visit, float], None]) -> None:
        self._report = report
        self._slots = self._latest_slots = slots
        self._resizes: deque[tuple[float, int]] = deque()
        self._clock = -math.inf
        self._pending: deque[Visit] = deque()
        self._tidy_at = _LEAST_WORTH_TIDYING
        self._ends: list[float] = []  # a heap, of the busy slots whose end is known
        self._open: dict[Visit, float] = {}  # the other busy slots, and when each was taken

    def __len__(self) -> int:
        return len(self._pending) + len(self._open)

    def arrived(self, visit: Visit) -> None:
        self._pending.append(visit)

    def resized(self, slots: int, now: float) -> None:
        if slots != self._latest_slots:
            self._latest_slots = slots
            self._resizes.append((now, slots))

    def advance(self, now: float) -> None:
        """Replay as far as is certain."""
        for visit in [visit for visit in self._open if visit.outcome]:
            self._settle(visit, self._open.pop(visit))
        # No slot in `_open` comes free before this.
        horizon = min(
            (start + v.service_until(now) for v, start in self._open.items()), default=now
        )
        while self._pending:
            visit = self._pending[0]
            if visit.started is None:
                if not visit.outcome:
                    break
            elif (start := self._next_start(visit.arrived, min(horizon, now))) is None:
                break
            elif visit.outcome:
                self._settle(visit, start)
            else:
                self._open[visit] = start
                horizon = min(horizon, start + visit.service_until(now))
            self._pending.popleft()
        if len(self._pending) > self._tidy_at:
            # Behind one very long request, only those that gave up waiting can pile up.
            self._pending = deque(
                v for v in self._pending if v.started is not None or not v.outcome
            )
            self._tidy_at = 2 * len(self._pending) + _LEAST_WORTH_TIDYING

    def _next_start(self, arrived: float, horizon: float) -> float | None:
        """When a slot is next free, unless that depends on what happens after `horizon`."""
        self._clock = max(self._clock, arrived)
        ends, resizes = self._ends, self._resizes
        while True:
            while ends and ends[0] <= self._clock:
                heapq.heappop(ends)
            while resizes and resizes[0][0] <= self._clock:
                self._slots = resizes.popleft()[1]
            if len(ends) + len(self._open) < self._slots:
                return self._clock
            change = min(ends[0] if ends else math.inf, resizes[0][0] if resizes else math.inf)
            if change > horizon:
                return None
            self._clock = change

    def _settle(self, visit: Visit, start: float) -> None:
        end = start + visit.service
        heapq.heappush(self._ends, end)
        if visit.outcome in ANSWERED:
            self._report(visit, end - visit.arrived)
