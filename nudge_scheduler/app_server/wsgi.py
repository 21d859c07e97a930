"""Serves a WSGI app (PEP 3333) as an ASGI app, with a thread for each request.

a2wsgi 1.10 does this job too, but it goes on iterating a response after the client has left, sends
the status before the app can replace it with an error, and hangs its thread if a send fails.
"""

import asyncio
import contextlib
import logging
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, Any
from urllib.parse import unquote_to_bytes

from anyio import CapacityLimiter, to_thread

log = logging.getLogger("uvicorn.error")

_BODY_IN_MEMORY = 1 << 20  # A larger request body goes to a temporary file.


class _Disconnected(ConnectionError):
    """Nobody reads the response any more."""


class WsgiAdapter:
    """An ASGI app that runs a WSGI app.

    Threads are made on demand and reused, and have no limit of their own. The scheduler already
    limits the requests, so a second limit could only make one wait where nobody can order it. This
    also covers a reload of `--slots`, and the requests that take no slot.
    """

    def __init__(self, app: Any) -> None:
        self._app = app
        self._no_limit: CapacityLimiter | None = None  # It can only be made in an event loop.

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        self._no_limit = self._no_limit or CapacityLimiter(math.inf)
        # The scheduler already has the whole body, so reading it first delays nothing.
        with SpooledTemporaryFile(_BODY_IN_MEMORY) as body:
            message: dict[str, Any] = {"more_body": True}
            while message.get("more_body"):
                message = await receive()
                if "body" not in message:  # The request was abandoned.
                    return
                body.write(message["body"])
            response = _Response(scope["method"], receive, send)
            call = partial(response.run, self._app, _environ(scope, body))
            try:
                await to_thread.run_sync(call, abandon_on_cancel=True, limiter=self._no_limit)
            except asyncio.CancelledError:
                # The worker is stopping. A traceback would not show the thread's frames.
                log.warning("the worker stops while %r is still running", scope["path"])
            finally:
                await response.finish()


def _environ(scope: Any, body: IO[bytes]) -> dict[str, Any]:
    """Describe a request whose body has just been written to a file."""
    environ: dict[str, Any] = {}
    for name, value in scope["headers"]:
        # X_Forwarded_For would have the same key as X-Forwarded-For, so a client could forge that.
        if b"_" not in name:
            key, text = "HTTP_" + name.decode().upper().replace("-", "_"), value.decode("latin-1")
            if key in environ:
                text = environ[key] + ("; " if name == b"cookie" else ",") + text
            environ[key] = text
    if "HTTP_CONTENT_TYPE" in environ:
        environ["CONTENT_TYPE"] = environ.pop("HTTP_CONTENT_TYPE")
    # Django reads no body without a length, so a chunked one is given its length too.
    if environ.pop("HTTP_CONTENT_LENGTH", None) or environ.pop("HTTP_TRANSFER_ENCODING", None):
        environ["CONTENT_LENGTH"] = str(body.tell())
    body.seek(0)
    host = environ.get("HTTP_HOST") or "localhost"
    name, colon, port = host.rpartition(":")
    if not (colon and port.isdecimal()):
        name, port = host, "443" if scope["scheme"] == "https" else "80"
    return environ | {
        "REQUEST_METHOD": scope["method"],
        "SCRIPT_NAME": "",
        "PATH_INFO": unquote_to_bytes(scope["raw_path"]).decode("latin-1"),
        "QUERY_STRING": scope["query_string"].decode("latin-1"),
        "SERVER_NAME": name,
        "SERVER_PORT": port,
        "SERVER_PROTOCOL": f"HTTP/{scope['http_version']}",
        "REMOTE_ADDR": scope["client"][0] if scope.get("client") else "",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": scope["scheme"],
        "wsgi.input": body,
        "wsgi.input_terminated": True,
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": True,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
    }


class _Response:
    """One call of a WSGI app. The coroutines run in the event loop, and the rest in a thread."""

    def __init__(self, method: str, receive: Any, send: Any) -> None:
        self._method, self._receive, self._send = method, receive, send
        self._loop = asyncio.get_running_loop()
        self._head: dict[str, Any] | None = None
        self._head_sent = False
        self._bytes_left = sys.maxsize  # before the body has the length that the head states
        self._last_send: Future[None] | None = None
        self._disconnect: asyncio.Task[Any] | None = None  # ends when the connection closes

    def run(self, app: Any, environ: dict[str, Any]) -> None:
        with contextlib.suppress(_Disconnected):
            chunks: Iterable[bytes] = app(environ, self._start_response)
            try:
                for chunk in chunks:
                    self._write(chunk)
                    if self._last_send:
                        break
                self._write(b"", last=True)
            finally:
                if close := getattr(chunks, "close", None):
                    close()

    async def finish(self) -> None:
        if self._disconnect:
            self._disconnect.cancel()
        if self._last_send and self._last_send.done():
            self._last_send.result()
        elif self._last_send:
            await asyncio.wrap_future(self._last_send)

    def _start_response(
        self, status: str, headers: list[tuple[str, str]], exc_info: Any = None
    ) -> Callable[[bytes], None]:
        if exc_info and self._head_sent:
            raise exc_info[1].with_traceback(exc_info[2])
        if self._head and not exc_info:
            raise RuntimeError("the WSGI app called start_response twice")
        code = int(status.partition(" ")[0])
        fields = [(k.lower().encode("latin-1"), v.strip().encode("latin-1")) for k, v in headers]
        if code in (204, 304):  # uvicorn would expect a body of the stated length.
            fields = [field for field in fields if field[0] != b"content-length"]
        bodiless = code in (204, 304) or self._method == "HEAD"
        self._bytes_left = 0 if bodiless else int(dict(fields).get(b"content-length", sys.maxsize))
        self._head = {"type": "http.response.start", "status": code, "headers": fields}
        return self._write

    def _write(self, chunk: bytes, last: bool = False) -> None:
        if self._last_send:
            return
        if not self._head:
            raise RuntimeError("the WSGI app did not call start_response")
        if not isinstance(chunk, bytes | bytearray | memoryview):
            raise TypeError(f"the WSGI app's body must be bytes, not {type(chunk).__name__}")
        chunk = bytes(chunk[: self._bytes_left])
        self._bytes_left -= len(chunk)
        last = last or not self._bytes_left
        head, self._head_sent = None if self._head_sent else self._head, True
        sending = asyncio.run_coroutine_threadsafe(self._deliver(head, chunk, last), self._loop)
        if last:  # Most responses are one chunk, and so never wait for the event loop.
            self._last_send = sending
        else:  # Waiting keeps the app from running ahead of a slow client.
            sending.result()

    async def _deliver(self, head: dict[str, Any] | None, chunk: bytes, last: bool) -> None:
        if head:
            await self._send(head)
        await self._send({"type": "http.response.body", "body": chunk, "more_body": not last})
        if not last:
            self._disconnect = self._disconnect or asyncio.create_task(self._receive())
            if self._disconnect.done():
                raise _Disconnected
