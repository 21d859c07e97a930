"""The proxy port: every request waits its turn, then is streamed to a backend and back."""

from nudge_scheduler.backends.fleet import Fleet
from nudge_scheduler.backends.relay import Relay
from nudge_scheduler.dispatch.visit import ANSWERED, Outcome, Visit
from nudge_scheduler.intake.reading import Intake
from nudge_scheduler.intake.refusals import problem_of
from nudge_scheduler.proxy.forwarding import Forwarder, hops_left
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.wire.client.messages import Outgoing, Response
from nudge_scheduler.wire.head import HOP_BY_HOP, climbs, date_line, lines
from nudge_scheduler.wire.problems import Problem
from nudge_scheduler.wire.server.reply import Reply
from nudge_scheduler.wire.server.request import Request


class ProxiedRequest(Relay):
    request: Outgoing

    def __init__(self, fleet: Fleet, visit: Visit, request: Outgoing, reply: Reply):
        super().__init__(fleet, visit, request)
        self._reply = reply
        reply.responder = self

    def on_interim(self, response: Response) -> None:
        if response.status != 100 and self._reply.responder:  # the client has had ours
            self._reply.interim(response.status, response.reason, response.without(HOP_BY_HOP))

    def deliver_head(self, response: Response) -> None:
        fields = response.without(HOP_BY_HOP)
        fields += b"Server-Timing: queue;dur=%.3f\r\n" % (self.visit.wait * 1000)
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
        if outcome not in ANSWERED and self._reply.responder:
            self._reply.refuse(problem_of(outcome, detail))
        self.request.body.close()
        return outcome

    def client_left(self) -> None:
        self.abandon()

    def client_congested(self, congested: bool) -> None:
        if self.exchange:
            self.exchange.pause(congested)


class Proxy:
    def __init__(
        self, fleet: Fleet, forwarder: Forwarder, metrics: Metrics, intake: Intake
    ) -> None:
        self._intake = intake
        self._fleet = fleet
        self._dispatcher = fleet.dispatcher
        self._forwarder = forwarder
        self._metrics = metrics

    def screen(self, request: Request) -> Problem | None:
        if self._fleet.has_base_path and climbs(request.target):
            return Problem(400, "The path may not hold a '..' segment.")
        refusal = self._dispatcher.refusal()
        return problem_of(refusal, self._dispatcher.explain(refusal)) if refusal else None

    def handle(self, request: Request, reply: Reply) -> None:
        if b"max-forwards" in request.index and hops_left(request) == 0:
            self._answer_as_last_hop(request, reply)
            return
        # Asked again: the line may have filled while the body came in.
        if refusal := self._dispatcher.refusal():
            self._metrics.count(refusal)
            reply.refuse(problem_of(refusal, self._dispatcher.explain(refusal)))
            return
        visit = self._intake.visit(
            request.method.decode(), request.target, request.index, request.body
        )
        outgoing = self._forwarder.outgoing(request)
        self._dispatcher.submit(ProxiedRequest(self._fleet, visit, outgoing, reply))

    def refused(self, request: Request, problem: Problem) -> None:
        self._metrics.count(Outcome(problem.outcome))

    def _answer_as_last_hop(self, request: Request, reply: Reply) -> None:
        if request.method == b"TRACE":  # an echo would show a page its visitor's cookies
            self.refused(request, problem := Problem(501, "The scheduler does not answer TRACE."))
            reply.refuse(problem)
        else:
            reply.start(200, b"OK", date_line(), 0)
            reply.end()
