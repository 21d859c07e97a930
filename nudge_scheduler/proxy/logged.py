"""Gives each request on the proxy port a line in the request log. It is unused without one."""

from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.connection import Handler
from nudge_scheduler.http.server.reply import Reply
from nudge_scheduler.http.server.request import Request
from nudge_scheduler.ingress.visits import REQUEST_ID, Visits
from nudge_scheduler.visit import Visit


class LoggedHandler:
    """Wraps the proxy. It begins a request's visit, which the reply then fills in and ends."""

    def __init__(self, handler: Handler, visits: Visits) -> None:
        self._handler, self._visits = handler, visits

    def screen(self, request: Request) -> Problem | None:
        return self._handler.screen(request)

    def handle(self, request: Request, reply: Reply) -> None:
        if new_id := self._begin(request).sender.new_id:
            if REQUEST_ID in request.index:  # It is empty.
                request.fields = [each for each in request.fields if each[0].lower() != REQUEST_ID]
            # The index stays as it came, so that scheduling is the same with and without a log.
            request.fields.append((b"X-Request-Id", new_id))
        self._handler.handle(request, reply)

    def on_rejected(self, request: Request, problem: Problem) -> Problem:
        self._begin(request)
        return self._handler.on_rejected(request, problem)

    def _begin(self, request: Request) -> Visit:
        method = request.method.decode("latin-1")
        request.visit = self._visits.begin(method, request.target, request.index, request.client)
        return request.visit
