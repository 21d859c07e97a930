"""A backend that takes as long as each request asks.

It uses a thread for each connection, since an event loop's timers are good only to a millisecond.
"""

import base64
import contextlib
import hashlib
import json
import socket
import threading
import time
from collections import deque
from urllib.parse import parse_qsl

import httptools

from nudge_scheduler.errors import InputError
from nudge_scheduler.units import parse_duration

_HASH_INPUT = bytes(16 * 1024)  # over 2 KiB, so that hashing it releases the interpreter's lock
_GAPS_KEPT = 100_000


def _sleep_until(deadline: float) -> None:
    if (left := deadline - time.perf_counter()) > 0:
        time.sleep(left)


def _burn_until(deadline: float) -> None:
    while time.perf_counter() < deadline:
        hashlib.sha256(_HASH_INPUT)


class _Request:
    def __init__(self) -> None:
        self.target = b""
        self.headers: dict[bytes, bytes] = {}
        self.bodiless = self.keep_alive = False

    def work(self) -> tuple[float, str, float]:
        """Return its work, the model that it names, and the time that loading that model takes."""
        query = dict(parse_qsl(self.target.partition(b"?")[2].decode("latin-1")))
        stated = self.headers.get(b"x-work") or self.headers.get(b"x-nudge-size") or b"0"
        work = min(parse_duration(query.get("work", stated.decode("latin-1"))), 86400)
        load = min(parse_duration(query["load"]), 86400) if "load" in query else 0.0
        return work, query.get("model", ""), load


class _Reader:
    def __init__(self) -> None:
        self.parser = httptools.HttpRequestParser(self)
        self.complete: deque[_Request] = deque()

    def on_message_begin(self) -> None:
        self._request = _Request()

    def on_url(self, part: bytes) -> None:
        self._request.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._request.headers[name.lower()] = value

    def on_message_complete(self) -> None:
        self._request.bodiless = self.parser.get_method() == b"HEAD"
        self._request.keep_alive = self.parser.should_keep_alive()
        self.complete.append(self._request)


class Backend:
    """An HTTP server that works on `slots` requests at once, while the others wait.

    It holds one model: a request with `?model=NAME&load=TIME` takes that much longer if the request
    before it named another. `/_stats` reports its counters, and `/_stats?reset` also resets them.
    """

    def __init__(self, slots: int, burn: bool = False) -> None:
        self._slots = threading.Semaphore(slots)
        self._work_until = _burn_until if burn else _sleep_until
        self._lock = threading.Lock()
        self._present = self._peak = self._served = 0
        self._model = ""
        self._freed_at: float | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)

    def serve(self, listener: socket.socket) -> None:
        while True:
            connection, _ = listener.accept()
            threading.Thread(target=self._serve_connection, args=[connection], daemon=True).start()

    def _serve_connection(self, connection: socket.socket) -> None:
        reader = _Reader()
        errors = OSError, httptools.HttpParserError
        with connection, contextlib.suppress(*errors):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := connection.recv(65536):
                arrived = time.perf_counter()
                try:
                    reader.parser.feed_data(data)
                except httptools.HttpParserUpgrade:
                    _idle_as_a_websocket(connection, reader.complete.pop())
                    return
                while reader.complete:
                    request = reader.complete.popleft()
                    connection.sendall(self._respond(request, arrived))
                    if not request.keep_alive:
                        return
                    arrived = time.perf_counter()

    def _respond(self, request: _Request, arrived: float) -> bytes:
        if request.target.startswith(b"/_stats"):
            return _response(request, b"200 OK", self._stats(request.target.endswith(b"?reset")))
        try:
            work, model, load = request.work()
        except InputError as error:
            return _response(request, b"400 Bad Request", {"error": str(error)})
        response = _response(request, b"200 OK", {"worked": work})
        with self._lock:
            self._present += 1
            self._peak = max(self._peak, self._present)
            if self._freed_at is not None:
                self._gaps.append(arrived - self._freed_at)
                self._freed_at = None
        if not self._slots.acquire(blocking=False):
            self._slots.acquire()
            arrived = time.perf_counter()
        loaded, self._model = self._model, model
        self._work_until(arrived + work + load * (model != loaded))
        self._slots.release()
        with self._lock:
            self._present -= 1
            self._served += 1
            self._freed_at = time.perf_counter()
        return response

    def _stats(self, reset: bool) -> dict[str, object]:
        """`gap` is the median time from one request's end to the next one's arrival."""
        with self._lock:
            gaps = sorted(self._gaps)
            gap = gaps[len(gaps) // 2] if gaps else None
            stats: dict[str, object] = {"served": self._served, "peak": self._peak, "gap": gap}
            if reset:
                self._served, self._peak, self._freed_at = 0, self._present, None
                self._gaps.clear()
        return stats


def _idle_as_a_websocket(connection: socket.socket, request: _Request) -> None:
    key = request.headers.get(b"sec-websocket-key", b"") + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
    connection.sendall(
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Accept: %b\r\n\r\n" % base64.b64encode(hashlib.sha1(key).digest())
    )
    while connection.recv(4096):
        pass


def _response(request: _Request, status: bytes, document: dict[str, object]) -> bytes:
    body = json.dumps(document).encode() + b"\n"
    head = b"HTTP/1.1 %b\r\nContent-Type: application/json\r\nContent-Length: %d\r\n%b\r\n"
    closing = b"" if request.keep_alive else b"Connection: close\r\n"
    return head % (status, len(body), closing) + (b"" if request.bodiless else body)
