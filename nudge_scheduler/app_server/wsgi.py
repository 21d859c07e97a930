"""Calls a WSGI app for one request, as PEP 3333 describes."""

import contextlib
import io
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import IO, Any
from urllib.parse import unquote_to_bytes

from nudge_scheduler.app_server.clients import Clients
from nudge_scheduler.app_server.output import Disconnected, Output
from nudge_scheduler.http.head import HOP_BY_HOP, TOKEN, Fields, date_line

log = logging.getLogger("uvicorn.error")  # --log-level and --log-format apply to this logger.

_STATUS = re.compile(r"([2-9]\d\d)(?: ([^\x00-\x08\n-\x1f\x7f]*))?")
_FIELD = re.compile(rf"{TOKEN}\n[^\x00-\x08\n-\x1f\x7f]*")
_UNKNOWN = sys.maxsize
_BLOCK = 64 * 1024
_TIME_TO_DISCARD = 0.1


class FileWrapper:
    """`wsgi.file_wrapper`: a response that the kernel can copy, if it is an ordinary file."""

    def __init__(self, filelike: Any, blksize: int = _BLOCK) -> None:
        self.filelike, self.blksize = filelike, blksize
        # Werkzeug seeks in the wrapper to serve a range, if it finds these.
        for name in ("close", "seekable", "seek", "tell"):
            if hasattr(filelike, name):
                setattr(self, name, getattr(filelike, name))

    def __iter__(self) -> "FileWrapper":
        return self

    def __next__(self) -> Any:
        if block := self.filelike.read(self.blksize):
            return block
        raise StopIteration

    def extent(self) -> tuple[int, int, int] | None:
        """Return the descriptor, the position and the bytes left, if `read` would give just those.

        A gzip file, for one, also has a descriptor, but that gives the compressed bytes.
        """
        with contextlib.suppress(AttributeError, OSError, ValueError):
            read = self.filelike.read
            file = getattr(
                read, "__wrapped__", read
            ).__self__  # A temporary file wraps its methods.
            if type(getattr(file, "raw", file)) is io.FileIO:
                file.flush()
                left = os.fstat(file.fileno()).st_size - file.tell()
                return (file.fileno(), file.tell(), left) if left > _BLOCK else None
        return None


def make_environ(
    method: bytes, target: bytes, fields: Fields, body: IO[bytes], clients: Clients
) -> dict[str, Any]:
    """Describe a request whose body has just been written to a file."""
    environ: dict[str, Any] = {}
    for name, value in fields:
        # X_Forwarded_For would have the same key as X-Forwarded-For, so a client could forge that.
        if b"_" not in name:
            key, text = "HTTP_" + name.decode().upper().replace("-", "_"), value.decode("latin-1")
            if key in environ:
                text = environ[key] + ("; " if key == "HTTP_COOKIE" else ",") + text
            environ[key] = text
    if "HTTP_CONTENT_TYPE" in environ:
        environ["CONTENT_TYPE"] = environ.pop("HTTP_CONTENT_TYPE")
    # Django reads no body without a length, so a chunked one is given its length too.
    if environ.pop("HTTP_CONTENT_LENGTH", None) or environ.pop("HTTP_TRANSFER_ENCODING", None):
        environ["CONTENT_LENGTH"] = str(body.tell())
    body.seek(0)
    secure = environ.get("HTTP_X_FORWARDED_PROTO") in ("https", "wss")
    chain = environ.get("HTTP_X_FORWARDED_FOR")  # A job from the API has no client.
    host = environ.get("HTTP_HOST") or "localhost"
    server, colon, port = host.rpartition(":")
    if not (colon and port.isdecimal()):
        server, port = host, "443" if secure else "80"
    raw_path, _, query = target.partition(b"#")[0].partition(b"?")
    path, prefix = unquote_to_bytes(raw_path), os.environb.get(b"SCRIPT_NAME", b"").rstrip(b"/")
    if (path + b"/").startswith(prefix + b"/"):  # If not, a proxy has already removed the prefix.
        path = path[len(prefix) :]
    return environ | {
        "REQUEST_METHOD": method.decode(),
        "RAW_URI": target.decode("latin-1"),
        "SCRIPT_NAME": prefix.decode("latin-1"),
        "PATH_INFO": path.decode("latin-1"),
        "QUERY_STRING": query.decode("latin-1"),
        "SERVER_NAME": server,
        "SERVER_PORT": port,
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": clients.find(chain)[0] if chain else "",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "https" if secure else "http",
        "wsgi.input": body,
        "wsgi.input_terminated": True,
        "wsgi.errors": sys.stderr,
        "wsgi.file_wrapper": FileWrapper,
        "wsgi.multithread": True,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
    }


