"""A simulated backend, for replays, for the no-proxy shadow, and for `nudge simulate --cores`."""

import heapq
import math
from collections import deque
from typing import Generic, NamedTuple, TypeVar

from nudge_scheduler.policy.machine import Speed

T = TypeVar("T")


class BackendModel(NamedTuple):
    """How a backend behaves when it is sent many requests at once. By default it never slows."""

    speed: Speed = Speed()
    workers: float = math.inf  # Further requests wait inside it, in order of arrival.
    rejects_above: float = math.inf


class SimulatedBackend(Generic[T]):
    """Runs requests as its model says, on a clock that the caller advances."""

    def __init__(self, model: BackendModel) -> None:
        self.model = model
        self.count = 0  # of requests that are running or waiting inside it
        self.next_end = math.inf  # the time at which `finish` must be called
        # `_clock` counts the work that each running request has received, and the heap holds the
        # reading at which each of them ends.
        self._running: list[tuple[float, int, T]] = []
        self._waiting: deque[tuple[float, T]] = deque()
        self._clock = self._read_at = 0.0
        self._rate, self._started = 1.0, 0

    def start(self, now: float, work: float, request: T) -> None:
        self.count += 1
        self._waiting.append((work, request))
        self._clock += (now - self._read_at) * self._rate
        self._update(now)

    def change(self, now: float, model: BackendModel) -> None:
        now = max(now, self._read_at)
        self._clock += (now - self._read_at) * self._rate
        self.model = model
        self._update(now)

    def finish(self) -> T:
        """End the request that is due at `next_end`, and return it."""
        self.count -= 1
        self._clock, _, request = heapq.heappop(self._running)
        self._update(self.next_end)
        return request

    def _update(self, now: float) -> None:
        running = self._running
        if not running:
            self._clock = now  # This keeps the times exact where nothing slows down.
        while self._waiting and len(running) < self.model.workers:
            work, request = self._waiting.popleft()
            self._started += 1
            heapq.heappush(running, (self._clock + work, self._started, request))
        self._read_at, self._rate = now, self.model.speed.rate(len(running))
        self.next_end = now + (running[0][0] - self._clock) / self._rate if running else math.inf
