"""A live client's request at a backend, whose answer is streamed back."""

from collections.abc import Mapping
from time import monotonic

from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.relay import Relay
from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.client.messages import Outgoing, Response
from nudge_scheduler.http.head import HOP_BY_HOP, lines
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.http.tunnel import Tunnel
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.proxy.forwarding import UPGRADE


class Front:
    """What the requests of the proxy port share."""

    def __init__(self, health: HealthTracker, rejections: Rejections) -> None:
        self.health = health
        self.rejections = rejections
        self.tunnels: set[Tunnel] = set()
        self.closing = False
        self.added_fields = b""  # header lines for every response from a backend

    def refuse(self, reply: Reply, problem: Problem) -> None:
        request = reply.request
        reply.refuse(self.rejections.for_page(problem, request.method.decode(), request.index))

    def open_tunnel(self, backend: Connection, reply: Reply, head: Response, rest: bytes) -> None:
        self.tunnels.add(tunnel := Tunnel(backend, self._forget))
        self.health.bypass.websockets = len(self.tunnels)
        tunnel.open(reply, head.reason, head.without(HOP_BY_HOP) + UPGRADE, rest)
        if self.closing:
            tunnel.close()

    def _forget(self, tunnel: Tunnel) -> None:
        self.tunnels.discard(tunnel)
        self.health.bypass.websockets = len(self.tunnels)


class ProxiedRequest(Relay):
    request: Outgoing
    endless = False  # an event stream that holds no slot, which no drain need wait for

    def __init__(
        self, front: Front, record: RequestRecord, request: Outgoing, reply: Reply
    ) -> None:
        super().__init__(front.health, record, request)
        self._front = front
        self._reply = reply
        reply.responder = self

    def on_interim(self, response: Response) -> None:
        if response.status != 100 and self._reply.responder:  # the client has had ours
            self._reply.interim(response.status, response.reason, response.without(HOP_BY_HOP))

    def on_switch(self, response: Response, connection: Connection, rest: bytes) -> None:
        self.record.status = response.status
        if self._reply.responder:
            self._front.open_tunnel(connection, self._reply, response, rest)
        else:
            connection.close()
        self.end(Outcome.OK)

    def deliver_head(self, response: Response) -> None:
        fields = response.without(HOP_BY_HOP) + self._front.added_fields
        fields += b"Server-Timing: queue;dur=%.3f\r\n" % (self.record.wait * 1000)
        codings = b""
        if b"transfer-encoding" in response.index:
            named = response.tokens(b"transfer-encoding")
            codings = b"".join(coding + b", " for coding in named if coding != b"chunked")
        if codings and not self._reply.request.http11:
            self.end(Outcome.BAD_GATEWAY, "The backend used a coding that HTTP/1.0 cannot carry.")
        else:
            self._reply.start(response.status, response.reason, fields, response.length, codings)

    def deliver_body(self, data: bytes) -> None:
        self._reply.write(data)

    def deliver_end(self, data: bytes, response: Response) -> None:
        self._reply.end(data, lines(response.trailers, HOP_BY_HOP) if response.trailers else b"")

    def deliver_outcome(self, outcome: Outcome, detail: str) -> Outcome:
        if outcome not in RESPONDED and self._reply.responder:
            self._front.refuse(self._reply, self._front.rejections.of(outcome, detail))
        self.request.body.close()
        return outcome

    def caller(self) -> tuple[Mapping[bytes, bytes], str]:
        return self._reply.request.index, self._reply.request.client

    def client_left(self) -> None:
        self.record.note_disconnect(monotonic())
        self.abandon()

    def client_congested(self, congested: bool) -> None:
        if self.exchange:
            self.exchange.pause(congested)


class BypassedRequest(ProxiedRequest):
    """It says nothing of a backend's health: a model server can serve /health while it loads."""

    def __init__(
        self, front: Front, record: RequestRecord, request: Outgoing, reply: Reply
    ) -> None:
        super().__init__(front, record, request, reply)
        self._dispatcher = self._health.bypass

    def deliver_head(self, response: Response) -> None:
        assert self.exchange
        self.exchange.lift_timeout()
        self.endless = response.index.get(b"content-type", b"").startswith(b"text/event-stream")
        super().deliver_head(response)

    def _judge(self, failure: Failure | None) -> None:
        pass
