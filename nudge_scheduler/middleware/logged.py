"""Follows a request's ASGI messages for the request log. It is unused without one."""

from collections.abc import Awaitable, Callable

from starlette.types import Message, Receive, Scope, Send

from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.http.head import index_of
from nudge_scheduler.ingress.visits import REQUEST_ID, Visits
from nudge_scheduler.visit import Visit

_HEADS = ("http.response.start", "websocket.http.response.start")
_BODIES = ("http.response.body", "websocket.http.response.body")
_CONTENT = (*_BODIES, "http.response.pathsend", "http.response.zerocopysend")
_HANDSHAKE_STATUSES = {"websocket.accept": 101, "websocket.close": 403}
_DISCONNECTS = ("http.disconnect", "websocket.disconnect")


class LoggedChannel:
    """Stands between the server and the middleware. It is itself the `send` to pass on."""

    def __init__(
        self, visits: Visits, target: bytes, scope: Scope, receive: Receive, send: Send
    ) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._method, peer = scope.get("method", "GET"), scope.get("client") or [""]
        headers = scope["headers"] = list(scope["headers"])
        self.visit = visits.begin(self._method, target, index_of(headers), peer[0])
        self._stated_length, self._finishing = b"", False
        if new_id := self.visit.sender.new_id:
            # The scope is not copied, because outer middleware reads what the router adds to it.
            others = (each for each in headers if each[0] != REQUEST_ID)
            scope["headers"] = [*others, (REQUEST_ID, new_id)]

    async def run(self, serve: Callable[[Scope, Receive, Send], Awaitable[None]]) -> None:
        try:
            await serve(self._scope, self._listen, self)
        except Exception:
            self._end_unfinished()
            raise
        else:
            self._end_unfinished()
        finally:
            self.visit.end(Outcome.CANCELLED)

    async def __call__(self, message: Message) -> None:
        visit, kind = self.visit, message["type"]
        if kind in _HEADS:  # The headers may be an iterator, which can be read only once.
            message = {**message, "headers": list(message.get("headers", ()))}
        self._finishing = kind in _CONTENT and not message.get("more_body")
        try:
            await self._send(message)
        except OSError:
            visit.end(Outcome.CANCELLED)
            raise
        if kind in _HEADS:
            visit.sent(message["status"], 0)
            stated = (value for name, value in message["headers"] if name == b"content-length")
            self._stated_length = next(stated, b"")
        elif kind in _HANDSHAKE_STATUSES:
            visit.sent(_HANDSHAKE_STATUSES[kind], 0)
            visit.end()
        elif visit.status and kind in _CONTENT:
            bodiless = self._method == "HEAD" or visit.status in (204, 304)
            visit.sent(visit.status, 0 if bodiless else self._size_of(message))
            if self._finishing:
                visit.end()

    async def _listen(self) -> Message:
        message = await self._receive()
        # A server also reports a disconnect when the response is complete.
        if message["type"] in _DISCONNECTS and not self._finishing:
            self.visit.end(Outcome.CANCELLED)
        return message

    def _size_of(self, message: Message) -> int:
        if message["type"] in _BODIES:
            return len(message.get("body", b""))
        whole = int(self._stated_length) if self._stated_length.isdigit() else 0
        return int(message.get("count") or max(whole - self.visit.body_bytes, 0))

    def _end_unfinished(self) -> None:
        """An ASGI server answers 500 for an app that has ended without beginning a response."""
        if self.visit.status is None:
            self.visit.sent(500, 0)
        self.visit.end(Outcome.BACKEND_ERROR)


def visit_of(send: Send) -> Visit | None:
    """Return the visit of the request that `send` answers, if it is being logged."""
    return send.visit if isinstance(send, LoggedChannel) else None
