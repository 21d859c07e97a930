"""Sends a request and collects its response, for callers that do not need streaming."""

import asyncio
from typing import NamedTuple

from nudge_scheduler.http.client.exchange import RESPONSE_TIMEOUT, Exchange, Fault
from nudge_scheduler.http.client.messages import Outgoing, Response
from nudge_scheduler.http.client.origin import Origin

_MAX_BODY = 1 << 20


class FetchResult(NamedTuple):
    """A response's status and body, or the fault that prevented a complete response."""

    status: int | None
    body: bytes = b""  # A body is truncated after about 1 MiB.
    fault: Fault | None = None


def fetch(origin: Origin, request: Outgoing, timeout: float) -> asyncio.Future[FetchResult]:
    """Start the request immediately. Cancelling the returned future closes the connection."""
    collector = _Collector()
    exchange = Exchange(origin, request, collector, timeout)
    collector.result.add_done_callback(lambda _: exchange.close())
    return collector.result


async def fetch_head(origin: Origin, request: Outgoing, timeout: float) -> Response | Fault:
    """Return the response's head if one arrived, whatever became of its body.

    The body is still read, so that the connection can be used again.
    """
    collector = _Collector()
    exchange = Exchange(origin, request, collector, timeout)
    try:
        result = await collector.result
    finally:
        exchange.close()
    return exchange.response or result.fault or RESPONSE_TIMEOUT


class _Collector:
    def __init__(self) -> None:
        self.result: asyncio.Future[FetchResult] = asyncio.get_running_loop().create_future()
        self._body = b""

    def take_body(self, source: int, most: int) -> int:
        return 0

    def on_body(self, data: bytes) -> None:
        if len(self._body) < _MAX_BODY:
            self._body += data

    def on_end(self, data: bytes, response: Response) -> None:
        self._settle(FetchResult(response.status, self._body + data))

    def on_fault(self, fault: Fault) -> None:
        self._settle(FetchResult(None, fault=fault))

    def on_overdue(self) -> None:
        self.on_fault(RESPONSE_TIMEOUT)

    def _settle(self, result: FetchResult) -> None:
        if not self.result.done():
            self.result.set_result(result)

    def _ignore(self, *_: object, **__: object) -> None:
        pass

    on_backend_done = on_switch = on_sent = on_interim = on_head = _ignore
