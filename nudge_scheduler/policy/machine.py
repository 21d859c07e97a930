"""The rule by which `--slots auto` limits the computing on a machine, and not its requests.

A *machine* is whatever shares one set of cores: a backend, or all the workers of `--app`. A request
*weighs* its route's share, which is the part of its time that it spends on those cores.
`replicas/lua/machines.lua` has the same rule for Redis.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

LARGER = 4  # A running request is larger than a waiting one if it computes this many times as long.
NEVER_HELD = 0.15  # Holding a request that weighs less than this would free no core worth having.
_MARGIN = 1e-6  # keeps rounding from admitting a request when the limit is exactly reached
ROUNDS = 3  # of the iteration in `Speed.slowdown`, which is then within a few percent


class Speed(NamedTuple):
    """How a machine's computing slows down as its requests compete for `cores`.

    Beyond those, throughput still grows as the number of requests to the power of `batching`.
    """

    cores: float = math.inf
    batching: float = 0.0

    def slowdown(
        self, running: Iterable[tuple[Any, Any]], maximum: Callable[[Any, Any], Any] = max
    ) -> Any:
        """Return how many times as long computing takes. `running` has pairs of share and count.

        This is approximate mean value analysis: a request that begins to compute finds each of the
        others computing for the part of its time that it does so at this slowdown. With numpy's
        `maximum`, the numbers may be arrays.
        """
        running, slowdown = list(running), 1.0
        for _ in range(ROUNDS):
            computing, squares = 1e-9, 0.0
            for share, count in running:
                part = share * slowdown * rate(share, slowdown)
                computing, squares = computing + count * part, squares + count * part * part
            others = computing - squares / computing
            slowdown = maximum((1 + others) / self.cores, 1.0) ** (1 - self.batching)
        return slowdown


def rate(share: Any, slowdown: Any) -> Any:
    """Return the seconds of its work that a request gets done in one second."""
    return 1 / (1 - share + share * slowdown)


@lru_cache(maxsize=4096)
def _slowdown(speed: Speed, running: tuple[tuple[float, int], ...]) -> float:
    return float(speed.slowdown(running))


class MachineLimit(NamedTuple):
    """What one machine may run at once, as the governor has decided."""

    ceiling: int  # requests of any weight
    weight: float = math.inf  # The front of the queue starts while the running ones weigh less.
    slack: float = 0.0  # is added to `weight` for each client that waits behind the front
    passing: bool = False  # whether small requests may run beside larger ones
    jobs: float = math.inf  # A job starts only while fewer requests than this are running.
    probe: int = 0  # Each time that this changes, one request may exceed the ceiling.
    slots: int = 0  # about how many typical requests all that comes to, for display
    speed: Speed = Speed()
    shares: Mapping[str, float] = {}  # by route
    other_share: float = 0.0  # of a route that is not known yet


class SlotPlan(NamedTuple):
    """The limits of all the machines."""

    limits: Mapping[str, MachineLimit]  # by machine; one that is missing has no learned limit
    for_others: MachineLimit | None = None  # for a backend that is about to be discovered
    shares: Mapping[str, float] = {}  # each route's highest share on a machine that slows down
    other_share: float = 1.0  # of the other routes; with no slowdown, all time counts as computing
    passing: bool = False  # on any machine
    slowdown: float = 1.0  # Deadlines allow for a request to take this many times its work.
    changes: int = 0  # Work that was measured before this last changed may be far off.
    observing: bool = False  # Nothing is held under --max-slots.

    def share_of(self, route: str) -> float:
        return self.shares.get(route, self.other_share)


# A request's route and estimated computing time, then the machine's clock and the time as it began.
_Running = tuple[str, float, float, float]


class Machine:
    """The requests that are running on one machine, and the work that each has received.

    `clock` advances at the rate at which computing gets done. So two readings give the average
    slowdown between them, however much the concurrency changed.
    """

    def __init__(self, name: str, limit: MachineLimit) -> None:
        self.name, self.limit = name, limit
        self.running: dict[Hashable, _Running] = {}
        self._counts: dict[float, int] = {}  # of the running requests, by share
        self._clock = self._read_at = 0.0
        self._weight = _MARGIN
        self._probed = 0

    def set_limit(self, limit: MachineLimit, now: float) -> None:
        self.clock(now)  # The work so far was done at the earlier speed.
        self.limit, self._counts, self._weight = limit, {}, _MARGIN
        for route, *_ in self.running.values():
            self._count(route, 1)

    def clock(self, now: float) -> float:
        elapsed, self._read_at, speed = now - self._read_at, now, self.limit.speed
        if elapsed and len(self.running) > speed.cores:
            elapsed /= _slowdown(speed, tuple(self._counts.items()))
        self._clock += elapsed
        return self._clock

    def add(self, request: Hashable, route: str, size: float, now: float) -> None:
        if len(self.running) >= self.limit.ceiling:
            self._probed = self.limit.probe
        self.running[request] = route, size, self.clock(now), now
        self._count(route, 1)

    def remove(self, request: Hashable, now: float) -> float:
        """Return the request's work, which is the time that it would have taken alone."""
        clock, (route, _, clock_at_start, started) = self.clock(now), self.running.pop(request)
        share = self._count(route, -1)
        elapsed, computed = now - started, clock - clock_at_start
        return elapsed * float(rate(share, elapsed / computed)) if computed else 0.0

    def admits(self, waiting: int, sharers: int = 1) -> bool:
        """Return True if the front of the queue may start, with so many clients behind it."""
        limit, count = self.limit, len(self.running) * sharers
        if count >= limit.ceiling + (limit.probe not in (0, self._probed)):
            return False
        return self._weight * sharers < limit.weight + limit.slack * waiting

    def admits_job(self) -> bool:
        return len(self.running) < self.limit.jobs

    def admits_beside(self, size: float, waiting: int, now: float) -> bool:
        """Return True if a request that computes for `size` may start although the front may not.

        Each larger request gives up its own room, and makes as much again, which has nearly the
        effect of preempting it. A request also counts as larger once it has computed for that long,
        so a wrong estimate delays the others only briefly. A size of 0 is never held.
        """
        limit = self.limit
        if len(self.running) >= limit.ceiling or not (limit.passing or size == 0):
            return False
        if size == 0:
            return True
        least, larger, clock = LARGER * size, 0.0, self.clock(now)
        for route, estimated, clock_at_start, _ in self.running.values():
            share = self._share(route)
            if max(estimated, (clock - clock_at_start) * share) >= least:
                larger += share
        return self._weight - 2 * larger < limit.weight + limit.slack * waiting

    def _share(self, route: str) -> float:
        return self.limit.shares.get(route, self.limit.other_share)

    def _count(self, route: str, change: int) -> float:
        """Count a request in or out, and return its share."""
        share = self._share(route)
        self._counts[share] = self._counts.get(share, 0) + change
        self._weight += share * change
        return share
