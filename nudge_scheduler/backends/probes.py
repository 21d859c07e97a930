"""Probes that bring a backend back and, given a path to ask, also take it out."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.exchange import LATE, UNACCEPTED, describe
from nudge_scheduler.http.client.fetch import fetch
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.http.head import Head
from nudge_scheduler.loop import Tasks

_MISSES = 2
_SOONEST = 0.05  # with every backend out, the pause starts here and grows to the interval


class Miss(NamedTuple):
    detail: str
    may_be_busy: bool = False


def probe(path: str, headers: Sequence[str]) -> Outgoing:
    head = Head()
    for header in headers:
        name, _, value = header.encode().partition(b":")
        head.add(name, value.lstrip())
    if b"user-agent" not in head.index:
        head.add(b"User-Agent", b"nudge-health")
    fields = head.without(frozenset({b"host"}))
    return Outgoing(b"GET", path.encode(), head.index.get(b"host"), fields, Body())


async def _knock(origin: Origin) -> Miss | None:
    try:
        (await origin.connect()).close()
    except OSError as error:
        return Miss(describe(error))
    return None


async def _ask(origin: Origin, request: Outgoing) -> Miss | None:
    status, _, fault = await fetch(origin, request, origin.connect_timeout)
    if fault:
        return Miss(fault.detail, fault in (LATE, UNACCEPTED))
    if status and status < 400:
        return None
    return Miss(f"answered {status} to a health check", status == 429)


class HealthChecks:
    def __init__(self, health: HealthTracker) -> None:
        self.request: Outgoing | None = None
        self.interval = 1.0
        self._health = health
        self._misses: Counter[HttpBackend] = Counter()
        self._under_way: set[HttpBackend] = set()
        self._outage = asyncio.Event()
        health.on_outage = self._outage.set

    async def run(self, tasks: Tasks) -> None:
        pause = self.interval
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._outage.wait(), min(pause, self.interval))
            if self._outage.is_set():
                self._outage.clear()
                pause = _SOONEST
                continue
            pause = self.interval if self._health.dispatcher.pool.healthy else pause * 1.5
            pause = min(pause, self.interval)
            for backend in self._health.backends:
                if not (backend in self._under_way or backend.starting):
                    tasks.spawn(self._check(backend))  # a slow one must not delay the rest

    async def _check(self, backend: HttpBackend) -> None:
        dispatcher = self._health.dispatcher
        pool, busy = dispatcher.pool, max(backend.busy, dispatcher.busy_at(backend))
        # A backend at work may be unable to answer a probe, and real requests are testing it.
        if backend.healthy and (not self.request or backend.busy >= pool.slots_each):
            return
        pool.occupy(backend)  # a probe is a request like any other
        turn = backend.last_turn
        self._under_way.add(backend)
        try:
            origin, request = backend.origin, self.request
            miss = await (_ask(origin, request) if request else _knock(origin))
        finally:
            self._under_way.remove(backend)
            pool.vacate(backend)
        at_work = busy or dispatcher.busy_at(backend) or backend.last_turn != turn
        if miss is None:
            del self._misses[backend]
            self._health.reachable(backend)
        elif not (miss.may_be_busy and at_work):
            self._misses[backend] += 1
            if self._misses[backend] >= _MISSES:
                self._health.unreachable(backend, miss.detail)
        dispatcher.fill()
