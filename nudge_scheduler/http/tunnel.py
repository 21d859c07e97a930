"""Relays a WebSocket's bytes between a client and a backend."""

import os
from collections.abc import Callable

from nudge_scheduler.http.client.connection import Connection
from nudge_scheduler.http.server.reply import Reply

_GOING_AWAY = (1001).to_bytes(2)


def _close_frame(masked: bool) -> bytes:
    """A close frame that says "going away". RFC 6455 requires a mask on frames sent to a server."""
    if not masked:
        return b"\x88\x02" + _GOING_AWAY
    mask = os.urandom(4)
    return b"\x88\x82" + mask + bytes(a ^ b for a, b in zip(_GOING_AWAY, mask, strict=False))


class _Frames:
    """Tracks frame boundaries in one direction, so that a close frame can be inserted safely."""

    __slots__ = ("_head", "_left")

    def __init__(self) -> None:
        self._head, self._left = b"", 0

    @property
    def between(self) -> bool:
        return not (self._head or self._left)

    def feed(self, data: bytes) -> None:
        data, at = self._head + data, self._left
        while len(data) - at >= 2:
            masked, length = divmod(data[at + 1], 128)
            after_length = at + 2 + {126: 2, 127: 8}.get(length, 0)
            if after_length > len(data):
                break
            if length > 125:
                length = int.from_bytes(data[at + 2 : after_length])
            at = after_length + 4 * masked + length
        self._head, self._left = data[at:], max(at - len(data), 0)


class Tunnel:
    """One open WebSocket. It stops reading from one side while the other is slow to receive."""

    __slots__ = ("_backend", "_client", "_on_close", "_to_backend", "_to_client")

    def __init__(self, backend: Connection, on_close: Callable[["Tunnel"], object]) -> None:
        self._backend, self._on_close = backend, on_close
        self._to_client, self._to_backend = _Frames(), _Frames()

    def open(self, reply: Reply, reason: bytes, fields: bytes, first_bytes: bytes) -> None:
        self._backend.user = self
        self._client = reply.switch(reason, fields, self)
        self._client.start_tunnel(self)
        self.received(first_bytes)

    def close(self) -> None:
        """Send "going away" to both ends. An end that is in mid-frame is only disconnected."""
        if self._to_client.between:
            self._client.send(_close_frame(masked=False))
        if self._to_backend.between:
            self.from_client(_close_frame(masked=True))
        self.lost(None)

    def from_client(self, data: bytes) -> None:
        if not self._backend.transport.is_closing():
            self._to_backend.feed(data)
            self._backend.write(data)
            if self._backend.congested:
                self._client.set_reading(False)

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
        self._to_client.feed(data)
        self._client.send(data)

    def writable(self) -> None:
        self._client.set_reading(True)

    def timed_out(self) -> None:
        """Do nothing, since a tunnel has no timeout."""

    def lost(self, unclean: str | None) -> None:
        self._client.end_early(framed=True)
        self.client_left()
