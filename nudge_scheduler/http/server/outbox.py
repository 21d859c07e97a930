"""Buffers the output to a client, so that a slow reader neither holds a slot nor fills memory."""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Callable
from time import monotonic

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.server.limits import ClientLimits, Pace
from nudge_scheduler.http.splice import splice

if sys.platform == "linux":
    import fcntl
    import termios

# The kernel accepts this much at once, so a typical response needs no accounting and no timer.
UNCOUNTED = 64 * 1024
_CHECK_INTERVAL = 0.1
# A client that empties its socket's buffer this quickly is waited for, which spares the copying.
_GRACE = 0.005
_TUNNEL_BUFFER = 64 * 1024
# A client that limits its own rate, as curl does, reads megabytes at once and then sleeps. It may
# pause for one --send-timeout per burst that it has received, unless a backend is waiting for it.
_BURST, _LONGEST_PAUSE = 2**20, 10


class Outbox:
    """The bytes that have yet to be sent to one client.

    They wait in the transport up to `--response-buffer`, and beyond that on disk, all within the
    shared budget. Once that has no room the outbox is *congested*, and its writer should pause.
    The connection is reset if the client stalls or trickles.

    The transport's protocol passes on `pause_writing` and `resume_writing`. `on_change` is called
    when `behind` or `congested` may have changed.
    """

    __slots__ = (
        "_charged",
        "_closes",
        "_grace",
        "_half_closes",
        "_limits",
        "_loop",
        "_on_change",
        "_overflow",
        "_pace",
        "_spool",
        "_timer",
        "_transport",
        "_tunnels",
        "_unflushed",
        "_written",
        "behind",
        "congested",
    )

    def __init__(
        self, transport: asyncio.Transport, limits: ClientLimits, on_change: Callable[[], None]
    ) -> None:
        self._transport, self._limits = transport, limits
        self._on_change: Callable[[], None] | None = on_change
        self._loop = asyncio.get_running_loop()
        # Bytes go from the last of these to the first, and then to the transport.
        self._spool, self._overflow, self._unflushed = Body(), bytearray(), b""
        self._written = self._charged = 0
        self._timer: asyncio.TimerHandle | None = None
        self._grace: asyncio.TimerHandle | None = None
        self._closes = self._half_closes = self._tunnels = False
        self.behind = self.congested = False  # It is behind while the transport's buffer is full.
        transport.set_write_buffer_limits(limits.response_buffer)

    @property
    def backlog(self) -> int:
        held = self._spool.size + len(self._overflow) + len(self._unflushed)
        return self._transport.get_write_buffer_size() + held

    def is_closing(self) -> bool:
        return self._closes or self._transport.is_closing()

    def write(self, data: bytes) -> None:
        """Buffer `data` until the next event-loop iteration, or until the buffer is large.

        The delay lets a freed slot's next request be sent first, and it batches the system calls.
        """
        if not self._unflushed:
            self._loop.call_soon(self.flush)
        self._unflushed += data
        if len(self._unflushed) > UNCOUNTED:
            self.flush()

    def flush(self) -> None:
        data, self._unflushed = self._unflushed, b""
        if not data or self._transport.is_closing():
            return
        if self.behind and not self._tunnels:
            self._hold(data)
        else:
            self._send(data)
        if self.behind or self._transport.get_write_buffer_size() > UNCOUNTED:
            self._watch()
            if not self._limits.budget.fits(0):  # Not even the memory buffer can be had.
                self._transport.set_write_buffer_limits(0)
            self._update()

    def send_from(self, source: int, most: int) -> int:
        """Send up to `most` bytes that have arrived at a socket, uncopied. Return their number."""
        self.flush()
        if self.backlog or self.is_closing():
            return 0
        moved, rest = splice(source, self._transport.get_extra_info("socket").fileno(), most)
        self._written += moved
        if rest:
            self._send(rest)
        if self._transport.get_write_buffer_size():
            self._end_grace()
            self._grace = self._loop.call_later(_GRACE, self._end_grace)
            self._transport.set_write_buffer_limits(0)
        return moved + len(rest)

    def start_tunnel(self) -> None:
        """Buffer little from now on, since a WebSocket holds no slot and its messages go stale."""
        self._tunnels = True
        self._transport.set_write_buffer_limits(_TUNNEL_BUFFER)

    def pause_writing(self) -> None:
        self.behind = True
        self._watch()
        self._update()

    def resume_writing(self) -> None:
        # The transport is in mid-write. Until it has finished, `behind` keeps new bytes in order.
        self._loop.call_soon(self._refill)

    def finish(self) -> None:
        """Close the connection once everything has been sent."""
        self._closes = True
        self._end_if_sent()

    def linger(self) -> None:
        """Close the sending half of the connection after the backlog, and leave the other open."""
        self._half_closes = True
        self._end_if_sent()

    def reset(self) -> None:
        """Send a TCP reset, which is the only way to show that an unframed body is incomplete."""
        self.flush()
        sock = self._transport.get_extra_info("socket")
        if sock is not None and sock.fileno() >= 0:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def close(self) -> None:
        for timer in filter(None, (self._timer, self._grace)):
            timer.cancel()
        self._spool.close()
        self._spool, self._overflow, self._on_change = Body(), bytearray(), None
        self._charge(0)

    def _end_grace(self) -> None:
        if self._grace:
            self._grace.cancel()
            self._grace = None
            self._update()

    def _send(self, data: bytes) -> None:
        self._written += len(data)
        self._transport.write(data)

    def _hold(self, data: bytes) -> None:
        if not self._overflow:
            with contextlib.suppress(OSError):
                self._spool.append_if_spare(data)
                return
        self._overflow += data  # The disk is full, so the outbox is congested until this is sent.

    def _refill(self) -> None:
        _, high = self._transport.get_write_buffer_limits()
        if self._transport.is_closing() or self._transport.get_write_buffer_size() > high:
            return  # In the second case it has filled up again, and will resume again.
        self.behind = False
        limit = _TUNNEL_BUFFER if self._tunnels else self._limits.response_buffer
        self._transport.set_write_buffer_limits(limit)
        while self._spool.size and not (self.behind or self._transport.is_closing()):
            self._send(self._spool.take())
        if self._overflow and not (self._spool.size or self._transport.is_closing()):
            data, self._overflow = bytes(self._overflow), bytearray()
            self._send(data)
        self._watch()
        if self._closes or self._half_closes:
            self._end_if_sent()
        self._update(changed=True)

    def _end_if_sent(self) -> None:
        self.flush()
        self._watch()
        if self._spool.size or self._overflow:
            return
        if self._closes:
            self._transport.close()
        else:
            with contextlib.suppress(OSError, RuntimeError):  # The client may have disconnected.
                self._transport.write_eof()

    def _update(self, changed: bool = False) -> None:
        spools = self._limits.budget.has_room_for_responses and not (self._overflow or self._grace)
        was, self.congested = self.congested, self.behind and (self._tunnels or not spools)
        if self._on_change and (changed or was != self.congested):
            self._on_change()

    def _watch(self) -> None:
        """Poll the backlog until it is empty, because a transport does not report its progress."""
        if not self._on_change:  # The connection has been lost.
            return
        self._charge(backlog := self.backlog)
        if backlog and not self._timer:
            self._pace = Pace()
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check_progress)

    def _check_progress(self) -> None:
        self._charge(backlog := self.backlog)
        self._timer = None
        if not backlog:
            return
        received = self._written - self._transport.get_write_buffer_size() - self._in_kernel()
        timeouts = 1 if self.congested else min(max(received / _BURST, 1), _LONGEST_PAUSE)
        if self._pace.time_left(received, timeouts * self._limits.send_timeout, monotonic()) < 0:
            self.reset()
        else:
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check_progress)
            self._update()

    def _in_kernel(self) -> int:
        """Return the bytes in the socket's send queue.

        It can hold megabytes, and takes no more until a third have gone. A steady reader would
        look stalled meanwhile.
        """
        if sys.platform == "linux" and (sock := self._transport.get_extra_info("socket")):
            with contextlib.suppress(OSError, ValueError):
                queued = fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4))
                return int.from_bytes(queued, sys.byteorder)
        return 0

    def _charge(self, backlog: int) -> None:
        self._limits.budget.used += backlog - self._charged
        self._charged = backlog
