"""The server's own line in front of imagined slots, with the time passed in."""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.policy.classes import Estimate, OrderingKeys
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.queue import RankedQueue
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share, cost_of


class _Job(NamedTuple):
    number: int
    size: float
    large: bool
    leaves_at: float
    flow_info: FlowInfo | None


class Replay:
    def __init__(
        self,
        slots: int,
        policy: Policy,
        finished: Callable[[int, float, bool], None],
        patience: float = math.inf,
        fair: bool = False,
    ) -> None:
        """`finished` hears a job's number, when it ended, and whether it had run.

        A job leaves the line once it has waited for `patience`.
        """
        self.policy = policy
        self._slots, self._finished, self._patience = slots, finished, patience
        self._fair = (
            FairQueue[_Job](RankedQueue(), lambda job: cast(FlowInfo, job.flow_info))
            if fair
            else None
        )
        self._queue = RankedQueue[_Job]() if self._fair is None else self._fair
        self._running: list[tuple[float, _Job]] = []  # a heap, by when each ends
        self._large = 0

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
        """After an `advance` to the same time."""
        placement = self.policy.place(estimate, self.policy.deadline_for(route)[0])
        flow_info = (
            None
            if self._fair is None
            else FlowInfo(share, cost_of(estimate, self.policy.parameters))
        )
        job = _Job(number, size, placement.hold > 0, now + self._patience, flow_info)
        self._queue.push(job, placement, now, ordering_keys)
        self._fill(now)

    def advance(self, until: float) -> None:
        running, queue = self._running, self._queue
        while running:
            now = running[0][0]
            if len(running) < self._slots and queue:
                now = min(now, queue.deferred_until)
            if (
                self._patience < math.inf
                and queue
                and (oldest := next(iter(queue))).leaves_at < min(now, until)
            ):
                queue.remove(oldest)
                self._finished(oldest.number, oldest.leaves_at, False)
                continue
            if now > until:
                return
            if now == running[0][0]:
                _, job = heapq.heappop(running)
                self._large -= job.large
                if self._fair is not None:
                    self._fair.settle(job, job.size)
                self._finished(job.number, now, True)
            self._fill(now)

    def _fill(self, now: float) -> None:
        slots, queue = self._slots, self._queue
        while queue and len(self._running) < slots:
            if not (
                popped := queue.pop(now, self._large >= slots - self.policy.parameters.reserve)
            ):
                return
            job = popped[0]
            self._large += job.large
            heapq.heappush(self._running, (now + job.size, job))


def replay(rows: Floats, slots: int, policy: Policy, responses: Floats) -> Iterator[None]:
    """Fills in the response times for a history's rows, which are in order of arrival.

    It yields after each, so that a server can go on with its work meanwhile.
    """
    ends = np.empty(len(rows))
    queue = Replay(slots, policy, lambda number, end, ran: ends.put(number, end))
    for number, (now, size, estimate, spread) in enumerate(rows.tolist()):
        queue.advance(now)
        queue.arrive(now, number, size, Estimate(estimate, spread))
        yield
    queue.advance(math.inf)
    responses[:] = ends - rows[:, 0]
