"""Applies the proxy port's client limits to uvicorn's HTTP protocol.

uvicorn alone limits neither the size of a head nor how slowly a client sends or reads. It also
loses the body of a request that offers an upgrade, and lets a handler keep waiting after its client
has disconnected.
"""

import logging
import math
from asyncio import Transport
from collections.abc import Callable
from time import monotonic
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server import limits
from nudge_scheduler.http.server.limits import ClientLimits, Pace
from nudge_scheduler.http.server.outbox import Outbox
from nudge_scheduler.http.server.reader import parser_problem, without_upgrade
from nudge_scheduler.http.server.request import BODY, Request, check_head
from nudge_scheduler.loop import Alarm

# uvicorn would log every bad request and cancelled handler. The app logs its own errors.
_SILENT = logging.Logger("uvicorn", logging.CRITICAL + 1)

# A job's result has the backend's status, which can be any three digits. uvicorn's table of status
# lines ends at 599, and it drops the connection on a status that is not in the table.
STATUS_LINE.update({status: b"HTTP/1.1 %d \r\n" % status for status in range(600, 1000)})


class _Output:
    """Replaces uvicorn's transport, so that responses go through an `Outbox` and its limits."""

    def __init__(self, outbox: Outbox) -> None:
        self.write, self.close, self.is_closing = outbox.write, outbox.finish, outbox.is_closing


class LimitedProtocol(HttpToolsProtocol):
    """One connection to the API port, which enforces `ClientLimits` in the parser's callbacks."""

    def __init__(
        self, client_limits: ClientLimits, is_crowded: Callable[[], bool], **options: Any
    ) -> None:
        super().__init__(**options)
        self.logger, self.tasks = _SILENT, set()
        self._limits, self._is_crowded = client_limits, is_crowded
        self._alarm = Alarm(self._timed_out)
        self._request: Request | None = None  # the one being read
        self._head_size = self._unparsed = self._body_size = self._charged = self._unanswered = 0
        self._final_response: bytes | None = None  # set once reading has ended

    @property
    def busy(self) -> bool:
        return bool(self._unanswered or self.outbox.backlog)

    def abort(self) -> None:
        if self.busy:
            self.outbox.reset()
        else:
            self._socket.abort()

    def connection_made(self, transport: Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._socket, self.outbox = transport, Outbox(transport, self._limits, self._outbox_changed)
        self.transport = cast(Transport, _Output(self.outbox))
        self._alarm.set(self._limits.header_timeout)
        if self._is_crowded():
            self._reject(limits.too_many_connections())

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._unset_keepalive_if_required()
        self._alarm.close()
        self.outbox.close()
        self._charge(-self._charged)
        for task in self.tasks:
            task.cancel()

    def eof_received(self) -> bool:  # type: ignore[override]
        self.outbox.finish()
        return True  # The outbox closes the transport, once it has sent its backlog.

    def pause_writing(self) -> None:
        self.outbox.pause_writing()

    def resume_writing(self) -> None:
        self.outbox.resume_writing()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data and self._final_response is None and not self.outbox.is_closing():
            self._unparsed += len(data)
            try:
                self.parser.feed_data(data)
                data = b""
            except httptools.HttpParserUpgrade as upgrade:
                assert self._request
                self.parser = httptools.HttpRequestParser(self)
                offer, rest = self._request, data[upgrade.args[0] :]
                data = b"%b %b %b" % (offer.method, self.url, without_upgrade(offer)) + rest
            except httptools.HttpParserError as error:
                self._reject(parser_problem(error))
        # httptools buffers an unfinished header internally, so count the bytes fed to it.
        if self._unparsed > self._limits.max_header:
            self._reject(self._limits.head_too_large())

    def on_message_begin(self) -> None:
        self._request = None
        if self._unanswered >= limits.PIPELINE:
            self.cycle.keep_alive = False  # the client will send the rest again
            raise ValueError
        super().on_message_begin()
        self._request = Request("", self._limits.budget)
        self._head_size = self._unparsed = self._body_size = 0
        self._alarm.set(self._limits.header_timeout)

    def on_url(self, url: bytes) -> None:
        self._count(len(url))
        super().on_url(url)

    def on_header(self, name: bytes, value: bytes) -> None:
        assert self._request
        self._count(len(name) + len(value) + limits.FIELD_OVERHEAD)
        if self._request.stage < BODY:  # A trailer must not be mistaken for a header.
            self._request.add(name, value)
            super().on_header(*self._request.fields[-1])

    def on_headers_complete(self) -> None:
        request, version = self._request, self.parser.get_http_version()
        assert request
        request.method, request.target = self.parser.get_method(), self.url
        request.http11 = version == "1.1"
        length = int(request.index.get(b"content-length", 0))
        if problem := check_head(request, version) or (
            length and self._limits.check_body_size(length, length)
        ):
            raise problem
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            request.stage = BODY
            self._unanswered += 1
            self._unparsed = 0
            self._pace = Pace()
            self._set_body_timeout()

    def on_body(self, body: bytes) -> None:
        self._unparsed, self._body_size = 0, self._body_size + len(body)
        if problem := self._limits.check_body_size(self._body_size, len(body)):
            raise problem
        if self._unanswered:
            self._charge(len(body))
        self._set_body_timeout()
        super().on_body(body)

    def on_message_complete(self) -> None:
        assert self._request
        if self._request.stage is BODY:
            super().on_message_complete()
            self._request = None
            self._alarm.set(math.inf if self._unanswered else self.timeout_keep_alive)

    def on_response_complete(self) -> None:
        self._unanswered -= 1
        super().on_response_complete()
        if not self._unanswered:
            self._charge(-self._charged)
            if self._final_response is not None:
                self._send_final_response()

    def _set_body_timeout(self) -> None:
        timeout = self._limits.body_timeout
        self._alarm.set(self._pace.time_left(self._body_size, timeout, monotonic()))

    def _outbox_changed(self) -> None:
        if self.outbox.congested:
            super().pause_writing()
        else:
            super().resume_writing()

    def _count(self, size: int) -> None:
        self._head_size += size
        if self._head_size > self._limits.max_header:
            raise self._limits.head_too_large()

    def _charge(self, size: int) -> None:
        self._charged += size
        self._limits.budget.used += size

    def _timed_out(self) -> None:
        if self._request and self._final_response is None:
            self._reject(limits.too_slow("body" if self._request.stage is BODY else "head"))
        else:
            self.outbox.finish()

    def _reject(self, problem: Problem) -> None:
        """Stop reading, and send `problem` after the responses to any earlier requests."""
        if self._final_response is not None:
            return
        self._alarm.clear()
        self._final_response = problem.closing_response()
        if self._request and self._request.stage is BODY:
            if self.cycle.response_started:
                self._final_response = b""
            else:
                self._unanswered -= 1
                self.cycle.disconnected = True
                self.cycle.message_event.set()
                if self.pipeline:
                    self.pipeline.popleft()
        if not self._unanswered:
            self._send_final_response()

    def _send_final_response(self) -> None:
        self.outbox.write(self._final_response or b"")
        self.outbox.linger()
        self.flow.resume_reading()
        self._alarm.set(limits.LINGER)
