"""Handles one HTTP request in the middleware: its body, its wait, and its run in the app."""

import asyncio
import contextlib
import math
from collections.abc import Iterator
from enum import Enum, auto
from time import monotonic
from urllib.parse import quote, unquote_to_bytes

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.backends.failures import note_status
from nudge_scheduler.dispatch.record import OK, Outcome
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import Pace, too_slow
from nudge_scheduler.ingress.rejections import problem_of
from nudge_scheduler.middleware.embedded import EmbeddedQueue, Permit, Refused
from nudge_scheduler.middleware.logged import visit_of
from nudge_scheduler.middleware.spool import ResponseSpool
from nudge_scheduler.middleware.threads import HELD
from nudge_scheduler.visit import Kind

_CARRY_CONTENT = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")
_CLIENT_CLOSED_REQUEST = 499  # This is the status that nginx logs.


def target_of(scope: Scope) -> bytes:
    """Return the encoded path and query, without the root path, as the app's routes see them."""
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


class Phase(Enum):
    """How far a request has got. It moves through these in order, and may skip some."""

    READING = auto()  # The body is being received.
    WAITING = auto()  # The request is in the queue.
    RUNNING = auto()  # The app has been called.
    STREAMING = auto()  # The app has sent part of a body.
    RESPONDED = auto()  # The app has sent all of it, but may go on with a background task.


