"""`--mode compare`: turns enforcement on and off in blocks, and counts what clients then get.

Blocks come in pairs, one of each arm in a random order, so that a drift in the traffic favours
neither. A request counts for the block in which it arrived. On Redis only the leader runs this, and
the arm reaches the other replicas as part of the policy.
"""

import math
import random
import time
from collections import deque
from dataclasses import dataclass, field

from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.telemetry.effect.expected import ExpectedTimes
from nudge_scheduler.telemetry.effect.ratios import NEGLIGIBLE, Measured
from nudge_scheduler.telemetry.effect.tally import LEAST_PAIRS, Tally, Times

# A backlog spills into the next block, so shorter ones would understate any difference.
BLOCK_REQUESTS, _BLOCK_SECONDS = 500, 10.0  # A block lasts until it has had both.
_SETTLES_IN = 120.0  # seconds. A request that has had no response by then counts as unanswered.


@dataclass(eq=False)
class _Pair:
    """Two blocks, and their requests that have not ended."""

    began: float
    observes: list[bool]  # for the blocks that are left, the present one first
    arms: tuple[Times, Times] = field(default_factory=lambda: (Times(), Times()))
    open: dict[RequestRecord, Times] = field(default_factory=dict)
    ended: float = math.inf

    @property
    def block(self) -> Times:
        return self.arms[self.observes[0]]


class Experiment:
    """A `QueueObserver`. Call `advance` often while it should run, and otherwise `stop`."""

    def __init__(self, coin: random.Random | None = None) -> None:
        self.setup = ""  # the settings in force. A result measured under others is hidden.
        self._result: Measured | None = None
        self.revision = 0  # counts the changes to what `dump` returns
        self._coin = coin or random.Random()
        self._tally = Tally()
        self._pair: _Pair | None = None
        self._unsettled: deque[_Pair] = deque()  # The last is `_pair`.
        self._block_began = self._now = 0.0
        self._expected = ExpectedTimes()

    @property
    def measured(self) -> Measured | None:
        return self._result if self._tally.setup == self.setup else None

    def arrived(self, record: RequestRecord) -> None:
        if pair := self._pair:
            expected = self._expected.arrived(record)
            if record.live:
                block = pair.open[record] = pair.block
                block.arrivals += 1
                block.expected += expected

    def finished(self, record: RequestRecord) -> None:
        for pair in self._unsettled:
            # Once it has joined the queue, only a stop or a fault in Redis makes it UNAVAILABLE.
            if (block := pair.open.pop(record, None)) and record.outcome is not Outcome.UNAVAILABLE:
                left = record.disconnected_after
                block.add(record.response if left is None else left, record.answered)
                self._expected.finished(record)

    def add_turned_away(self, count: int) -> None:
        """Count requests that were rejected before they joined the queue."""
        if self._pair:
            self._pair.block.unanswered += count

    def advance(self, now: float, capacity: float) -> bool:
        """Begin the next block if it is due. Return True if the present one only observes."""
        if self._tally.setup != self.setup:
            self.stop()
        if not self._tally.running:
            self._tally = Tally(running=True, setup=self.setup)
            self._changed()
        self._now, pair = now, self._pair
        long_enough = now - self._block_began >= _BLOCK_SECONDS
        if pair and long_enough and pair.block.arrivals >= BLOCK_REQUESTS:
            del pair.observes[0]
            self._block_began = now
            if not pair.observes:
                pair.ended, pair = now, None
        if not pair:
            self._expected.fix(capacity)
            pair = self._pair = _Pair(now, self._coin.sample([False, True], 2))
            self._unsettled.append(pair)
            self._block_began = now
        self._settle(now)
        return pair.observes[0]

    def interrupt(self) -> None:
        """Drop the pairs that are under way, because this replica no longer sees every request."""
        self._pair = None
        self._unsettled.clear()

    def stop(self) -> None:
        """End the experiment. Its result is kept until `advance` begins another."""
        self.interrupt()
        if self._tally.running:
            self._tally.running = False
            self.revision += 1

    @property
    def seconds_needed(self) -> float | None:
        """About how much longer it must run to settle the mean, or None if it cannot say."""
        tally, measured = self._tally, self.measured
        if not tally.running:
            return None
        if measured:
            if measured.mean.finding(measured.margin) != "unknown":
                return 0.0
            ratio, half_width = (
                measured.mean.ratio,
                math.log(measured.mean.high / measured.mean.ratio),
            )
            # It is settled once the interval leaves out 1, or fits within what is negligible.
            # An early ratio may be near 1 by chance, which must not make the forecast leap.
            effect = max(abs(math.log(ratio)), half_width / 2, math.log(NEGLIGIBLE))
            enough = effect / measured.margin / 1.2
            return tally.seconds * max((half_width / enough) ** 2 - 1, 1 / tally.pairs)
        arrivals = sum(times.arrivals for pair in self._unsettled for times in pair.arms)
        so_far = self._now - self._unsettled[0].began if self._unsettled else 0.0
        if not (tally.pairs or arrivals >= BLOCK_REQUESTS / 25):
            return None
        each = (
            tally.seconds / tally.pairs if tally.pairs else 2 * BLOCK_REQUESTS * so_far / arrivals
        )
        each = max(each, 2 * _BLOCK_SECONDS)
        return max((LEAST_PAIRS - tally.pairs) * each - so_far, _BLOCK_SECONDS)

    def dump(self) -> bytes:
        return self._tally.model_dump_json().encode()

    def restore(self, dumped: bytes) -> None:
        """Go on from a stored tally. A damaged one raises ValueError, and changes nothing."""
        tally = Tally.model_validate_json(dumped)
        if tally != self._tally:
            self._tally, self._result = tally, tally.result()

    def _settle(self, now: float) -> None:
        oldest = self._unsettled[0]
        if oldest is not self._pair and (not oldest.open or now - oldest.ended > _SETTLES_IN):
            for record, block in oldest.open.items():
                if record.response_kind is None:  # Otherwise it is a stream.
                    block.add(record.disconnected_after or now - record.arrived, False)
            self._tally.add(*oldest.arms, oldest.ended - oldest.began, time.time())
            self._unsettled.popleft()
            self._changed()

    def _changed(self) -> None:
        self._result, self.revision = self._tally.result(), self.revision + 1
