"""One connection to a backend, plain or over TLS."""

import asyncio
import contextlib
import select
import socket
import ssl
from collections.abc import Callable
from functools import cached_property
from time import monotonic
from typing import Protocol, cast

from nudge_scheduler.loop import Alarm

_READ = 256 * 1024
# After so many small reads in quick succession, the next ones are made at intervals.
_TRICKLE, _SMALL_READ, _QUICK_SUCCESSION, _READ_INTERVAL = 32, 32 * 1024, 0.005, 0.002
_ALERTS = {
    "TLSV13_ALERT_CERTIFICATE_REQUIRED": "demands a client certificate, which is not supported",
    "SSLV3_ALERT_HANDSHAKE_FAILURE": (
        "refused the TLS handshake: it demands a client certificate, which is not supported, "
        "or has no cipher in common with the scheduler"
    ),
}


def describe_tls_error(error: ssl.SSLError) -> str:
    """Return words that complete "the backend ..."."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"has a certificate that failed verification ({error.verify_message})"
    return _ALERTS.get(error.reason) or f"failed in TLS ({error.reason})"


class User(Protocol):
    """The exchange or tunnel that is using a connection, and receives its events."""

    def received(self, data: bytes) -> None: ...
    def writable(self) -> None: ...
    def timed_out(self) -> None: ...

    def lost(self, unclean: str | None) -> None:
        """Handle the end of the connection.

        `unclean` is None after an orderly close. Otherwise it says why data may be missing.
        """


class Connection(asyncio.Protocol):
    """A plain connection to a backend. It passes events to its `user`, which is None if idle."""

    transport: asyncio.Transport
    tls_failure = ""  # why TLS ended the connection, if it did; completes "the backend ..."

    def __init__(self, on_close: Callable[["Connection"], object]) -> None:
        self._on_close = on_close
        self._spare: socket.socket | None = None
        self.user: User | None = None
        self.alarm = Alarm(self._on_alarm)
        self.opened_at = monotonic()
        self.reused = False
        self.congested = False
        self._small_reads, self._read_at = 0, 0.0
        self._next_read: asyncio.TimerHandle | None = None

    def write(self, data: bytes) -> None:
        self.transport.write(data)

    def set_reading(self, reading: bool) -> None:
        self._cancel_next_read()
        (self.transport.resume_reading if reading else self.transport.pause_reading)()

    def gather(self, size: int) -> None:
        """Note a read in mid-response, and let the pieces pile up if they are many and small.

        An export that writes each row would otherwise wake the scheduler for each, which costs more
        than the row did. At a low priority, it would also lose its core each time.
        """
        now, earlier = monotonic(), self._read_at
        trickles = size < _SMALL_READ and now - earlier < _QUICK_SUCCESSION
        self._small_reads, self._read_at = (self._small_reads + 1) * trickles, now
        if self._small_reads > _TRICKLE and not self.transport.is_closing():
            self.set_reading(False)
            loop = asyncio.get_running_loop()
            self._next_read = loop.call_later(_READ_INTERVAL, self.set_reading, True)

    def start_exchange(self, user: User) -> None:
        self.user, self._small_reads = user, 0

    def close(self) -> None:
        self.user = None
        self._cancel_next_read()
        self.alarm.close()
        self.drop_spare()
        self._on_close(self)
        self.transport.abort()

    def keep_spare(self) -> None:
        """Duplicate the socket, so that a response can still be read after a write fails.

        A backend may reject a large body and disconnect. The next write then fails, and the event
        loop closes its socket without reading the rejection.
        """
        if self._spare:
            return
        with contextlib.suppress(OSError):
            self._spare = self.transport.get_extra_info("socket").dup()
            self._spare.setblocking(False)

    def drop_spare(self) -> None:
        if self._spare:
            self._spare.close()
            self._spare = None

    def is_readable(self) -> bool:
        """Return True if data or a close has arrived that the event loop has not yet seen."""
        return hasattr(select, "poll") and bool(self._poller.poll(0))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # With a limit of zero, any unsent byte marks the connection as congested. The backend then
        # paces a large body, and a connection is never reused with part of a request unsent.
        self.transport.set_write_buffer_limits(0)

    def data_received(self, data: bytes) -> None:
        if self.user:
            self.user.received(data)
        else:
            self.close()  # Data on an idle connection, such as a 408, means that it is closing.

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        if self.user:
            self.user.writable()

    def connection_lost(self, error: Exception | None) -> None:
        while unread := self._read_spare():
            self.data_received(unread)
        self._end("was reset" if error else self._why_unclean())

    def _cancel_next_read(self) -> None:
        if self._next_read:
            self._next_read.cancel()
            self._next_read = None

    def _why_unclean(self) -> str | None:
        return None

    def _read_spare(self) -> bytes:
        with contextlib.suppress(OSError):
            return self._spare.recv(_READ) if self._spare else b""
        return b""

    def _end(self, unclean: str | None) -> None:
        user = self.user
        self.close()
        if user:
            user.lost(unclean)

    @cached_property
    def _poller(self) -> "select.poll":
        poller = select.poll()
        poller.register(self.transport.get_extra_info("socket").fileno(), select.POLLIN)
        return poller

    def _on_alarm(self) -> None:
        if self.user:
            self.user.timed_out()
        else:
            self.close()


class TlsConnection(Connection):
    """A TLS connection, which drives OpenSSL directly over a plain transport.

    uvloop's own TLS does not distinguish a cut connection from a closure alert, as RFC 9112 (9.8)
    requires. It also drops buffered data if the connection ends while reading is paused.
    """

    def __init__(
        self, on_close: Callable[[Connection], object], context: ssl.SSLContext, host: str
    ) -> None:
        super().__init__(on_close)
        self._inward, self._outward = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._inward, self._outward, server_hostname=host)
        self._ended = False
        self._handshake: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()

    async def finish_handshake(self) -> None:
        try:
            if error := await self._handshake:
                raise error
        except BaseException:
            self.close()
            raise
        # Under TLS 1.3, a backend rejects a handshake only after the client has finished it.
        if not self.transport.is_closing():
            self.keep_spare()

    def write(self, data: bytes) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError:
            self.transport.abort()
        self._flush()

    def close(self) -> None:
        # `unwrap` raises because the backend's alert has not arrived, which need not be awaited.
        with contextlib.suppress(ssl.SSLError):
            self._tls.unwrap()
        self._flush()
        super().close()

    def is_readable(self) -> bool:
        return self._ended or super().is_readable()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        self._inward.write(data)
        pieces, unclean = [], None
        try:
            if not self._handshake.done():
                self._tls.do_handshake()
                self._handshake.set_result(None)
            while piece := self._tls.read(_READ):
                pieces.append(piece)
            self._ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self.tls_failure = unclean = describe_tls_error(error)
            self._ended = True
            self._fail_handshake(error)
        self._flush()
        if pieces:
            super().data_received(b"".join(pieces))
        if self._ended:
            self._end(unclean)

    def connection_lost(self, error: Exception | None) -> None:
        self._fail_handshake(OSError("it disconnected during the TLS handshake"))
        super().connection_lost(error)

    def _why_unclean(self) -> str | None:
        return "had no TLS closure alert"

    def _fail_handshake(self, error: OSError) -> None:
        if not self._handshake.done():
            self._handshake.set_result(error)

    def _flush(self) -> None:
        if self._outward.pending and not self.transport.is_closing():
            self.transport.write(self._outward.read())
