"""A WebSocket's bytes, carried both ways. Each side waits while the other is slow to read."""

from collections.abc import Callable

from nudge_scheduler.wire.client.connection import Connection
from nudge_scheduler.wire.server.reply import Reply

_GOING_AWAY = b"\x88\x02" + (1001).to_bytes(2)


class _Frames:
    """Follows a server's frames only as far as to know when one has ended."""

    __slots__ = ("_head", "_left")

    def __init__(self) -> None:
        self._head, self._left = b"", 0

    @property
    def between(self) -> bool:
        return not (self._head or self._left)

    def feed(self, data: bytes) -> None:
        data, at = self._head + data, self._left
        while len(data) - at >= 2:
            length = data[at + 1] & 127
            payload = at + 2 + {126: 2, 127: 8}.get(length, 0)
            if payload > len(data):
                break
            at = payload + (int.from_bytes(data[at + 2 : payload]) if length > 125 else length)
        self._head, self._left = data[at:], max(at - len(data), 0)


class Tunnel:
    __slots__ = ("_backend", "_client", "_frames", "_on_close")

    def __init__(self, backend: Connection, on_close: Callable[["Tunnel"], object]) -> None:
        self._backend, self._on_close, self._frames = backend, on_close, _Frames()

    def open(self, reply: Reply, reason: bytes, fields: bytes, first_bytes: bytes) -> None:
        self._backend.user = self
        self._client = reply.switch(reason, fields, self)
        self._client.hand_over(self)
        self.received(first_bytes)

    def close(self) -> None:
        """Tells the client that we are going away, so that it connects again."""
        if self._frames.between:
            self._client.send(_GOING_AWAY)
        self.lost(None)

    def from_client(self, data: bytes) -> None:
        if not self._backend.transport.is_closing():
            self._backend.write(data)
            if self._backend.congested:
                self._client.listen(False)

    def client_congested(self, congested: bool) -> None:
        if self._backend.transport.is_closing():
            return
        if congested:
            self._backend.transport.pause_reading()
        else:
            self._backend.transport.resume_reading()

    def client_left(self) -> None:
        self._backend.close()
        self._on_close(self)

    def received(self, data: bytes) -> None:
        self._frames.feed(data)
        self._client.send(data)

    def writable(self) -> None:
        self._client.listen(True)

    def timed_out(self) -> None:
        """It sets no alarm."""

    def lost(self, doubt: str | None) -> None:
        self._client.break_off(framed=True)
        self.client_left()
