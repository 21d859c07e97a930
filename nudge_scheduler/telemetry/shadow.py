"""The FCFS shadow computes what each request's response time would have been under FCFS.

Arrivals are replayed in order, with their measured slot times, on the same number of slots. The
shadow lags the real queue, because a slot time is known only afterwards. A running request seldom
blocks it, since its time so far is a lower bound that is usually enough to continue.

The shadow also serves requests that the real queue did not, if their clients would have waited.
Under `--affinity`, it pays for the changes of key that its own order causes. Under `--slots auto`,
its slots are the cores, so a request holds one only while it computes.
"""

import heapq
import math
import random
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from nudge_scheduler.dispatch.record import OK, RESPONDED, Outcome, RequestRecord
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.ranks import LearnedDeadline
from nudge_scheduler.telemetry.shadow_keys import QueueKeys

_MIN_TO_COMPACT = 4096
_ENOUGH_ERRORS = 32
# Requests with these outcomes might have succeeded in a different order.
_COULD_SUCCEED = frozenset(
    {OK, Outcome.CANCELLED, Outcome.EXPIRED, Outcome.LATE, Outcome.QUEUE_TIMEOUT}
)
_WITHDRAWN = frozenset({Outcome.CANCELLED, Outcome.EXPIRED})


class Assumptions(NamedTuple):
    """What the shadow assumes where the real queue gave it no measurement."""

    size: float = 0.0  # of a request that never ran, and had no estimate
    client_timeouts: Mapping[str, LearnedDeadline] = {}  # by route
    queue_timeout: float = math.inf
    batches: bool = False  # The backend batches, so a request's work alone is not its time there.
    affinity: Affinity = Affinity()
    backends: int = 1

    def client_timeout(self, record: RequestRecord) -> float:
        """Return how long a client that was not seen to disconnect is assumed to wait."""
        learned = self.client_timeouts.get(record.prediction.route)
        return learned.seconds if learned else math.inf


class Shadow:
    """Replays the real queue's requests through a simulated FCFS queue."""

    def __init__(
        self,
        slots: int,
        report: Callable[[RequestRecord, float], None],
        verdict: Callable[[RequestRecord, bool], None] = lambda record, on_time: None,
    ) -> None:
        """`report` receives the FCFS response time of each request that got a response.

        `verdict` is told, for every request, whether it would have been on time.
        """
        self.assumed = Assumptions()
        self._report, self._verdict = report, verdict
        self._slots = self._latest_slots = slots
        self._resizes: deque[tuple[float, int]] = deque()
        self._clock = -math.inf
        self._pending: deque[RequestRecord] = deque()
        self._compact_at = _MIN_TO_COMPACT
        self._ends: list[float] = []  # a heap, of the busy slots whose end is known
        self._open: dict[RequestRecord, float] = {}  # the other busy slots, and when each was taken
        # Recent ratios of size to estimate give realistic sizes to requests that never ran.
        self._errors: deque[float] = deque(maxlen=512)
        self._random = random.Random(0)
        self._keys = QueueKeys()

    def __len__(self) -> int:
        return len(self._pending) + len(self._open)

    def arrived(self, record: RequestRecord) -> None:
        self._pending.append(record)

    def resized(self, slots: int, now: float) -> None:
        if slots != self._latest_slots:
            self._latest_slots = slots
            self._resizes.append((now, slots))

    def finished(self, record: RequestRecord) -> None:
        """Do nothing: the shadow already has the record, and reads its end in `advance`."""

    def advance(self, now: float, most: int = sys.maxsize) -> bool:
        """Replay as far as is certain. Return True if it stopped only after `most` requests."""
        for record in [record for record in self._open if record.outcome]:
            self._settle(record, self._open.pop(record))
        # No slot in `_open` comes free before this.
        horizon = min([now, *(self._earliest_end(record, now) for record in self._open)])
        while self._pending:
            if (most := most - 1) < 0:
                return True
            record = self._pending[0]
            if record.started is None and not record.outcome:
                break
            if record.started is None and record.outcome not in _COULD_SUCCEED:
                self._verdict(record, False)
            elif (start := self._next_start(record.arrived, horizon)) is None:
                break
            elif record.outcome:
                self._settle(record, start)
            elif start - record.arrived > min(
                self.assumed.client_timeout(record), self.assumed.queue_timeout
            ):
                break  # whether it takes a slot here depends on how it ends
            else:
                self._open[record] = start
                if record.affinity_key:
                    self._key_is_cold(record)
                horizon = min(horizon, self._earliest_end(record, now))
            self._pending.popleft()
        if len(self._pending) > self._compact_at:
            # Behind one very long request, only those that gave up waiting can pile up.
            waiting, self._pending = self._pending, deque()
            for record in waiting:
                if record.started is None and record.outcome:
                    self._verdict(record, False)
                else:
                    self._pending.append(record)
            self._compact_at = 2 * len(self._pending) + _MIN_TO_COMPACT
        return False

    def _earliest_end(self, record: RequestRecord, now: float) -> float:
        """Return a lower bound on when a running request leaves its slot in the shadow."""
        affinity, so_far = self.assumed.affinity, record.service_until(now)
        if affinity.is_cold(record.recency):
            so_far = max(so_far - affinity.cost - affinity.cost_range, 0)
        return self._open[record] + so_far * record.computing

    def _key_is_cold(self, record: RequestRecord) -> bool:
        """Put a request on one of the shadow's backends, and say whether its key is cold there."""
        self._keys.resize(self.assumed.backends, self._slots)
        return self.assumed.affinity.is_cold(self._keys.start(record))

    def _next_start(self, arrived: float, horizon: float) -> float | None:
        """Return when a slot is next free, or None if that depends on events after `horizon`."""
        if arrived > self._clock:
            self._clock = arrived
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

    def _settle(self, record: RequestRecord, start: float) -> None:
        """Simulate an ended request that reaches a slot at `start`, and report its result."""
        assumed, wait = self.assumed, start - record.arrived
        size = record.service if assumed.batches else record.size
        may_leave = record.outcome is not OK or record.disconnected_after or assumed.client_timeouts
        client_limit = self._time_until_client_leaves(record) if may_leave else math.inf
        if math.isnan(expected := record.prediction.estimate.size):
            expected = assumed.size
        if record.started is None:
            errors = self._errors
            size = expected * (self._random.choice(errors) if len(errors) >= _ENOUGH_ERRORS else 1)
        elif expected and not record.recency and record.representative:
            self._errors.append(size / expected)
        timed_out = record.live and wait > assumed.queue_timeout and wait > record.wait
        runs = wait <= client_limit and not timed_out
        if record.affinity_key:
            if runs:
                cold = self._key_is_cold(record)
                size = assumed.affinity.size_elsewhere(size, expected, record.recency, cold)
            self._keys.end(record, start + size * runs)
        if runs:
            heapq.heappush(self._ends, start + size * record.computing)
        response = wait + size
        if record.outcome in RESPONDED:
            self._report(record, response)
        in_time = runs and response <= client_limit and response <= record.deadline
        self._verdict(record, in_time and record.outcome in _COULD_SUCCEED)

    def _time_until_client_leaves(self, record: RequestRecord) -> float:
        if record.disconnected_after is not None:
            return record.disconnected_after
        if record.outcome in _WITHDRAWN:
            return record.wait if record.started is None else record.response
        if not (record.live and self.assumed.client_timeouts):
            return math.inf
        return max(self.assumed.client_timeout(record), record.response)
