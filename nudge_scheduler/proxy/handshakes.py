"""Lets WebSocket handshakes bypass the queue, without making `Upgrade` a way around the limit.

A backend may ignore the header and do the request's work, and only trying can show that. So
handshakes bypass freely only on a route that has accepted one. On any other route, one at a time
is sent as a probe, and counts as a busy slot. Once a backend has ignored an upgrade, handshakes on
unproven routes wait in the queue for a while, like ordinary requests.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable
from time import monotonic

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.proxy.sinks import ClientSink, ProxyContext

_MAX_ROUTES = 1024
_QUEUE_UNPROVEN_FOR = 60.0
_QUICK_REJECTION = 0.25  # A backend that rejects a handshake this quickly did no real work.
_WAIT_FOR_PROBE = 2.0


class Handshakes:
    """Remembers which routes accept WebSockets, and allows one probe at a time on the others."""

    def __init__(self) -> None:
        self._proven: OrderedDict[str, None] = OrderedDict()
        self._probe_began: float | None = None
        self._queue_until = -math.inf
        self._behind_probe: list[Callable[[], None]] = []

    def proven(self, route: str) -> bool:
        return route in self._proven

    def must_queue(self, route: str) -> bool:
        now = monotonic()
        slow_probe = now - (self._probe_began or now) >= _WAIT_FOR_PROBE
        return (now < self._queue_until or slow_probe) and not self.proven(route)

    def begin_probe(self, retry: Callable[[], None]) -> bool:
        """Return True if the caller may send a probe. Otherwise `retry` will be called later."""
        if self._probe_began is None:
            self._probe_began = monotonic()
            return True
        if not self._behind_probe:
            asyncio.get_running_loop().call_later(_WAIT_FOR_PROBE, self._wake)
        self._behind_probe.append(retry)
        return False

    def end_probe(self) -> None:
        self._probe_began = None
        asyncio.get_running_loop().call_soon(self._wake)

    def learn(self, route: str, record: RequestRecord) -> None:
        if record.status == 101:
            self._proven[route] = None
            if len(self._proven) > _MAX_ROUTES:
                self._proven.popitem(last=False)
        elif record.service > _QUICK_REJECTION or 200 <= (record.status or 0) < 300:
            self._proven.pop(route, None)
            self._queue_until = monotonic() + _QUEUE_UNPROVEN_FOR

    def _wake(self) -> None:
        waiting, self._behind_probe = self._behind_probe, []
        for retry in waiting:
            retry()


class HandshakeSink(ClientSink):
    """A bypassed handshake. It continues after a disconnect, so that its result is still known."""

    def __init__(
        self,
        context: ProxyContext,
        record: RequestRecord,
        request: Outgoing,
        reply: Reply,
        handshakes: Handshakes,
        route: str,
    ) -> None:
        super().__init__(context, record, request, reply, bypassed=True)
        self._handshakes, self._route = handshakes, route
        self._is_probe = not handshakes.proven(route)
        self._borrowed: Backend | None = None

    def ready_to_send(self) -> bool:
        self._return_slot()
        if self._is_probe and (backend := self.relay.backend):
            self._borrowed = backend
            self._context.dispatcher.pool.occupy(backend)
        return True

    def client_left(self) -> None:
        if self.relay.backend and not self.relay.record.status:
            self.relay.abandoned_as = Outcome.CANCELLED
        else:
            self.relay.abandon()

    def outcome(self, outcome: Outcome, detail: str) -> Outcome:
        self._return_slot()
        self._handshakes.learn(self._route, self.relay.record)
        if self._is_probe:
            self._handshakes.end_probe()
        return super().outcome(outcome, detail)

    def _return_slot(self) -> None:
        if self._borrowed:
            self._context.dispatcher.pool.vacate(self._borrowed)
            self._borrowed = None
            self._context.dispatcher.allocator.fill()
