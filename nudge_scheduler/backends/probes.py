"""Active health checks. They restore a backend and, with `--health-path`, can also eject one."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.dispatch.pool import RETURNING, BackendState
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.exchange import CONNECT_TIMEOUT, RESPONSE_TIMEOUT, describe
from nudge_scheduler.http.client.fetch import fetch
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.http.head import Head
from nudge_scheduler.loop import Tasks, until

_MISSES = 2  # This many consecutive failed checks eject a backend.
_FIRST_CHECK_WAIT = 1.0
_FIRST_PAUSE_IN_OUTAGE = 0.05  # The pause then grows to the usual interval.


class Miss(NamedTuple):
    """A failed health check."""

    detail: str  # completes "it ..."
    may_be_busy: bool = False  # A busy backend could fail in this way while it is healthy.


def probe_request(path: str, headers: Sequence[str]) -> Outgoing:
    head = Head()
    for header in headers:
        name, _, value = header.encode().partition(b":")
        head.add(name, value.lstrip())
    if b"user-agent" not in head.index:
        head.add(b"User-Agent", b"nudge-health")
    fields = head.without(frozenset({b"host"}))
    return Outgoing(b"GET", path.encode(), head.index.get(b"host"), fields, Body())


async def check_by_connecting(origin: Origin) -> Miss | None:
    try:
        (await origin.connect()).close()
    except OSError as error:
        return Miss(describe(error))
    return None


async def _check_by_request(origin: Origin, request: Outgoing) -> Miss | None:
    status, _, fault = await fetch(origin, request, origin.connect_timeout)
    if fault:
        return Miss(fault.detail, fault in (RESPONSE_TIMEOUT, CONNECT_TIMEOUT))
    if status and status < 400:
        return None
    return Miss(f"answered {status} to a health check", status == 429)


class HealthChecks:
    """Checks the backends periodically, and more often once `outage` has been set."""

    def __init__(self, health: HealthTracker, outage: asyncio.Event) -> None:
        self.request: Outgoing | None = None  # If None, a check only connects.
        self.interval = 1.0
        self._health, self._outage = health, outage
        self._misses: WeakKeyDictionary[HttpBackend, int] = WeakKeyDictionary()
        self._under_way: set[HttpBackend] = set()
        self._reached: WeakSet[HttpBackend] = WeakSet()

    async def start(self, tasks: Tasks) -> None:
        """Return once each backend has had its first check, unless that takes long."""
        tasks.spawn(self._run(tasks))
        backends = [] if self._health.dispatcher.pool.private else self._health.backends
        await until(
            lambda: not any(each.state in RETURNING for each in backends), _FIRST_CHECK_WAIT
        )

    async def _run(self, tasks: Tasks) -> None:
        pause = self.interval
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._outage.wait(), min(pause, self.interval))
            if self._outage.is_set():
                self._outage.clear()
                pause = _FIRST_PAUSE_IN_OUTAGE
                continue
            pause = self.interval if self._health.dispatcher.pool.healthy else pause * 1.5
            pause = min(pause, self.interval)
            for backend in self._health.backends:
                # The supervisor of --app says when a worker is back.
                supervised = self._health.dispatcher.pool.private and backend.state in RETURNING
                if not (backend in self._under_way or supervised):
                    tasks.spawn(self._check(backend))  # A slow backend must not delay the rest.

    async def _try_unused(self, backend: HttpBackend) -> None:
        """Find out whether anything listens, so that the status can say so before a request does.

        The backend stays in service, because it may be listening by the time that one comes.
        """
        self._under_way.add(backend)
        try:
            miss = await check_by_connecting(backend.origin)
        finally:
            self._under_way.remove(backend)
        if not backend.starts:
            backend.listens, backend.trouble = not miss, miss.detail if miss else ""
        if not miss:
            self._reached.add(backend)

    def _has_other_work(self, backend: HttpBackend) -> bool:
        """At a low priority, a backend gets no processor time while any other is working."""
        dispatcher = self._health.dispatcher
        # Without Redis, the count of busy slots includes the other backends' health checks.
        any_work = dispatcher.running or (dispatcher.allocator.replica and dispatcher.busy)
        return bool(dispatcher.allocator.busy_at(backend) or (backend.for_large and any_work))

    async def _check(self, backend: HttpBackend) -> None:
        unused = not (
            backend.starts or self._health.dispatcher.pool.private or backend in self._reached
        )
        if unused and backend.healthy and not self.request:
            await self._try_unused(backend)
            return
        pool, allocator = self._health.dispatcher.pool, self._health.dispatcher.allocator
        was_busy = backend.busy or self._has_other_work(backend)
        # A full backend may be unable to answer a check, and real requests are testing it anyway.
        if backend.healthy and (not self.request or backend.busy >= backend.slots):
            return
        pool.occupy(backend)  # A check takes a slot, like any other request.
        starts = backend.starts
        self._under_way.add(backend)
        try:
            origin, request = backend.origin, self.request
            check = _check_by_request(origin, request) if request else check_by_connecting(origin)
            miss = await check
        finally:
            self._under_way.remove(backend)
            pool.vacate(backend)
        busy = was_busy or self._has_other_work(backend) or backend.starts != starts
        first = backend.state is BackendState.STARTING and not pool.private
        if miss is None or (first and miss.may_be_busy and busy):
            self._misses.pop(backend, None)
            self._health.reachable(backend)
        elif not (miss.may_be_busy and busy):
            self._misses[backend] = self._misses.get(backend, 0) + 1
            if first or self._misses[backend] >= _MISSES:
                self._health.unreachable(backend, miss.detail)
        allocator.fill()
