"""One HTTP request's way through the middleware: its body, its wait, and its run in the app."""

import asyncio
import contextlib
import math
from collections.abc import Iterator
from time import monotonic
from urllib.parse import quote, unquote_to_bytes

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.dispatch.record import OK, Outcome
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import too_slow
from nudge_scheduler.ingress.rejections import problem_of
from nudge_scheduler.middleware.embedded import Embedded, Refused, Turn
from nudge_scheduler.middleware.threads import HELD

_CARRY_CONTENT = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")
_CLIENT_CLOSED_REQUEST = 499  # This is the status that nginx logs.


def _target(scope: Scope) -> bytes:
    """Returns the encoded path and query, without the root path, as the app's routes see them."""
    path: bytes = scope.get("raw_path") or quote(scope["path"], errors="replace").encode()
    path = path.partition(b"?")[0]
    if root := scope.get("root_path"):
        prefix = b"/".join(path.split(b"/")[: root.count("/") + 1])
        if unquote_to_bytes(prefix).decode(errors="replace") == root:
            path = path.removeprefix(prefix) or b"/"
    return b"%b?%b" % (path, scope.get("query_string", b""))


def _messages(body: Body) -> Iterator[Message]:
    left = body.size
    for piece in body.pieces() if left else [b""]:
        left -= len(piece)
        yield {"type": "http.request", "body": piece, "more_body": left > 0}


