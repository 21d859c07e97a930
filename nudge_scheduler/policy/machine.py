"""The slot rule of `--slots auto`, under which small requests may run beside large ones.

A *machine* is whatever shares one set of cores: a backend, or all the workers of `--app`. On a
machine that time-shares, starting a small request beside a large one has nearly the effect of
preempting the large one. `replicas/lua/machines.lua` has the same rule for Redis.
"""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

LARGER = 4  # A running request is larger than a waiting one if it is this many times its size.


class Speed(NamedTuple):
    """How a machine slows down with the number of requests that it runs at once.

    Up to `cores` requests run at full speed. Beyond that, throughput grows as that number to the
    power of `batching`, which is 0 for a machine that only shares its time.
    """

    cores: float = math.inf
    batching: float = 0.0

    def rate(self, running: int) -> float:
        """Return the seconds of work that each of so many requests gets done in one second."""
        return 1.0 if running <= self.cores else (self.cores / running) ** (1 - self.batching)


class MachineLimit(NamedTuple):
    """What one machine may run at once."""

    slots: int  # The front of the queue starts only while fewer than this are running.
    ceiling: int  # Requests that run beside larger ones may bring the number up to this.
    speed: Speed = Speed()

    @property
    def fcfs_slots(self) -> int:
        """The best limit for a FCFS queue, which the shadow uses."""
        cores, batching = self.speed
        return self.slots if batching or cores > self.slots else round(cores)


class SlotPlan(NamedTuple):
    """The limits that the controller has chosen, and which requests may exceed their `slots`."""

    limits: Mapping[str, MachineLimit]  # by machine; one that is missing has no learned limit
    passing: bool = False  # whether small requests may run beside larger ones
    # Of every `probe_every` arrivals, `probe_run` may start up to the ceiling whatever their size.
    # That shows whether a machine has gained capacity.
    probe_run: int = 0
    probe_every: int = 1
    for_others: MachineLimit | None = None  # for a backend that is about to be discovered
    slowdown: float = 1.0  # Deadlines allow for a request to take this many times its work.

    def pass_size(self, size: float, number: int) -> float | None:
        """Return the size with which an arrival may run beside others, or None if it may not."""
        if number % self.probe_every < self.probe_run:
            return 0.0
        return size if self.passing else None


class Machine:
    """The requests that are running on one machine, and the work that each has received.

    `clock` advances at the rate at which each request's work gets done. So a request's work is the
    difference between two readings, however much the concurrency changed in between.
    """

    def __init__(self, name: str, limit: MachineLimit) -> None:
        self.name, self.limit = name, limit
        self.running: dict[Hashable, tuple[float, float]] = {}  # the size, and the clock at start
        self._clock = self._read_at = 0.0

    def clock(self, now: float) -> float:
        self._clock += (now - self._read_at) * self.limit.speed.rate(len(self.running))
        self._read_at = now
        return self._clock

    def add(self, request: Hashable, estimated_size: float, now: float) -> None:
        self.running[request] = estimated_size, self.clock(now)

    def remove(self, request: Hashable, now: float) -> float:
        """Return the work that the request has received."""
        return self.clock(now) - self.running.pop(request)[1]

    def admits_beside(self, size: float, now: float) -> bool:
        """Return True if a request of this size may start although the `slots` are taken.

        Each larger request that is running makes room for one more, and gives up its own slot. A
        request also counts as larger once it has received that much work, so a wrong estimate
        delays the others only briefly.
        """
        if len(self.running) >= self.limit.ceiling:
            return False
        least, larger = LARGER * size, 0
        started_before = self.clock(now) - least
        for estimated_size, started in self.running.values():
            larger += estimated_size >= least or started <= started_before
        return len(self.running) - larger < self.limit.slots + larger