class RequestHandler:
    """Takes one request through the queue and the app.

    The app runs in the server's own task, so context variables and cancellation work as usual.
    Apart from its phase, two things can happen to a request at any time: its client can leave, and
    it can be interrupted.
    """

    _permit: Permit
    _unread: Iterator[Message]  # the body, for the app to receive

    # These defaults live on the class, because most requests never change them.
    expires_at = math.inf
    _phase = Phase.READING
    _request_deadline = math.inf
    _outcome_if_interrupted = Outcome.REQUEST_TIMEOUT
    _interrupted = _client_left = False
    _watcher: asyncio.Task[Message] | None = None  # waits for the client to leave
    _timeout_reply: asyncio.Task[None] | None = None  # sends the 504, in place of the app
    _spool: ResponseSpool | None = None  # for a streamed response
    _waiting_since: float | None = None  # while the app waits for a slow client

    def __init__(self, queue: EmbeddedQueue, scope: Scope, receive: Receive, send: Send) -> None:
        self._queue = queue
        self._scope, self._receive, self._send = scope, receive, send
        self._body = Body(b"", queue.core.limits.budget)
        self._task = asyncio.current_task()

    async def run(self, app: ASGIApp) -> None:
        self._queue.timed.add(self)
        try:
            if await self._get_slot():
                await self._call(app)
        except Exception:  # A failed background task must not cut off a complete response.
            await self._send_the_rest()
            raise
        else:
            if self._spool:
                await self._send_the_rest()
        finally:
            if self._spool:
                self._spool.close()
            self._queue.timed.discard(self)
            self._body.close()
            if self._watcher:
                self._watcher.cancel()
                self._watcher = None  # This breaks a reference cycle through its traceback.

    def interrupt(self) -> None:
        """Cancel the app, and send any 504 at once, because the app may be slow to stop."""
        if not self._task or self._interrupted:
            return
        self._interrupted = True
        self._task.cancel()
        if self._phase is not Phase.RUNNING:
            return
        if self._permit.thread_work:
            self._queue.end_after_threads(self._permit, self._outcome_if_interrupted)
        if self._permit.record.status is None and not self._client_left:
            reply = self._queue.reject(problem_of(Outcome.REQUEST_TIMEOUT), self._scope, self._send)
            self._timeout_reply = asyncio.create_task(reply)

    async def _get_slot(self) -> bool:
        """Read the body and wait for a slot. Return False if a response was sent instead."""
        queue, scope, inspector = self._queue, self._scope, self._queue.core.inspector
        method, index = scope["method"], index_of(scope["headers"])
        target, peer = target_of(scope), scope.get("client") or [""]
        share = inspector.tenancy.of(method, target, index, peer[0])
        try:
            queue.screen(share)  # This precedes `receive`, which asks the client for its body.
            if not await self._read_body(index.get(b"content-length", b"")):
                await self._respond_to_departed_client()
                return False
            self._phase = Phase.WAITING
            record = inspector.record(method, target, index, self._body, share)
            record.visit = visit_of(self._send) if queue.visits.logged else None
            self._permit = queue.join(record)
            self._permit.client = index, peer[0]
            if record.visit:
                record.visit.kind = Kind.QUEUED
            if not self._permit.backend or queue.settings.close_abandoned:
                self._watcher = asyncio.create_task(self._watch_for_disconnect())
            if not self._permit.backend:
                queue.timed.remove(self)  # The dispatcher times the wait.
                await queue.wait(self._permit)
                queue.timed.add(self)
        except Refused as refused:
            if self._client_left:
                await self._respond_to_departed_client()
            else:
                problem = inspector.rejections.of(Outcome(refused.outcome), str(refused))
                await queue.reject(problem, scope, self._send)
        except Problem as problem:
            queue.dispatcher.count(Outcome(problem.outcome))
            await queue.reject(problem, scope, self._send)
        else:
            return True
        return False

    async def _respond_to_departed_client(self) -> None:
        """Nobody reads this response, but an outer middleware may raise an error without one."""
        with contextlib.suppress(OSError):
            start = {"type": "http.response.start", "status": _CLIENT_CLOSED_REQUEST, "headers": []}
            await self._send(start)
            await self._send({"type": "http.response.body", "body": b""})

    async def _read_body(self, stated_length: bytes) -> bool:
        """Read the whole body, and return False if the client leaves first.

        A slow upload must not take up a slot, and an unread body would hide a disconnect.
        """
        limits, body = self._queue.core.limits, self._body
        length = int(stated_length) if stated_length.isdigit() else None
        if length is not None and (problem := limits.check_body_size(length, length)):
            raise problem
        self.expires_at, pace = monotonic() + limits.body_timeout, None
        try:
            while (message := await self._receive())["type"] == "http.request":
                if data := message.get("body"):
                    limits.store(body, data)
                if not message.get("more_body"):
                    self.expires_at, self._unread = math.inf, _messages(body)
                    return True
                now, pace = monotonic(), pace or Pace()
                self.expires_at = now + pace.time_left(body.size, limits.body_timeout, now)
        except asyncio.CancelledError:
            if self._undo_interruption():
                raise too_slow("body") from None
            raise
        return False

    async def _watch_for_disconnect(self) -> Message:
        while (message := await self._receive())["type"] != "http.disconnect":
            await asyncio.sleep(0.1)  # Only a test client sends more messages after the body.
        self._client_left |= self._phase is not Phase.RESPONDED
        self._permit.record.note_disconnect(monotonic())
        if self._phase is Phase.WAITING:
            self._queue.dispatcher.end(self._permit, Outcome.CANCELLED)
        elif self._client_left and self._queue.settings.close_abandoned:
            self._outcome_if_interrupted = Outcome.CANCELLED
            self.interrupt()
        return message

    async def _call(self, app: ASGIApp) -> None:
        """Run the app in the slot, and free the slot however the app ends."""
        queue, permit, record = self._queue, self._permit, self._permit.record
        self._phase = Phase.RUNNING
        self.expires_at = self._request_deadline = record.sent + queue.settings.request_timeout
        outer = HELD.set((*HELD.get(), permit))
        try:
            await app(self._scope, self._app_receive, self._app_send)
        except BaseException as error:
            queue.end_after_threads(permit, self._outcome(error))
            if not (self._undo_interruption() and isinstance(error, asyncio.CancelledError)):
                raise
            if record.status is None:
                if not self._timeout_reply:
                    await self._respond_to_departed_client()
            elif not self._client_left:  # Raising makes the server log it and cut the response off.
                responded = self._phase is Phase.RESPONDED
                part = "after its response" if responded else "or its client did, in mid-response"
                raise TimeoutError(f"the app took too long, {part}") from None
        else:
            if (outcome := self._outcome(None)) is OK and not self._interrupted:
                queue.dispatcher.end(permit, outcome)
            else:
                queue.end_after_threads(permit, outcome)
                self._undo_interruption()
        finally:
            HELD.reset(outer)
            if self._timeout_reply:
                await self._timeout_reply

    def _outcome(self, error: BaseException | None) -> Outcome:
        if self._phase is Phase.RESPONDED and not self._client_left:
            return OK if (self._permit.record.status or 0) < 500 else Outcome.BACKEND_ERROR
        if self._interrupted:
            return self._outcome_if_interrupted
        gone = self._client_left or isinstance(error, asyncio.CancelledError)
        return Outcome.CANCELLED if gone else Outcome.BACKEND_ERROR

    async def _app_receive(self) -> Message:
        if message := next(self._unread, None):
            return message
        if watcher := self._watcher:
            return watcher.result() if watcher.done() else await asyncio.shield(watcher)
        message = await self._receive()
        if message["type"] == "http.disconnect" and self._phase is not Phase.RESPONDED:
            self._client_left = True
        return message

    async def _app_send(self, message: Message) -> None:
        if self._timeout_reply:
            return
        settings, record = self._queue.settings, self._permit.record
        streaming = self._spool is not None
        if message["type"] == "http.response.start":
            note_status(record, message["status"])
            record.streams = True
            timing = b"server-timing", b"queue;dur=%.3f" % (record.wait * 1000)
            message = {**message, "headers": [*message.get("headers", ()), timing]}
        elif message["type"] in _CARRY_CONTENT:
            self._phase = Phase.STREAMING if message.get("more_body") else Phase.RESPONDED
            record.streams = streaming = streaming or self._phase is Phase.STREAMING
            if record.first_byte is None and message.get("body", True):
                record.first_byte = monotonic()
        try:
            await (self._stream(message) if streaming else self._send(message))
        except OSError:  # From ASGI 2.4, this is how a server reports that the client has left.
            self._client_left = True
            raise
        if streaming or settings.stall_timeout < math.inf:
            silence = math.inf if self._phase is Phase.RESPONDED else settings.stall_timeout
            self._expire_in(silence, Outcome.REQUEST_TIMEOUT)

    async def _stream(self, message: Message) -> None:
        limits = self._queue.core.limits
        self._spool = self._spool or ResponseSpool(self._send, limits, self._wait_for_client)
        if message["type"] == "http.response.body":
            await self._spool.put(bytes(message.get("body", b"")), message.get("more_body", False))
        else:
            await self._spool.drain()
            self._wait_for_client()
            await self._send(message)
        self._stop_waiting()

    async def _send_the_rest(self) -> None:
        """Wait for a slow client, after the slot has been freed. The spool times this itself."""
        gone = self._client_left or self._waiting_since is not None
        if self._spool and self._phase is Phase.RESPONDED and not gone:
            self._queue.timed.discard(self)
            await self._spool.drain()

    def _wait_for_client(self) -> None:
        self._stop_waiting()
        self._waiting_since, self._outcome_if_interrupted = monotonic(), Outcome.CANCELLED
        self.expires_at = self._waiting_since + self._queue.settings.send_timeout

    def _stop_waiting(self) -> None:
        """Leave the wait for a slow client out of the time that the app is allowed."""
        if self._waiting_since is not None:
            self._request_deadline += monotonic() - self._waiting_since
            self._waiting_since = None

    def _expire_in(self, seconds: float, outcome: Outcome) -> None:
        if not self._interrupted:
            self._outcome_if_interrupted = outcome
            self.expires_at = min(monotonic() + seconds, self._request_deadline)

    def _undo_interruption(self) -> bool:
        """Undo this handler's cancellation, if any. Return True if the task had no other."""
        return bool(self._interrupted and self._task and not self._task.uncancel())
