"""Ordinary services, drawn at random from a seed: they compute, wait, lock, stall and change."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nudge_scheduler.clock import Clock
from nudge_scheduler.control.simulated import ModelService, Respond
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import Speed

KINDS = "shares", "shares", "shares", "shares", "queues", "batches", "rejects", "idles"
EVENTS = "nothing", "cycle", "stalls", "slow upstream", "scales up", "cold cache", "new route"
_STALL, _STALLS_EVERY = 3.0, 40.0
_COLD_FOR = 15.0


class Route(NamedTuple):
    """One kind of request. Its times are means, in seconds."""

    name: str
    rate: float  # requests a second
    computes: float
    waits: float = 0.0  # for another service
    locks: float = 0.0  # holds one of the database's connections
    spread: float = 0.3  # of the logarithm of its size
    predictable: bool = False  # Its query says roughly how large it is.
    hit_rate: float = 0.0  # of a cache in front of its work

    @property
    def hardly_computes(self) -> bool:
        return self.computes < (self.waits + self.locks) / 20


class Call(NamedTuple):
    """One request."""

    route: Route
    query: str
    size: float  # times the route's means
    luck: float  # It hits the cache if this is under the hit rate.


class Service(NamedTuple):
    """A backend and its traffic, with one event that begins at `event_at`."""

    seed: int
    kind: str
    cores: int
    connections: int
    routes: list[Route]
    event: str
    event_at: float
    clients: int  # If not 0, this many each wait for a response before they ask again.
    seconds: float = 150.0  # of traffic

    def __str__(self) -> str:
        clients = f", {self.clients} clients" * bool(self.clients)
        names = " ".join(route.name for route in self.routes)
        return f"{self.kind}, {self.cores} cores{clients}, {self.event}: {names}"

    def rate(self, route: Route, now: float) -> float:
        after = now > self.event_at
        if self.event == "cycle":  # a day, in a minute
            return route.rate * (0.8 + 0.45 * math.sin(now * math.tau / 60))
        if self.event == "scales up" and now > self.event_at + 3 and not route.hardly_computes:
            return 2 * route.rate
        return route.rate * (after or self.event != "new route" or route is not self.routes[-1])

    def call(self, rng: random.Random, now: float) -> Call:
        [route] = rng.choices(self.routes, [self.rate(each, now) for each in self.routes])
        size = rng.lognormvariate(-(route.spread**2) / 2, route.spread)
        rows = math.ceil(500 * size * rng.lognormvariate(0, 0.25))
        return Call(route, f"rows={rows}" * route.predictable, size, rng.random())

    def arrivals(self) -> Iterator[tuple[float, Call]]:
        """Yield the traffic of clients that do not wait for each other."""
        rng, now = random.Random(self.seed), 0.0
        most = 2 * sum(route.rate for route in self.routes)
        while (now := now + rng.expovariate(most)) < self.seconds:
            if rng.uniform(0, most) < sum(self.rate(route, now) for route in self.routes):
                yield now, self.call(rng, now)


def draw(seed: int) -> Service:
    rng = random.Random(f"service {seed}")
    kind, event, cores = rng.choice(KINDS), rng.choice(EVENTS), rng.choice((1, 1, 2, 2, 4, 8))
    page = cores * rng.uniform(0.02, 0.06)
    # At first, each rate is the route's part of the computing.
    routes = [Route("page", 1, page, page * rng.choice((0, 0.3, 1, 3)))]
    if rng.random() < 0.5:
        routes += [Route("query", rng.uniform(0.2, 1), 3 * page, rng.uniform(0, 6) * page)]
    if rng.random() < 0.5:
        report = rng.uniform(8, 40) * page
        routes += [Route("report", rng.uniform(0.2, 1), report, rng.uniform(0, 0.3) * report)]
    routes = [
        each._replace(spread=rng.uniform(0.2, 1.2), predictable=rng.random() < 0.5)
        for each in routes
    ]
    if rng.random() < 0.3 or event == "cold cache":
        routes += [Route("cached", 0.3, 4 * page, page, hit_rate=rng.uniform(0.5, 0.9))]
    load = rng.uniform(0.5, 0.9) * {"batches": 1.4}.get(kind, 1)
    scale = load * cores / sum(each.rate for each in routes)
    routes = [r._replace(rate=scale * r.rate / r.computes / (1 - r.hit_rate)) for r in routes]
    connections = rng.choice((1, 2, 5))
    if rng.random() < 0.3:
        held = connections * rng.uniform(0.05, 0.25)
        routes += [Route("write", rng.uniform(0.2, 0.8) * connections / held, 0.001, locks=held)]
    if rng.random() < 0.2:
        routes += [Route("poll", rng.uniform(0.3, 2), 0.001, rng.uniform(5, 15), spread=0.1)]
    if rng.random() < 0.5 or event == "new route":
        routes += [Route("upstream", rng.uniform(1, 8), 0.001, rng.uniform(0.1, 2), spread=0.6)]
    clients = rng.choice((0, 0, 0, 0, 10, 60))
    return Service(seed, kind, cores, connections, routes, event, rng.uniform(45, 95), clients)


class _Semaphore:
    """Runs callbacks in order of arrival, so many at a time."""

    def __init__(self, free: float) -> None:
        self.free = free
        self._waiting: deque[Callable[[], None]] = deque()

    def acquire(self, then: Callable[[], None]) -> None:
        self._waiting.append(then)
        self.release(0)

    def release(self, count: float = 1) -> None:
        self.free += count
        while self.free >= 1 and self._waiting:
            self.free -= 1
            self._waiting.popleft()()


class Backend:
    """Serves a service's calls. Each takes a worker, waits, computes, and then holds a lock."""

    def __init__(self, clock: Clock, service: Service) -> None:
        self._clock, self._service = clock, service
        self._cores = ModelService(clock, self._model(service.cores))
        self._connections = _Semaphore(service.connections)
        # An operator would give it the workers that its usual traffic needs, and some to spare.
        usual = sum(
            each.rate * (1 - each.hit_rate) * (each.computes + each.waits + each.locks)
            for each in service.routes
        )
        self._pool = (
            math.ceil(1.5 * usual) + 1 if service.kind in ("queues", "rejects") else math.inf
        )
        self._workers = _Semaphore(self._pool)
        if service.event == "scales up":
            clock.call_later(service.event_at, self._scale_up)

    def serve(self, need: Call, respond: Respond) -> None:
        if self._service.kind == "rejects" and self._workers.free < 1:
            self._clock.call_later(0.001, respond, 503)
            return
        route, clock, since = need.route, self._clock, self._since_event
        cold = self._service.event == "cold cache" and 0 < since < _COLD_FOR
        hit = need.luck < route.hit_rate * (since / _COLD_FOR if cold else 1)
        size = need.size * (0.02 if hit else 1)

        def begin() -> None:
            clock.call_later(self._wait(size * route.waits), compute)

        def compute() -> None:
            self._cores.serve((size * route.computes, 1.0), lock)

        def lock(_: int) -> None:
            if route.locks:
                self._connections.acquire(hold)
            else:
                end()

        def hold() -> None:
            clock.call_later(size * route.locks, end)

        def end() -> None:
            self._connections.release(bool(route.locks))
            self._workers.release()
            respond(200)

        self._workers.acquire(begin)

    @property
    def _since_event(self) -> float:
        return self._clock.now() - self._service.event_at

    def _wait(self, usual: float) -> float:
        event, since = self._service.event, self._since_event
        if usual and since > 0 and event == "stalls":
            return usual + max(_STALL - since % _STALLS_EVERY, 0)
        return 0.001 + usual * (2.5 if since > 0 and event == "slow upstream" else 1)

    def _model(self, cores: int) -> BackendModel:
        kind = self._service.kind
        return BackendModel(
            Speed(math.inf if kind == "idles" else cores, 0.3 * (kind == "batches"))
        )

    def _scale_up(self) -> None:
        self._cores.change(self._model(2 * self._service.cores))
        self._workers.release(self._pool)
