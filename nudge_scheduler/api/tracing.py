"""Gives each request to the job API a span. With tracing off, this module is not imported."""

import re
from time import monotonic

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.telemetry.tracing.server import ServerTracing

_JOB_ROUTE = re.compile(r"/v1/jobs(/[^/]+(/result)?)?")


class TracedApi:
    """Wraps the API's app. Probes, scrapes and the status page get no spans."""

    def __init__(self, app: ASGIApp, tracing: ServerTracing) -> None:
        self._app, self._tracing = app, tracing

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not (found := _JOB_ROUTE.fullmatch(scope["path"])):
            await self._app(scope, receive, send)
            return
        route = f"/v1/jobs/{{id}}{found[2] or ''}" if found[1] else "/v1/jobs"
        path = scope["path"].encode(errors="replace")
        peer, _ = scope.get("client") or ("", 0)
        span = self._tracing.start_request(scope["method"], path, scope["headers"], peer, route)

        async def respond(message: Message) -> None:
            if message["type"] == "http.response.start":
                span.status = message["status"]
            await send(message)

        try:
            with span.as_current():
                await self._app(scope, receive, respond)
        finally:
            span.end(monotonic())
