"""Gives each request on the proxy port a span. With tracing off, this module is not imported."""

import asyncio
from time import monotonic

from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.connection import Handler
from nudge_scheduler.http.server.reply import Channel, Peer, Reply, Responder
from nudge_scheduler.http.server.request import Request
from nudge_scheduler.proxy.handler import Proxy
from nudge_scheduler.proxy.sinks import ClientSink
from nudge_scheduler.telemetry.tracing.server import ServerSpan, ServerTracing


class TracedHandler:
    """Wraps the proxy. It starts a request's span, and writes that span into its trace headers."""

    def __init__(self, handler: Handler, tracing: ServerTracing) -> None:
        self._handler, self._tracing = handler, tracing
        assert isinstance(handler, Proxy)
        tracing.trusts = handler.trusts  # The API port believes the same proxies.

    def screen(self, request: Request) -> Problem | None:
        return self._handler.screen(request)

    def handle(self, request: Request, reply: Reply) -> None:
        span = self._start_span(request)
        request.fields = span.propagate(request.fields)
        reply.responder = traced = _TracedReply(reply.connection, request, span)
        with span.as_current():
            self._handler.handle(request, traced)

    def on_rejected(self, request: Request, problem: Problem) -> Problem:
        span = self._start_span(request)
        span.status, span.outcome = problem.status, problem.outcome
        span.end(monotonic())
        return self._handler.on_rejected(request, problem)

    def _start_span(self, request: Request) -> ServerSpan:
        method = request.method.decode("latin-1")
        return self._tracing.start_request(method, request.target, request.fields, request.client)


class _TracedReply(Reply):
    """A reply that ends its span, however the response ends.

    The connection knows only the original reply. This object therefore acts as the original's
    responder, and forwards disconnects and backpressure to its own responder.
    """

    __slots__ = ("_span",)

    def __init__(self, connection: Channel, request: Request, span: ServerSpan) -> None:
        super().__init__(connection, request)
        self._span: ServerSpan | None = span

    def start(
        self, status: int, reason: bytes, fields: bytes, length: int | None, codings: bytes = b""
    ) -> None:
        if self._span:
            self._span.status = status
        super().start(status, reason, fields, length, codings)

    def end(self, data: bytes = b"", trailers: bytes = b"") -> None:
        self._end_span()
        super().end(data, trailers)

    def switch(self, reason: bytes, fields: bytes, peer: Peer) -> Channel:
        if self._span:
            self._span.status = 101
        self._end_span()
        return super().switch(reason, fields, peer)

    def reject(self, problem: Problem) -> None:
        if self._span:
            self._span.outcome, self._span.cut_off = problem.outcome, self.started
        if self.started:
            self._end_span()
        super().reject(problem)

    def client_left(self) -> None:
        responder, self.responder = self.responder, None
        span, self._span = self._span, None
        if responder:
            responder.client_left()
        else:
            self.request.body.close()
        if span:  # It ends last, so that it covers all of the time in the queue.
            span.outcome = Outcome.CANCELLED
            _end_soon(span, responder)

    def client_congested(self, congested: bool) -> None:
        if self.responder:
            self.responder.client_congested(congested)

    def _end_span(self) -> None:
        span, self._span = self._span, None
        if span:
            _end_soon(span, self.responder)


def _end_soon(span: ServerSpan, responder: Responder | None) -> None:
    """Note how and when a span ended, and leave the work of ending it until after the handoff."""
    if isinstance(responder, ClientSink):
        span.queued = None if responder.bypassed else responder.relay.record
        failed = (span.status or 0) >= 500
        span.outcome = span.outcome or (Outcome.BACKEND_ERROR if failed else Outcome.OK)
    asyncio.get_running_loop().call_soon(span.end, monotonic())
