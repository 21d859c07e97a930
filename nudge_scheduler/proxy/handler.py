"""The proxy port: sends each request into the line or past it, or refuses it."""

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.head import climbs, date_line
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.http.server.request import COMPLETE, Request
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.ingress.patterns import plain_path
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.proxy.forwarding import Forwarder, hops_left
from nudge_scheduler.proxy.handshakes import Handshake, Handshakes
from nudge_scheduler.proxy.job_port import JobPort
from nudge_scheduler.proxy.sinks import BypassedRequest, Front, ProxiedRequest

_UNSIZED = Features("", ""), Prediction(UNKNOWN)


class Proxy(Front):
    def __init__(
        self,
        health: HealthTracker,
        forwarder: Forwarder,
        inspector: Inspector,
        jobs: JobPort | None,
    ) -> None:
        super().__init__(health, inspector.rejections)
        self._inspector, self._jobs = inspector, jobs
        self._dispatcher, self._bypass = health.dispatcher, health.bypass
        self._forwarder = forwarder
        self._handshakes = Handshakes()
        if jobs:  # With `Prefer: respond-async`, the same request would get another response.
            self.added_fields = b"Vary: Prefer\r\n"

    def screen(self, request: Request) -> Problem | None:
        if self.health.has_base_path and climbs(request.target):
            return Problem(400, "The path may not hold a '..' segment.")
        if request.stage is COMPLETE and not request.websocket:  # `_send` will check for room
            return None
        if self._jobs and self._jobs.takes(request):  # a repeat is answered even in a full line
            return None
        way = self._bypass if request.websocket else self._way_of(request)
        # Whose it is matters only to a full line.
        refusal = way.refusal() and way.refusal(share=self._share_of(request))
        return self.rejections.of(refusal, way.explain(refusal)) if refusal else None

    def handle(self, request: Request, reply: Reply) -> None:
        if self._jobs and self._jobs.takes(request):
            self._jobs.handle(request, reply)
        elif b"max-forwards" in request.index and hops_left(request) == 0:
            self._answer_as_last_hop(request, reply)
        elif (way := self._way_of(request)) is self._dispatcher and request.websocket:
            self._shake_hands(request, reply)
        else:
            self._send(way, request, reply)

    def refused(self, request: Request, problem: Problem) -> Problem:
        way = self._bypass if request.websocket else self._way_of(request)
        way.count(Outcome(problem.outcome))
        return self.rejections.for_page(problem, request.method.decode(), request.index)

    def close_websockets(self) -> None:
        self.closing = True
        for tunnel in list(self.tunnels):
            tunnel.close()

    def end_event_streams(self) -> None:
        for ticket in list(self._bypass.running):
            if isinstance(ticket, ProxiedRequest) and ticket.endless:
                ticket.end(Outcome.UNAVAILABLE)

    def _way_of(self, request: Request) -> Dispatcher:
        selection = self._inspector.selection
        if selection and selection.bypasses(request.method.decode(), request.target, request.index):
            return self._bypass
        return self._dispatcher

    def _share_of(self, request: Request) -> Share:
        method = request.method.decode()
        return self._inspector.tenancy.of(method, request.target, request.index, request.client)

    def _send(self, way: Dispatcher, request: Request, reply: Reply) -> None:
        share = self._share_of(request)
        if refusal := way.admit(share=share):  # the line may have filled while the body came in
            way.count(refusal)
            self.refuse(reply, self.rejections.of(refusal, way.explain(refusal)))
            return
        outgoing = self._forwarder.outgoing(request)
        if way is self._bypass:
            way.submit(BypassedRequest(self, RequestRecord(*_UNSIZED), outgoing, reply))
        else:
            method = request.method.decode()
            record = self._inspector.record(
                method, request.target, request.index, request.body, share
            )
            way.submit(ProxiedRequest(self, record, outgoing, reply))

    def _shake_hands(self, request: Request, reply: Reply) -> None:
        book, path = self._handshakes, plain_path(request.target, request.index)
        route = self._inspector.route_of("GET", path or "")
        if reply.abandoned:
            return
        if path is None or (book.wary and not book.proven(route)):
            self._send(self._dispatcher, request, reply)
        elif self._bypass.refusal():
            self._send(self._bypass, request, reply)
        elif book.proven(route) or book.begin_trial(lambda: self._shake_hands(request, reply)):
            outgoing = self._forwarder.outgoing(request)
            self._bypass.submit(
                Handshake(self, RequestRecord(*_UNSIZED), outgoing, reply, book, route)
            )

    def _answer_as_last_hop(self, request: Request, reply: Reply) -> None:
        if request.method == b"TRACE":  # an echo would show a page its visitor's cookies
            problem = Problem(501, "The scheduler does not answer TRACE.")
            reply.refuse(self.refused(request, problem))
        else:
            reply.start(200, b"OK", date_line(), 0)
            reply.end()
