"""Probes that bring a backend back and, given a path to ask, also take it out."""

import asyncio
from collections import Counter
from dataclasses import dataclass

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.upstream.exchange import describe
from nudge_scheduler.upstream.fetch import fetch
from nudge_scheduler.upstream.messages import Outgoing
from nudge_scheduler.upstream.origin import Origin
from nudge_scheduler.wire.body import Body

_MISSES = 2


async def _ask(origin: Origin, path: str) -> str | None:
    """What is wrong, if anything."""
    request = Outgoing(b"GET", path.encode(), None, b"User-Agent: nudge-health\r\n", Body())
    status, _, fault = await fetch(origin, request, origin.connect_timeout)
    if fault:
        return fault.detail
    return None if status and status < 400 else f"answered {status} to a health check"


async def _knock(origin: Origin) -> str | None:
    try:
        (await origin.connect()).close()
    except OSError as error:
        return describe(error)
    return None


@dataclass
class HealthChecks:
    dispatcher: Dispatcher
    path: str | None
    interval: float

    async def run(self) -> None:
        misses: Counter[Backend] = Counter()
        while True:
            await asyncio.sleep(self.interval)
            backends = self.dispatcher.pool.backends
            await asyncio.gather(*(self._check(backend, misses) for backend in backends))

    async def _check(self, backend: Backend, misses: Counter[Backend]) -> None:
        pool, was_healthy = self.dispatcher.pool, backend.healthy
        # A backend at work may be unable to answer a probe, and real requests are testing it.
        if was_healthy and (not self.path or backend.busy >= pool.slots_each):
            return
        pool.occupy(backend)  # a probe is a request like any other
        try:
            trouble = await (
                _ask(backend.origin, self.path) if self.path else _knock(backend.origin)
            )
        finally:
            pool.vacate(backend)
        if trouble is None:
            del misses[backend]
            pool.bring_back(backend)
        else:
            misses[backend] += 1
            if misses[backend] >= _MISSES:
                pool.take_out(backend, trouble)
        if backend.healthy != was_healthy:
            self.dispatcher.pool_changed()
        else:
            self.dispatcher.fill()
