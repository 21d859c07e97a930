"""Streams a backend's response to the client that is waiting for it."""

from collections.abc import Mapping
from time import monotonic

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.relay import Relay, RelayContext, ResponseSink
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.client.messages import Outgoing, Response
from nudge_scheduler.http.head import HOP_BY_HOP, lines
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.http.tunnel import Tunnel
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.proxy.forwarding import UPGRADE
from nudge_scheduler.visit import Kind


class ProxyContext:
    """What all the requests of the proxy port share, including its open WebSockets.

    `added_fields` are header lines to add to every response from a backend.
    """

    def __init__(
        self, health: HealthTracker, bypass: Bypass, rejections: Rejections, added_fields: bytes
    ) -> None:
        self.queued = RelayContext(health.dispatcher, health.unreachable, health)
        self.bypassed = RelayContext(bypass, health.unreachable, None)
        self.dispatcher, self.bypass = health.dispatcher, bypass
        self.rejections, self.added_fields = rejections, added_fields
        self._tunnels: set[Tunnel] = set()
        self._closing = False

    def reject(self, reply: Reply, problem: Problem) -> None:
        request = reply.request
        reply.reject(self.rejections.with_cors(problem, request.method.decode(), request.index))

    def open_tunnel(self, backend: Connection, reply: Reply, head: Response, rest: bytes) -> None:
        self._tunnels.add(tunnel := Tunnel(backend, self._forget))
        self.bypass.websockets = len(self._tunnels)
        tunnel.open(reply, head.reason, head.without(HOP_BY_HOP) + UPGRADE, rest)
        if self._closing:
            tunnel.close()

    def close_websockets(self) -> None:
        """Close the WebSockets that are open, and any that open from now on."""
        self._closing = True
        for tunnel in list(self._tunnels):
            tunnel.close()

    def _forget(self, tunnel: Tunnel) -> None:
        self._tunnels.discard(tunnel)
        self.bypass.websockets = len(self._tunnels)


class ClientSink(ResponseSink):
    """Joins a client's reply to a relay: the response goes one way, and backpressure the other."""

    endless = False  # True for a bypassed event stream, which a drain does not wait for

    def __init__(
        self,
        context: ProxyContext,
        record: RequestRecord,
        request: Outgoing,
        reply: Reply,
        bypassed: bool,
    ) -> None:
        self.relay = Relay(context.bypassed if bypassed else context.queued, record, request, self)
        self._context, self._reply, self.bypassed = context, reply, bypassed
        reply.responder = self
        if visit := reply.request.visit:
            record.visit, visit.kind = visit, Kind.BYPASSED if bypassed else Kind.QUEUED

    def interim(self, response: Response) -> None:
        # The server has already sent its own 100 Continue, if the client asked for one.
        if response.status != 100 and self._reply.responder:
            self._reply.interim(response.status, response.reason, response.without(HOP_BY_HOP))

    def switched(self, response: Response, connection: Connection, rest: bytes) -> None:
        if self._reply.responder:
            self._context.open_tunnel(connection, self._reply, response, rest)
        else:
            connection.close()

    def head(self, response: Response) -> None:
        relay, index = self.relay, response.index
        if self.bypassed and relay.exchange:  # It takes no slot, so it may stream without end.
            relay.exchange.lift_timeout()
            self.endless = index.get(b"content-type", b"").startswith(b"text/event-stream")
        fields = response.without(HOP_BY_HOP) + self._context.added_fields
        fields += b"Server-Timing: queue;dur=%.3f\r\n" % (relay.record.wait * 1000)
        codings = b""
        if b"transfer-encoding" in index:
            named = response.tokens(b"transfer-encoding")
            codings = b"".join(coding + b", " for coding in named if coding != b"chunked")
        if codings and not self._reply.request.http11:
            relay.end(Outcome.BAD_GATEWAY, "The backend used a coding that HTTP/1.0 cannot carry.")
        else:
            self._reply.start(response.status, response.reason, fields, response.length, codings)

    def body(self, data: bytes) -> None:
        self._reply.write(data)

    def body_from(self, source: int, most: int) -> int:
        return self._reply.write_from(source, most)

    def end(self, data: bytes, response: Response) -> None:
        self._reply.end(data, lines(response.trailers, HOP_BY_HOP) if response.trailers else b"")

    def outcome(self, outcome: Outcome, detail: str) -> Outcome:
        if outcome not in RESPONDED and self._reply.responder:
            self._context.reject(self._reply, self._context.rejections.of(outcome, detail))
        assert self.relay.request
        self.relay.request.body.close()
        return outcome

    def caller(self) -> tuple[Mapping[bytes, bytes], str]:
        return self._reply.request.index, self._reply.request.client

    # The client's connection calls the next two methods.

    def client_left(self) -> None:
        self.relay.record.note_disconnect(monotonic())
        self.relay.abandon()

    def client_congested(self, congested: bool) -> None:
        if self.relay.exchange:
            self.relay.exchange.pause(congested)
