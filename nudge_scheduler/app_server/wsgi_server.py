"""Serves a WSGI app to the scheduler, in a worker process.

While a request computes, any other thread waits for the GIL after each system call and each
handover. So there are few of those, and no event loop: one thread reads the requests, and the
thread that runs the app writes its response. The only client is the scheduler, which has checked
each request, has its whole body, and sends one at a time on a connection.
"""

import contextlib
import io
import os
import selectors
import socket
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryFile
from time import monotonic
from typing import IO, Any

import httptools

from nudge_scheduler.app_server.clients import Clients
from nudge_scheduler.app_server.exits import stopping_on_signals
from nudge_scheduler.app_server.output import HOLD, Output
from nudge_scheduler.app_server.signs import SLOTS_FIELD
from nudge_scheduler.app_server.threads import Task, Threads
from nudge_scheduler.app_server.wsgi import Call, log, make_environ
from nudge_scheduler.http.head import Fields

_BODY_IN_MEMORY = 1 << 20  # A larger request body goes to a temporary file.
_READ = 64 * 1024
_SEND_BUFFER = 1 << 20  # With more in flight, a large response needs fewer switches of process.
_BACKLOG = 2048


def serve(
    app: Any, path: str, clients: Clients, report: socket.socket, shared: "memoryview[float]"
) -> None:
    server = _Server(app, path, clients, report, shared)
    with stopping_on_signals(server.stop):
        threading.Thread(target=server.read, name="nudge reader", daemon=True).start()
        report.sendall(b"ready")
        server.threads.run_main()


class _Request:
    """A request as it arrives. The `on_` methods are the parser's callbacks."""

    def __init__(self) -> None:
        self.method = self.target = b""
        self.fields: Fields = []
        self.body: IO[bytes] = io.BytesIO()
        self.slots: int | None = None
        self._in_head, self._complete = True, False
        self._parser = httptools.HttpRequestParser(self)

    def feed(self, data: bytes) -> bool:
        """Return True once the request is complete."""
        with contextlib.suppress(httptools.HttpParserUpgrade):  # It is served as a plain request.
            self._parser.feed_data(data)
        if self._complete:
            self.method = self._parser.get_method()
            del self._parser  # This breaks a reference cycle.
        return self._complete

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if name == SLOTS_FIELD and self.slots is None:  # Any later one is the client's.
            self.slots = int(value)
        elif self._in_head:
            self.fields.append((name, value))

    def on_headers_complete(self) -> None:
        self._in_head = False

    def on_body(self, data: bytes) -> None:
        if isinstance(self.body, io.BytesIO) and self.body.tell() + len(data) > _BODY_IN_MEMORY:
            data, self.body = self.body.getvalue() + data, TemporaryFile()  # noqa: SIM115
        self.body.write(data)

    def on_message_complete(self) -> None:
        self.body.flush()  # If the disk is full, that must show here and not on an app thread.
        self._complete = True


class _Connection:
    """A connection from the scheduler. It is closed when the reader and every task have left it."""

    def __init__(self, accepted: socket.socket) -> None:
        self.socket, self.request = accepted, _Request()
        self.latest: tuple[Task, Output] | None = None
        self._lock, self._users = threading.Lock(), 1

    def count_users(self, change: int) -> None:
        with self._lock:
            self._users += change
            if not self._users:
                self.latest = None
                self.socket.close()


class _Server:
    """The thread that reads requests and pings, and sends the chunks that an `Output` holds."""

    def __init__(
        self,
        app: Any,
        path: str,
        clients: Clients,
        report: socket.socket,
        shared: "memoryview[float]",
    ) -> None:
        self._app, self._clients, self._report, self._shared = app, clients, report, shared
        self.threads = Threads(self._show_full)
        self._pings: deque[bytes] = deque()
        self._watched: deque[Output] = deque()
        self._flush_at = 0.0
        self._stopping = False
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(path)
        self._listener.listen(_BACKLOG)
        self._woken, self._waker = socket.socketpair()
        for own in (self._listener, self._woken, self._waker):
            own.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._on_readable(self._listener, self._accept)
        self._on_readable(self._woken, self._wake_up)
        self._on_readable(report, self._read_ping)

    def stop(self) -> None:
        """A signal handler calls this, so it takes no lock."""
        self._stopping = True
        self._wake()

    def read(self) -> None:
        try:
            while True:
                timeout = self.threads.wait_for_main()
                for key, _ in self._selector.select(HOLD if self._watched else timeout):
                    key.data()
                if self._watched and monotonic() >= self._flush_at:
                    self._flush()
        except BaseException:  # It may be out of threads or descriptors, which a new one is not.
            log.exception("the worker can read no more requests")
            os._exit(1)

    def _on_readable(self, source: socket.socket, callback: Callable[[], None]) -> None:
        self._selector.register(source, selectors.EVENT_READ, callback)

    def _wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._waker.send(b"!")

    def _wake_up(self) -> None:
        self._woken.recv(_READ)
        if self._stopping:
            self.threads.stop()

    def _watch(self, output: Output) -> None:
        self._watched.append(output)
        self._wake()

    def _flush(self) -> None:
        for _ in range(len(self._watched)):
            if (output := self._watched.popleft()).flush():
                self._watched.append(output)
        self._flush_at = monotonic() + HOLD

    def _accept(self) -> None:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            accepted = self._listener.accept()[0]
            accepted.setblocking(True)  # The app may have set a default timeout.
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            self._on_readable(accepted, partial(self._receive, _Connection(accepted)))

    def _receive(self, connection: _Connection) -> None:
        request = connection.request
        try:
            data = connection.socket.recv(_READ)
            complete = request.feed(data)
        except ConnectionError:
            data, complete = b"", False
        except httptools.HttpParserError:  # The disk may be too full for its body.
            log.exception("a request could not be read")
            data, complete = b"", False
        if complete:
            output = Output(connection.socket, self._watch)
            task = Task(partial(self._respond, connection, request, output), request.slots or 0)
            connection.latest = task, output
            connection.count_users(+1)
            self.threads.submit(task)
            connection.request = _Request()
        elif not data:
            self._drop(connection)

    def _drop(self, connection: _Connection) -> None:
        self._selector.unregister(connection.socket)
        with contextlib.suppress(OSError):
            connection.request.body.close()
        if connection.latest:
            task, output = connection.latest
            output.disconnected = True
            self.threads.note_response_over(task)
        connection.count_users(-1)

    def _respond(
        self, connection: _Connection, request: _Request, output: Output, task: Task
    ) -> None:
        with request.body as body:
            if not output.disconnected:
                parts = request.method, request.target, request.fields
                environ = make_environ(*parts, body, self._clients)
                Call(environ, output, partial(self.threads.note_response_over, task)).run(self._app)
        connection.count_users(-1)

    def _show_full(self, full: bool) -> None:
        self._shared[0] = -monotonic() if full else 0.0
        self._answer_pings()

    def _read_ping(self) -> None:
        with contextlib.suppress(OSError):
            if ping := self._report.recv(64):
                self._pings.append(ping)
                self._answer_pings()
                return
        self._selector.unregister(self._report)

    def _answer_pings(self) -> None:
        if self._pings and not self._shared[0]:
            with contextlib.suppress(IndexError, OSError):  # Another thread may have answered.
                self._report.sendall(self._pings.popleft())
