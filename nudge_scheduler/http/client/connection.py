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

_LIFETIME = 60.0  # so that even under steady load the name is resolved again
_READ = 256 * 1024
_ALERTS = {
    "TLSV13_ALERT_CERTIFICATE_REQUIRED": "demands a client certificate, which we cannot send",
    "SSLV3_ALERT_HANDSHAKE_FAILURE": (
        "refused the TLS handshake: it demands a client certificate, which we cannot send, "
        "or has no cipher in common with us"
    ),
}


def describe_tls_error(error: ssl.SSLError) -> str:
    """Return words that complete "the backend ..."."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"has a certificate that failed verification ({error.verify_message})"
    return _ALERTS.get(error.reason) or f"failed in TLS ({error.reason})"


class User(Protocol):
    """Whoever has a connection just now."""

    def received(self, data: bytes) -> None: ...
    def writable(self) -> None: ...
    def timed_out(self) -> None: ...

    def lost(self, unclean: str | None) -> None:
        """`unclean` is why the backend may have had more to say, unless it closed in good order."""


class Connection(asyncio.Protocol):
    transport: asyncio.Transport
    tls_failure = ""  # why TLS ended the connection, if it did; completes "the backend ..."

    def __init__(self, on_close: Callable[["Connection"], object]) -> None:
        self._on_close = on_close
        self._spare: socket.socket | None = None
        self.user: User | None = None
        self.alarm = Alarm(self._on_alarm)
        self.retires_at = monotonic() + _LIFETIME
        self.reused = False
        self.congested = False

    def write(self, data: bytes) -> None:
        self.transport.write(data)

    def close(self) -> None:
        self.user = None
        self.alarm.close()
        self.drop_spare()
        self._on_close(self)
        self.transport.abort()

    def keep_spare(self) -> None:
        """A backend may refuse a large body and hang up. Our write then fails, and the event loop
        drops the connection with the refusal unread; a second handle on the socket still has it.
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
        """Whether the backend has closed it, or spoken, since the event loop last looked."""
        return hasattr(select, "poll") and bool(self._poller.poll(0))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # So that we hear of any unsent byte: a large body is then paced by the backend, and a
        # connection is never reused with part of a request still in it.
        self.transport.set_write_buffer_limits(0)

    def data_received(self, data: bytes) -> None:
        if self.user:
            self.user.received(data)
        else:
            self.close()  # an idle backend speaks only to say goodbye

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
    """OpenSSL over a plain transport.

    uvloop's own TLS reports a cut connection as it does a closure alert, which RFC 9112 (9.8) needs
    told apart, and drops what it has buffered if the end comes while reading is paused.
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
        # Under TLS 1.3, a backend rejects a handshake only after it has ended on our side.
        if not self.transport.is_closing():
            self.keep_spare()

    def write(self, data: bytes) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError:
            self.transport.abort()
        self._flush()

    def close(self) -> None:
        with contextlib.suppress(ssl.SSLError):  # it would wait for the backend's alert in reply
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
        self._fail_handshake(OSError("it hung up during the TLS handshake"))
        super().connection_lost(error)

    def _why_unclean(self) -> str | None:
        return "had no TLS closure alert"

    def _fail_handshake(self, error: OSError) -> None:
        if not self._handshake.done():
            self._handshake.set_result(error)

    def _flush(self) -> None:
        if self._outward.pending and not self.transport.is_closing():
            self.transport.write(self._outward.read())