class RequestHandler:
    """The app runs in the caller's own task, so context variables and cancellation work as ever."""

    _turn: Turn
    _unread: Iterator[Message]

    # Defaults, which most requests never change.
    _watcher: asyncio.Task[Message] | None = None  # for the client leaving
    _deadline = due = math.inf
    _if_late = Outcome.REQUEST_TIMEOUT  # what it would mean to pass `due`
    _cut = _left = _streaming = _answered = False

    def __init__(self, line: Embedded, scope: Scope, receive: Receive, send: Send) -> None:
        self._line = line
        self._scope, self._receive, self._send = scope, receive, send
        self._body = Body(b"", line.limits.budget)
        self._task = asyncio.current_task()

    async def run(self, app: ASGIApp) -> None:
        self._line.timed.add(self)
        try:
            if await self._get_slot():
                await self._call(app)
        finally:
            self._line.timed.discard(self)
            self._body.close()
            if self._watcher:
                self._watcher.cancel()
                self._watcher = None  # its cancellation refers back to us

    def cut_short(self) -> None:
        if self._task and not self._cut:
            self._cut = True
            self._task.cancel()

    async def _get_slot(self) -> bool:
        line, scope = self._line, self._scope
        index = index_of(scope["headers"])
        target, peer = _target(scope), scope.get("client") or [""]
        share = line.inspector.tenancy.of(scope["method"], target, index, peer[0])
        try:
            line.screen(share)  # before the first receive, which asks the client for its body
            if not await self._take_body(index.get(b"content-length", b"")):
                await self._respond_to_departed_client()
                return False
            self._turn = line.join(
                line.inspector.record(scope["method"], target, index, self._body, share)
            )
            if not self._turn.backend or line.settings.close_abandoned:
                self._watcher = asyncio.create_task(self._watch())
            if not self._turn.backend:
                self._turn.origin = index, peer[0]
                line.timed.remove(self)
                await line.wait(self._turn)
                line.timed.add(self)
        except Refused as refused:
            if self._left:
                await self._respond_to_departed_client()
            else:
                problem = line.inspector.rejections.of(Outcome(refused.outcome), str(refused))
                await line.refuse(problem, scope, self._send)
        except Problem as problem:
            line.metrics.count(Outcome(problem.outcome))
            await line.refuse(problem, scope, self._send)
        else:
            return True
        return False

    async def _respond_to_departed_client(self) -> None:
        """Nobody reads this response, but an outer middleware may raise an error without one."""
        with contextlib.suppress(OSError):
            start = {"type": "http.response.start", "status": _CLIENT_CLOSED_REQUEST, "headers": []}
            await self._send(start)
            await self._send({"type": "http.response.body", "body": b""})

    async def _take_body(self, stated: bytes) -> bool:
        """Whole, since a slow upload must hold no slot, and an unread one hides a disconnect."""
        limits, body = self._line.limits, self._body
        if stated.isdigit() and (problem := limits.no_room(int(stated), int(stated))):
            raise problem
        self.due = monotonic() + limits.body_timeout
        try:
            while (message := await self._receive())["type"] == "http.request":
                if data := message.get("body"):
                    limits.store(body, data)
                if not message.get("more_body"):
                    self.due, self._unread = math.inf, _messages(body)
                    return True
        except asyncio.CancelledError:
            if self._only_we_cancelled():
                raise too_slow("body") from None
            raise
        return False

    async def _watch(self) -> Message:
        while (message := await self._receive())["type"] != "http.disconnect":
            await asyncio.sleep(0.1)  # only a stand-in for a server has more to say
        self._left |= not self._answered
        self._turn.record.note_disconnect(monotonic())
        if self._deadline == math.inf:  # the app has not been called
            self._line.dispatcher.end(self._turn, Outcome.CANCELLED)
        elif self._left and self._line.settings.close_abandoned:
            self._if_late = Outcome.CANCELLED
            self.cut_short()
        return message

    async def _call(self, app: ASGIApp) -> None:
        record = self._turn.record
        self.due = self._deadline = record.sent + self._line.settings.request_timeout
        outer = HELD.set((*HELD.get(), self._turn))
        try:
            await app(self._scope, self._listen, self._answer)
        except BaseException as error:
            self._line.leave_after_threads(self._turn, self._outcome(error))
            if not (self._only_we_cancelled() and isinstance(error, asyncio.CancelledError)):
                raise
            if record.status is None and self._left:
                await self._respond_to_departed_client()
            elif record.status is None:
                await self._line.refuse(
                    problem_of(Outcome.REQUEST_TIMEOUT), self._scope, self._send
                )
            elif not self._left:  # so that the server logs it, and breaks the answer off
                part = "after its answer" if self._answered else "or its client, in an answer"
                raise TimeoutError(f"the app took too long, {part}") from None
        else:
            if (outcome := self._outcome(None)) is OK and not self._cut:
                self._line.dispatcher.end(self._turn, outcome)
            else:
                self._line.leave_after_threads(self._turn, outcome)
                self._only_we_cancelled()
        finally:
            HELD.reset(outer)

    def _outcome(self, error: BaseException | None) -> Outcome:
        if self._answered and not self._left:
            return OK if (self._turn.record.status or 0) < 500 else Outcome.BACKEND_ERROR
        if self._cut:
            return self._if_late
        gone = self._left or isinstance(error, asyncio.CancelledError)
        return Outcome.CANCELLED if gone else Outcome.BACKEND_ERROR

    async def _listen(self) -> Message:
        if message := next(self._unread, None):
            return message
        if watcher := self._watcher:
            return watcher.result() if watcher.done() else await asyncio.shield(watcher)
        message = await self._receive()
        self._left |= message["type"] == "http.disconnect" and not self._answered
        return message

    async def _answer(self, message: Message) -> None:
        settings = self._line.settings
        if message["type"] == "http.response.start":
            record = self._turn.record
            record.status, record.streams = message["status"], True
            timing = b"server-timing", b"queue;dur=%.3f" % (record.wait * 1000)
            message = {**message, "headers": [*message.get("headers", ()), timing]}
        elif message["type"] in _CARRY_CONTENT:
            self._answered = not message.get("more_body")
            self._streaming |= not self._answered
            self._turn.record.streams = self._streaming
        if self._streaming:
            self._allow(settings.send_timeout, Outcome.CANCELLED)
        try:
            await self._send(message)
        except OSError:  # From ASGI 2.4, this is how a server reports that the client has left.
            self._left = True
            raise
        if self._streaming or settings.stall_timeout < math.inf:
            silence = math.inf if self._answered else settings.stall_timeout
            self._allow(silence, Outcome.REQUEST_TIMEOUT)

    def _allow(self, seconds: float, if_late: Outcome) -> None:
        if not self._cut:
            self._if_late = if_late
            self.due = min(monotonic() + seconds, self._deadline)

    def _only_we_cancelled(self) -> bool:
        """Takes back our own cancellation, if there was one."""
        return bool(self._cut and self._task and not self._task.uncancel())
