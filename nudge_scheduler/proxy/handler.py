"""The proxy port: queues each request, lets it bypass the queue, or rejects it."""

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.relay import Relay
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.head import FORWARDING, date_line, has_parent_segment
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
from nudge_scheduler.proxy.handshakes import Handshakes, HandshakeSink
from nudge_scheduler.proxy.job_port import JobPort
from nudge_scheduler.proxy.sinks import ClientSink, ProxyContext

_UNSIZED = Features("", ""), Prediction(UNKNOWN)


class Proxy:
    """Handles the requests that the HTTP server reads. `jobs` is given under `--respond-async`."""

    def __init__(
        self,
        health: HealthTracker,
        bypass: Bypass,
        forwarder: Forwarder,
        inspector: Inspector,
        jobs: JobPort | None,
    ) -> None:
        # With `Prefer: respond-async`, the same request would get a different response.
        added_fields = b"Vary: Prefer\r\n" if jobs else b""
        self._context = ProxyContext(health, bypass, inspector.rejections, added_fields)
        self._health, self._dispatcher, self._bypass = health, health.dispatcher, bypass
        self._forwarder, self._inspector, self._jobs = forwarder, inspector, jobs
        self._rejections = inspector.rejections
        self._handshakes = Handshakes()
        self.trusts = forwarder.trusts
        self.close_websockets = self._context.close_websockets

    def screen(self, request: Request) -> Problem | None:
        """Reject a request on its headers alone, so that its body need not be read."""
        if self._health.has_base_path and has_parent_segment(request.target):
            return Problem(400, "The path may not contain a '..' segment.")
        if request.stage is COMPLETE and not request.websocket:  # `_submit` will check for room.
            return None
        # A repeated submission gets its existing job, even if the queue is full.
        if self._jobs and self._jobs.takes(request):
            return None
        scheduler = self._bypass if request.websocket else self._scheduler_for(request)
        # The tenant matters only if the queue is full, so it is not read unless it is.
        rejection = scheduler.rejection() and scheduler.rejection(share=self._share_of(request))
        return self._rejections.of(rejection, scheduler.explain(rejection)) if rejection else None

    def handle(self, request: Request, reply: Reply) -> None:
        """Serve a request that has been read in full."""
        if not FORWARDING.isdisjoint(request.index) and (
            peer := self._forwarder.untrusted_local_peer(request.client)
        ):
            self._inspector.measurements.forwarding_dropped(peer)
        if self._jobs and self._jobs.takes(request):
            self._jobs.handle(request, reply)
        elif b"max-forwards" in request.index and hops_left(request) == 0:
            self._respond_as_last_hop(request, reply)
        elif (scheduler := self._scheduler_for(request)) is self._dispatcher and request.websocket:
            self._submit_handshake(request, reply)
        else:
            self._submit(scheduler, request, reply)

    def on_rejected(self, request: Request, problem: Problem) -> Problem:
        """Count a request that the HTTP server is rejecting, and finish its error response."""
        scheduler = self._bypass if request.websocket else self._scheduler_for(request)
        scheduler.count(Outcome(problem.outcome))
        return self._rejections.with_cors(problem, request.method.decode(), request.index)

    def end_event_streams(self) -> None:
        for relay in list(self._bypass.running):
            assert isinstance(relay, Relay)
            if isinstance(relay.sink, ClientSink) and relay.sink.endless:
                relay.end(Outcome.UNAVAILABLE)

    def _scheduler_for(self, request: Request) -> Dispatcher | Bypass:
        selection = self._inspector.selection
        if selection and selection.bypasses(request.method.decode(), request.target, request.index):
            return self._bypass
        return self._dispatcher

    def _share_of(self, request: Request) -> Share:
        method = request.method.decode()
        return self._inspector.tenancy.of(method, request.target, request.index, request.client)

    def _submit(self, scheduler: Dispatcher | Bypass, request: Request, reply: Reply) -> None:
        """Check for room, estimate the request's size, and submit a relay for it."""
        share = self._share_of(request)
        if rejection := scheduler.admit(share=share):
            scheduler.count(rejection)
            problem = self._rejections.of(rejection, scheduler.explain(rejection))
            self._context.reject(reply, problem)
            return
        if bypassed := scheduler is self._bypass:
            record = RequestRecord(*_UNSIZED)
        else:
            method, target = request.method.decode(), request.target
            record = self._inspector.record(method, target, request.index, request.body, share)
        outgoing = self._forwarder.outgoing(request)
        scheduler.submit(ClientSink(self._context, record, outgoing, reply, bypassed).relay)

    def _submit_handshake(self, request: Request, reply: Reply) -> None:
        handshakes, path = self._handshakes, plain_path(request.target, request.index)
        route = self._inspector.route_of("GET", path or "")
        if reply.abandoned:
            return
        if path is None or handshakes.must_queue(route):
            self._submit(self._dispatcher, request, reply)
        elif self._bypass.rejection():
            self._submit(self._bypass, request, reply)
        elif handshakes.proven(route) or handshakes.begin_probe(
            retry=lambda: self._submit_handshake(request, reply)
        ):
            record, outgoing = RequestRecord(*_UNSIZED), self._forwarder.outgoing(request)
            sink = HandshakeSink(self._context, record, outgoing, reply, handshakes, route)
            self._bypass.submit(sink.relay)

    def _respond_as_last_hop(self, request: Request, reply: Reply) -> None:
        if request.method == b"TRACE":  # An echo would show a web page its visitor's cookies.
            problem = Problem(501, "The scheduler does not support TRACE.")
            reply.reject(self.on_rejected(request, problem))
        else:
            reply.start(200, b"OK", date_line(), 0)
            reply.end()
