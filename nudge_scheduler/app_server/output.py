"""Writes one response of a WSGI app to the scheduler's socket."""

import contextlib
import os
import socket
import threading
from collections.abc import Callable
from time import monotonic

HOLD = 0.002  # Chunks that follow each other within this many seconds are sent together.
_MOST_HELD = 64 * 1024
_NEVER_HELD = 16  # So few chunks cost little, and are sent even if the app then keeps the GIL.


class Disconnected(ConnectionError):
    """Nobody reads the response any more."""


class Output:
    """The bytes of one response. A write blocks while the scheduler is not reading.

    A system call for each of many small chunks would cost more than the app does, so a quick run of
    them is held. The app may block after any chunk, so `watch` asks another thread to call `flush`
    every `HOLD` seconds.
    """

    def __init__(self, connection: socket.socket, watch: Callable[["Output"], None]) -> None:
        self._socket, self._watch = connection, watch
        self._lock = threading.Lock()
        self._framed = b""  # goes out before `_held`
        self._held = bytearray()
        self._chunked = self._watched = False
        self._sends, self._sent_at = 0, 0.0
        self.disconnected = False

    def start(self, head: bytes, chunked: bool) -> None:
        self._framed, self._chunked = head, chunked

    def write(self, data: bytes) -> None:
        if self.disconnected:
            raise Disconnected
        with self._lock:
            if len(self._held) + len(data) >= _MOST_HELD:
                self._send(data)
            elif self._watched:
                self._held += data
            elif self._sends >= _NEVER_HELD and monotonic() - self._sent_at < HOLD:
                self._held += data
                self._watched = True
                self._watch(self)
            else:
                self._send(data)

    def end(self, data: bytes) -> None:
        with self._lock:
            self._send(data, b"0\r\n\r\n" if self._chunked else b"")

    def send_file(self, descriptor: int, offset: int, count: int) -> int:
        """Send part of a file in a response of stated length, and return how many bytes it had."""
        with self._lock:
            self._send(b"")
            sent = 0
            try:
                while sent < count and (
                    more := os.sendfile(
                        self._socket.fileno(), descriptor, offset + sent, count - sent
                    )
                ):
                    sent += more
            except ConnectionError:
                raise Disconnected from None
            return sent

    def cut(self) -> None:
        """End the connection, which shows that the response is incomplete."""
        with self._lock, contextlib.suppress(OSError):
            self._send(b"")
            self._socket.shutdown(socket.SHUT_RDWR)

    def flush(self) -> bool:
        """Send what is held, without blocking. Return True if this must be called again."""
        if not self._lock.acquire(blocking=False):
            return True
        try:
            self._watched = bool(data := self._take(b""))
            if data:
                self._framed = data[self._socket.send(data, socket.MSG_DONTWAIT) :]
        except BlockingIOError:
            self._framed = data
        except OSError:
            self._watched, self.disconnected = False, True
        finally:
            again = self._watched
            self._lock.release()
        return again

    def _take(self, data: bytes) -> bytes:
        if self._held:
            data = bytes(self._held) + data
            self._held.clear()
        if self._chunked and data:
            data = b"%x\r\n%b\r\n" % (len(data), data)
        data, self._framed = self._framed + data, b""
        return data

    def _send(self, data: bytes, ending: bytes = b"") -> None:
        try:
            if data := self._take(data) + ending:
                self._socket.sendall(data)
        except ConnectionError:
            raise Disconnected from None
        self._sends, self._sent_at = self._sends + 1, monotonic()
