"""Replays requests through the server's own queue, in front of simulated slots."""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.policy.classes import Estimate, OrderingKeys
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.ranks import Policy, slots_for_large
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share, cost_of


class _Request(NamedTuple):
    number: int
    size: float
    large: bool  # as the reserve counts it
    leaves_at: float
    estimate: Estimate
    share: Share


class Replay:
    """A queue and its slots, on a clock that the caller advances.

    `finished` receives a request's number, the time that it ended, and whether it had run. A
    request leaves the queue once it has waited for `client_timeout`.
    """

    def __init__(
        self,
        slots: int,
        policy: Policy,
        finished: Callable[[int, float, bool], None],
        client_timeout: float = math.inf,
        fair: bool = False,
    ) -> None:
        self.policy = policy
        self._slots, self._finished, self._client_timeout = slots, finished, client_timeout
        self._queue: FairQueue[_Request] = FairQueue(self._flow_info_of)
        if fair:
            self._queue.start_sharing()
        self._running: list[tuple[float, _Request]] = []  # a heap, by when each ends
        self._large_running = 0

    def arrive(
        self,
        now: float,
        number: int,
        size: float,
        estimate: Estimate,
        ordering_keys: OrderingKeys = (),
        share: Share = EVERYONE,
        route: str = "",
    ) -> None:
        """Add a request. Call `advance` with the same time first."""
        placement = self.policy.place(estimate, self.policy.deadline_for(route)[0])
        large, leaves_at = placement.reserve_delay > 0, now + self._client_timeout
        request = _Request(number, size, large, leaves_at, estimate, share)
        self._queue.push(request, placement, now, ordering_keys)
        self._fill(now)

    def advance(self, until: float) -> None:
        running, queue, waiting = self._running, self._queue, self._queue.entries
        while running:
            now = running[0][0]
            if len(running) < self._slots and waiting:
                now = min(now, queue.deferred_until)
            if waiting and (oldest := next(iter(waiting))).leaves_at < min(now, until):
                queue.remove(oldest)
                self._finished(oldest.number, oldest.leaves_at, False)
                self._fill(oldest.leaves_at)
                continue
            if now > until:
                return
            if now == running[0][0]:
                _, request = heapq.heappop(running)
                self._large_running -= request.large
                queue.settle(request, request.size)
                self._finished(request.number, now, True)
            self._fill(now)

    def _flow_info_of(self, request: _Request) -> FlowInfo:
        return FlowInfo(request.share, cost_of(request.estimate, self.policy.parameters))

    def _fill(self, now: float) -> None:
        while self._queue.entries and len(self._running) < self._slots:
            reserved = self._large_running >= slots_for_large(self._slots, self.policy.parameters)
            if not (popped := self._queue.pop(now, reserved)):
                return
            request = popped[0]
            self._large_running += request.large
            heapq.heappush(self._running, (now + request.size, request))


def replay(rows: Floats, slots: int, policy: Policy, responses: Floats) -> Iterator[None]:
    """Fill in the response times for rows of `History`, which must be in order of arrival.

    This yields after each row, so that a server can go on with its work meanwhile.
    """
    ends = np.empty(len(rows))
    queue = Replay(slots, policy, lambda number, end, ran: ends.put(number, end))
    for number, (now, size, estimate, spread) in enumerate(rows.tolist()):
        queue.advance(now)
        queue.arrive(now, number, size, Estimate(estimate, spread))
        yield
    queue.advance(math.inf)
    responses[:] = ends - rows[:, 0]
