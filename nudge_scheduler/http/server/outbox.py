"""What a client has yet to read: counted against the budget, and watched for a stall."""

import asyncio
import contextlib
import socket
import struct
from time import monotonic

from nudge_scheduler.http.server.limits import ClientLimits

# The kernel takes this much at once, so an ordinary answer needs no counting and no timer.
_UNCOUNTED = 64 * 1024
_CHECK_INTERVAL = 0.1


class Outbox:
    __slots__ = (
        "_charged",
        "_limits",
        "_loop",
        "_progress_at",
        "_sent",
        "_timer",
        "_transport",
        "_unflushed",
        "_written",
    )

    def __init__(self, transport: asyncio.Transport, limits: ClientLimits) -> None:
        self._transport = transport
        self._limits = limits
        self._loop = asyncio.get_running_loop()
        self._unflushed = b""
        self._written = self._sent = self._charged = 0
        self._progress_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.set_buffer_limit(limits.response_buffer)

    @property
    def backlog(self) -> int:
        return self._transport.get_write_buffer_size() + len(self._unflushed)

    def write(self, data: bytes) -> None:
        """At the end of the loop's turn: after any handoff, and in a cheap run with other sends."""
        if not self._unflushed:
            self._loop.call_soon(self.flush)
        self._unflushed += data
        if len(self._unflushed) > _UNCOUNTED:
            self.flush()

    def flush(self) -> None:
        data, self._unflushed = self._unflushed, b""
        if not data or self._transport.is_closing():
            return
        self._transport.write(data)
        self._written += len(data)
        if self._transport.get_write_buffer_size() > _UNCOUNTED:
            self.watch()
            if not self._limits.budget.fits(0):
                self._transport.set_write_buffer_limits(0)  # so that the backend waits

    def set_buffer_limit(self, buffer: int) -> None:
        self._transport.set_write_buffer_limits(buffer)

    def watch(self) -> None:
        """Until the backlog is gone. A transport does not say when that is."""
        self._charge(backlog := self.backlog)
        if backlog and not self._timer:
            self._progress_at = monotonic()
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check_progress)

    def finish(self) -> None:
        """Close, once all is sent."""
        self.flush()
        self.watch()
        self._transport.close()

    def linger(self) -> None:
        """Say that we have no more to send, and read on."""
        self.flush()
        self.watch()
        with contextlib.suppress(OSError, RuntimeError):  # the client has gone already
            self._transport.write_eof()

    def reset(self) -> None:
        """The only way to say that a body without framing is incomplete."""
        self.flush()
        sock = self._transport.get_extra_info("socket")
        if sock is not None and sock.fileno() >= 0:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._charge(0)

    def _check_progress(self) -> None:
        self._charge(backlog := self.backlog)
        self._timer = None
        if self._written - backlog > self._sent:
            self._sent, self._progress_at = self._written - backlog, monotonic()
        if backlog and monotonic() - self._progress_at > self._limits.send_timeout:
            self.reset()
        elif backlog:
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check_progress)

    def _charge(self, backlog: int) -> None:
        self._limits.budget.used += backlog - self._charged
        self._charged = backlog
