"""Replays requests through the server's own queue, with a fixed limit and a fixed policy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN, BackendModel, SimulatedBackend
from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.queue import ANY, RESERVED
from nudge_scheduler.policy.ranks import Policy, slots_for_large
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo


@dataclass(slots=True, eq=False)
class SimulatedRequest:
    """One request in a replay. The fields from `large` on are filled in as it goes."""

    number: int
    arrived: float
    size: float
    estimate: Estimate
    share: float = 1.0  # the part of its size that is on the backend's cores
    large: bool = False  # as the reserve counts it
    served: bool = False


class Replay:
    """A queue and its backend, on a clock that the caller advances.

    `finished` receives each request and the time that it ended. A request leaves the queue once it
    has waited for `client_timeout`.
    """

    def __init__(
        self,
        slots: int,
        policy: Policy,
        finished: Callable[[SimulatedRequest, float], None],
        client_timeout: float = math.inf,
        backend: BackendModel = NO_SLOWDOWN,
    ) -> None:
        self._slots, self._policy = slots, policy
        self._finished, self._client_timeout = finished, client_timeout
        self._backend = SimulatedBackend[SimulatedRequest](backend)
        self._queue: FairQueue[SimulatedRequest] = FairQueue(lambda _: FlowInfo(EVERYONE, 0.0))
        self._large_slots = slots_for_large(slots, policy.parameters)
        self._large_running, self._retry_at = 0, math.inf

    def arrive(self, request: SimulatedRequest) -> None:
        """Add a request. Call `advance` with the time of its arrival first."""
        placement = self._policy.place(request.estimate, self._policy.deadline_for("")[0])
        request.large = placement.reserve_delay > 0
        self._queue.push(request, placement, request.arrived)
        self._fill(request.arrived)

    def advance(self, until: float) -> None:
        """Play every end, and every client's departure, up to a time."""
        waiting, backend = self._queue.entries, self._backend
        while True:
            now = min(self._retry_at, backend.next_event)
            oldest = next(iter(waiting)) if waiting else None
            if oldest and (left_at := oldest.arrived + self._client_timeout) < min(now, until):
                self._queue.remove(oldest)
                self._finished(oldest, left_at)
                self._fill(left_at)
            elif now > until or now == math.inf:
                return
            else:
                if backend.next_event == now and (request := backend.step()):
                    self._large_running -= request.large
                    self._finished(request, now)
                self._fill(now)

    def _fill(self, now: float) -> None:
        queue, backend, self._retry_at = self._queue, self._backend, math.inf
        while queue.entries and backend.count < self._slots:
            slot = RESERVED if self._large_running >= self._large_slots else ANY
            if not (popped := queue.pop(now, slot)):
                self._retry_at = queue.deferred_until
                return
            request = popped[0]
            request.served = backend.count < backend.model.rejects_above
            if request.served:
                self._large_running += request.large
                backend.start(now, request.size, request, request.share)
            else:
                self._finished(request, now)


def replay(rows: Floats, slots: int, policy: Policy, responses: Floats) -> Iterator[None]:
    """Fill in the response times for rows of `History`, which must be in order of arrival.

    This yields after each row, so that a server can go on with its work meanwhile.
    """
    ends = [0.0] * len(rows)
    queue = Replay(slots, policy, lambda each, end: ends.__setitem__(each.number, end))
    for number, (now, size, estimate, spread) in enumerate(rows.tolist()):
        queue.advance(now)
        queue.arrive(SimulatedRequest(number, now, size, Estimate(estimate, spread)))
        yield
    queue.advance(math.inf)
    responses[:] = np.array(ends) - rows[:, 0]
