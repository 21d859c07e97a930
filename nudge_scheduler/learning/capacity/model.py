"""How a machine behaves: what the fit finds, and what the shadow and the simulator run."""

import heapq
import math
from collections import deque
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from nudge_scheduler.policy.machine import NEVER_HELD, Speed

T = TypeVar("T")


class BackendModel(NamedTuple):
    """How a backend behaves when it is sent many requests at once. By default it never slows."""

    speed: Speed = Speed()
    workers: float = math.inf  # Further requests wait inside it, in order of arrival.
    rejects_above: float = math.inf
    shares: Mapping[str, float] = {}  # by route: the part of a request's time that is on the cores

    @property
    def capacity(self) -> float:
        """The computing that it can do at full speed, in cores or workers."""
        return min(self.speed.cores, self.workers)

    @property
    def queues(self) -> bool:
        return self.workers < math.inf

    def describe(self) -> str:
        cores, batching = self.speed
        if self.queues:
            return (
                f"It works on {self.workers:.0f} at a time, and queues the other requests itself."
            )
        if batching:
            return (
                f"It batches requests: {8 * cores:.0f} at once give about {8**batching:.1f} times "
                f"the throughput of {cores:.0f}."
            )
        if cores == math.inf:
            return "It has not been seen to slow down."
        # The cores and the shares trade off against each other, so neither is known exactly.
        shown = round(cores * 2) / 2 if cores < 4 else round(cores)
        waiting = sum(share < NEVER_HELD for share in self.shares.values())
        return f"It shares about {shown:g} core{'s' * (shown != 1)} among its requests." + (
            f" {waiting} of its {len(self.shares)} usual routes hardly compute." * bool(waiting)
        )


NO_SLOWDOWN = BackendModel()


class SimulatedBackend(Generic[T]):
    """Runs requests as its model says, on a clock that the caller advances.

    A request computes for its share of its work, on cores that it shares equally with the others
    that are computing. Then it waits for the rest, which nothing slows.
    """

    def __init__(self, model: BackendModel) -> None:
        self.model = model
        self.count = 0  # of requests that are running or waiting inside it
        self.next_event = math.inf  # the time at which `step` must be called
        # `_clock` counts the computing that each request has received, and the first heap holds the
        # reading at which each of them stops. The second holds the times at which waits end.
        self._computing: list[tuple[float, int, float, T]] = []
        self._waiting: list[tuple[float, int, T]] = []
        self._queued: deque[tuple[float, float, T]] = deque()
        self._clock = self._read_at = 0.0
        self._rate, self._started = 1.0, 0

    def start(self, now: float, work: float, request: T, share: float = 1.0) -> None:
        self.count += 1
        self._queued.append((work * share, work * (1 - share), request))
        self._update(now)

    def change(self, now: float, model: BackendModel) -> None:
        self.model = model
        self._update(max(now, self._read_at))

    def step(self) -> T | None:
        """Play what is due at `next_event`. Return the request that then ends, if one does."""
        now, request = self.next_event, None
        if self._waiting and self._waiting[0][0] <= now:
            request = heapq.heappop(self._waiting)[2]
        else:
            self._clock, number, wait, computed = heapq.heappop(self._computing)
            self._read_at = now
            if wait:
                heapq.heappush(self._waiting, (now + wait, number, computed))
            else:
                request = computed
        self.count -= request is not None
        self._update(now)
        return request

    def _update(self, now: float) -> None:
        computing, waiting = self._computing, self._waiting
        # Starting again from the real time keeps the times exact where nothing slows down.
        self._clock = self._clock + (now - self._read_at) * self._rate if computing else now
        while self._queued and len(computing) + len(waiting) < self.model.workers:
            work, wait, request = self._queued.popleft()
            self._started += 1
            heapq.heappush(computing, (self._clock + work, self._started, wait, request))
        cores, batching = self.model.speed
        self._read_at, self._rate = now, min(cores / (len(computing) or 1), 1) ** (1 - batching)
        computed = (
            now + max(computing[0][0] - self._clock, 0) / self._rate if computing else math.inf
        )
        self.next_event = min(computed, waiting[0][0]) if waiting else computed
