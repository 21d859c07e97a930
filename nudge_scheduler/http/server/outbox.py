"""Buffers the output to a client, so that a slow reader cannot use unbounded memory or time."""

import asyncio
import contextlib
import socket
import struct
from time import monotonic

from nudge_scheduler.http.server.limits import ClientLimits

# The kernel accepts this much at once, so a typical response needs no accounting and no timer.
_UNCOUNTED = 64 * 1024
_CHECK_INTERVAL = 0.1


class Outbox:
    """The bytes that have yet to be sent to one client.

    A large backlog counts against the shared buffer budget, and the connection is reset if the
    client reads nothing for the send timeout.
    """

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
        """Buffer `data` until the next event-loop iteration, or until the buffer is large.

        The delay lets a freed slot's next request be sent first, and it batches the system calls.
        """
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
                # The budget is used up, so apply backpressure to the backend at once.
                self._transport.set_write_buffer_limits(0)

    def set_buffer_limit(self, buffer: int) -> None:
        self._transport.set_write_buffer_limits(buffer)

    def watch(self) -> None:
        """Poll the backlog until it is empty, because a transport does not report its progress."""
        self._charge(backlog := self.backlog)
        if backlog and not self._timer:
            self._progress_at = monotonic()
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check_progress)

    def finish(self) -> None:
        """Close the connection once everything has been sent."""
        self.flush()
        self.watch()
        self._transport.close()

    def linger(self) -> None:
        """Close the sending half of the connection, and leave the receiving half open."""
        self.flush()
        self.watch()
        with contextlib.suppress(OSError, RuntimeError):  # The client may have disconnected.
            self._transport.write_eof()

    def reset(self) -> None:
        """Send a TCP reset, which is the only way to show that an unframed body is incomplete."""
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
