"""Runs an ASGI application on our server. The API's bodies are small, so nothing streams."""

import asyncio
from http import HTTPStatus
from urllib.parse import unquote

from starlette.types import ASGIApp, Message

from nudge_scheduler.wire.body import Budget
from nudge_scheduler.wire.head import HOP_BY_HOP, date_line, lines
from nudge_scheduler.wire.problems import Problem
from nudge_scheduler.wire.server.reply import Reply
from nudge_scheduler.wire.server.request import Request

# Nothing that the API returns is to be sniffed or cached.
SAFETY_FIELDS = b"X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n"
_ALWAYS_SENT = 1 << 20  # metrics are needed most when the buffers are full
_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}


class AsgiCall:
    task: asyncio.Task[None]

    def __init__(self, request: Request, reply: Reply, budget: Budget) -> None:
        self._budget = budget
        self._request = request
        self._reply = reply
        self._body: bytes | None = request.body.read()
        self._start: Message = {}
        self._chunks: list[bytes] = []
        self._over = asyncio.Event()
        reply.responder = self

    def client_left(self) -> None:
        self._request.body.close()
        self.task.cancel()  # else a long ?wait= would outlive its connection

    def client_congested(self, congested: bool) -> None:
        pass

    async def run(self, app: ASGIApp) -> None:
        request = self._request
        path, _, query = request.target.partition(b"?")
        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "http_version": "1.1" if request.http11 else "1.0",
            "scheme": "http",
            "method": "GET" if request.method == b"HEAD" else request.method.decode(),
            "path": unquote(path),
            "raw_path": path,
            "query_string": query,
            "headers": list(request.index.items()),
            "client": (request.client, 0),
        }
        await app(scope, self._receive, self._send)

    async def _receive(self) -> Message:
        body, self._body = self._body, None
        if body is not None:
            return {"type": "http.request", "body": body}
        await self._over.wait()
        return {"type": "http.disconnect"}

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._start = message
            return
        self._chunks.append(message.get("body", b""))
        if not message.get("more_body"):
            status, body = self._start["status"], b"".join(self._chunks)
            fields = lines(self._start["headers"], HOP_BY_HOP) + SAFETY_FIELDS + date_line()
            length = None if status in (204, 304) else len(body)
            if len(body) <= _ALWAYS_SENT or self._budget.fits(len(body)):
                self._reply.start(status, _REASONS.get(status, b""), fields, length)
                self._reply.end(body)
            else:
                self._reply.refuse(Problem(503, "The scheduler's buffers are full."))
            self._over.set()