class Call:
    """One call of a WSGI app. `on_ending` is called before the response's last byte is sent."""

    def __init__(
        self, environ: dict[str, Any], output: Output, on_ending: Callable[[], None]
    ) -> None:
        self._environ, self._output, self._on_ending = environ, output, on_ending
        self._is_head = environ["REQUEST_METHOD"] == "HEAD"
        self._head = b""
        self._started = self._ended = False
        self._chunked = True
        self._bytes_left = _UNKNOWN  # before the body has the length that the head states

    def run(self, app: Any) -> None:
        chunks = None
        with self._reporting_errors():
            chunks = app(self._environ, self._start_response)
            self._send(chunks)
        with self._reporting_errors():
            if close := getattr(chunks, "close", None):
                close()

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except Disconnected:
            pass
        except BaseException:  # Not even `sys.exit` in a view may end the worker.
            log.exception("Exception in WSGI application")
            if not self._started:
                self._head, text = b"", "Internal Server Error"
                self._start_response(f"500 {text}", [("Content-Type", "text/plain; charset=utf-8")])
                with contextlib.suppress(Disconnected):
                    self._write(text.encode(), last=True)
            elif not self._ended:
                self._ended = True
                self._output.cut()

    def _send(self, chunks: Iterable[bytes]) -> None:
        if type(chunks) is FileWrapper:
            if not self._chunked:  # It is no stream, which a larger read would delay.
                chunks.blksize = max(chunks.blksize, _BLOCK)
            if self._head and not self._started and (extent := chunks.extent()):
                self._send_file(*extent)
                return
        rest = iter(chunks)
        for chunk in rest:
            self._write(chunk)
            if self._ended:
                if (
                    type(chunks) is not FileWrapper
                ):  # A generator may have code after its last yield.
                    self._discard(rest)
                return
        self._write(b"", last=True)

    def _discard(self, rest: Iterator[bytes]) -> None:
        """Run a body that is no longer sent, as for HEAD, to its end, unless it seems endless."""
        deadline = monotonic() + _TIME_TO_DISCARD
        for _ in rest:
            if monotonic() > deadline:
                return

    def _send_file(self, descriptor: int, offset: int, size: int) -> None:
        if self._chunked:
            self._head += b"Content-Length: %d\r\n" % size
            self._chunked, self._bytes_left = False, size
        self._begin()
        # The last byte goes the usual way, since the thread is not past its response until then.
        count = max(min(size, self._bytes_left) - 1, 0)
        sent = self._output.send_file(descriptor, offset, count) if count else 0
        self._bytes_left -= sent
        self._write(os.pread(descriptor, 1, offset + sent), last=True)

    def _start_response(
        self, status: str, headers: list[tuple[str, str]], exc_info: Any = None
    ) -> Callable[[bytes], None]:
        if exc_info and self._started:
            raise exc_info[1].with_traceback(exc_info[2])
        if self._head and not exc_info:
            raise RuntimeError("the WSGI app called start_response twice")
        if not (parts := _STATUS.fullmatch(status)):
            raise ValueError(f"the WSGI app's status is not valid: {status!r}")
        has_no_body = parts[1] in ("204", "304")
        lines, length, date = [f"HTTP/1.1 {parts[1]} {parts[2] or ''}\r\n"], None, date_line()
        for name, value in headers:
            if not _FIELD.fullmatch(f"{name}\n{(value := value.strip())}"):
                raise ValueError(f"the WSGI app's header {name!r} has a forbidden character")
            key = name.lower().encode()
            if key == b"content-length":
                if (length := int(value)) < 0:
                    raise ValueError("the WSGI app's Content-Length is negative")
            elif key not in HOP_BY_HOP:
                lines.append(f"{name}: {value}\r\n")
                date = b"" if key == b"date" else date
        if length is not None and not has_no_body:
            lines.append(f"Content-Length: {length}\r\n")
        self._head = "".join(lines).encode("latin-1") + date
        length = 0 if has_no_body or self._is_head else length
        self._chunked, self._bytes_left = length is None, _UNKNOWN if length is None else length
        return self._write

    def _begin(self) -> None:
        if not self._head:
            raise RuntimeError("the WSGI app did not call start_response")
        framing = b"Transfer-Encoding: chunked\r\n\r\n" if self._chunked else b"\r\n"
        self._output.start(self._head + framing, self._chunked)
        self._started = True

    def _write(self, chunk: bytes, last: bool = False) -> None:
        if self._ended:
            return
        if type(chunk) is not bytes:
            if not isinstance(chunk, (bytes, bytearray, memoryview)):
                raise TypeError(f"the WSGI app's body must be bytes, not {type(chunk).__name__}")
            chunk = bytes(chunk)
        if not self._started:
            self._begin()
        if len(chunk) >= self._bytes_left or (last and self._chunked):
            self._ended = True
            self._on_ending()
            self._output.end(chunk[: self._bytes_left])
        elif last:
            raise RuntimeError("the WSGI app's body is shorter than its Content-Length")
        else:
            self._bytes_left -= len(chunk)
            self._output.write(chunk)
