"""Validates backend URLs, and pools the keep-alive connections to each backend."""

import asyncio
import math
import os
import re
import ssl
from time import monotonic
from urllib.parse import quote, urlsplit

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.connection import Connection, TlsConnection
from nudge_scheduler.units import Address

# Shorter than the idle timeout of common servers (gunicorn's 2 s is the least), so that they
# do not close a connection just as the scheduler writes to it.
IDLE_TIMEOUT = 1.0
_LIFETIME = 60.0  # Connections are retired so that DNS is consulted again even under steady load.
_AVOID_REUSE_FOR = 60.0
# These two are multiples of the time that it takes to open a connection.
_LONG_RUNNING = 20  # A request that has run for less is not worth a new connection to avoid.
_REPLACEMENT_INTERVAL = 20  # So replacing connections takes at most a twentieth of the time.
_LEAST_REPLACEMENT_INTERVAL = 0.005  # seconds. This keeps under half of the ports in TIME_WAIT.
_BURST_WINDOW = 0.1  # seconds. The rate limit allows a burst of as many as fit in this time.
LONGEST_SOCKET_PATH = 103  # on macOS; Linux allows four more


def tls_context(authorities: str | None = None) -> ssl.SSLContext:
    """Return a context that trusts the CA file `authorities`, or by default the system's CAs."""
    context = ssl.create_default_context(cafile=authorities)
    # Python 3.13 would refuse a plain private CA, which curl, nginx and HAProxy accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def socket_path(url: str) -> str:
    return url.removeprefix("unix:").removeprefix("//") if url.startswith("unix:") else ""


def check_url(url: str) -> str:
    """Validate and normalize a backend's URL. Errors omit it, since it may contain a password."""
    if path := socket_path(url := url.strip()):
        if "\0" in path or len(os.fsencode(path)) > LONGEST_SOCKET_PATH:
            raise InputError(f"a socket's path has at most {LONGEST_SOCKET_PATH} bytes")
        return f"unix:{path}"
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        parts.netloc.encode("idna")
    except ValueError:
        usable = False
    if not usable:
        raise InputError(
            "must be an http:// or https:// URL, such as http://127.0.0.1:9000, or unix:PATH"
        )
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError("may have a base path, but no user, password, query or fragment")
    return f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}"


def address_of(url: str) -> Address:
    parts = urlsplit("" if socket_path(url) else url)
    return Address(parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80))


class Origin:
    """One server's address, and the pool of connections to it.

    Given an IP `address`, it connects to that, and uses the URL's host only for `Host` and TLS.
    """

    def __init__(
        self, url: str, tls: ssl.SSLContext | None = None, timeout: float = 5, address: str = ""
    ) -> None:
        self._socket = socket_path(url)
        parts = urlsplit("http://localhost" if self._socket else url)
        self._host, self._port = address_of(url)
        self._address = address or self._host
        # A final dot makes a name absolute for DNS. Certificates and virtual hosts do not have it.
        self._host = self._host.rstrip(".")
        at_address = parts._replace(netloc=str(Address(address, self._port)))
        self.url = at_address.geturl() if address else url
        self.tls = (tls or tls_context()) if parts.scheme == "https" else None
        self.connect_timeout = timeout
        self.authority = re.sub(r"\.(?=(:\d+)?$)", "", parts.netloc).encode("idna")
        self.base_path = quote(parts.path, safe="/%:@!$&'()*+,;=").encode()
        # This dict is a stack that also allows removal by key.
        self.idle: dict[Connection, None] = {}
        self._avoid_reuse_until = -math.inf
        self._busy_since: dict[Connection, float] = {}  # the connections in use, oldest first
        # The latest time includes event-loop lag, so a busy scheduler replaces fewer connections.
        self._least_connect_time = self._latest_connect_time = math.inf
        self._next_replacement = -math.inf

    def own_fields(self, sender: object) -> bytes:
        """Return header lines for this server alone.

        Here and below, `sender` is the exchange's listener, which only a subclass looks at.
        """
        return b""

    async def connect(self, sender: object = None) -> Connection:
        """Open a connection. The name is resolved each time, in case the backend has moved."""
        loop, new = asyncio.get_running_loop(), self._new_connection
        began = monotonic()
        async with asyncio.timeout(self.connect_timeout):
            if self._socket:
                _, connection = await loop.create_unix_connection(new, self._socket)
            else:
                _, connection = await loop.create_connection(new, self._address, self._port)
            if isinstance(connection, TlsConnection):
                await connection.finish_handshake()
        self._latest_connect_time = monotonic() - began
        self._least_connect_time = min(self._least_connect_time, self._latest_connect_time)
        if not connection.transport.is_closing():
            self._busy_since[connection] = monotonic()
        return connection

    def take(self, repeatable: bool, sender: object = None) -> Connection | None:
        """Return the most recently used idle connection, or None if a new one is needed.

        A request that is not `repeatable` cannot be resent if the connection proves dead. It gets
        an idle connection only if that one is still open and none has recently gone stale.
        """
        now = monotonic()
        if not repeatable and now < self._avoid_reuse_until:
            return None
        while self.idle:
            connection, _ = self.idle.popitem()
            if self._busy_since and now >= self._next_replacement and self._may_be_busy(connection):
                self._replace(connection, now)
                return None
            is_open = not connection.transport.is_closing()
            if is_open and (repeatable or not connection.is_readable()):
                self._busy_since[connection] = now
                return connection
            connection.close()
        return None

    def give_back(self, connection: Connection) -> None:
        """Return a connection to the pool, or close it if it should not be reused."""
        if monotonic() > connection.opened_at + _LIFETIME or connection.transport.is_closing():
            connection.close()
            return
        self._busy_since.pop(connection, None)
        connection.user = None
        connection.reused = True
        connection.alarm.set(IDLE_TIMEOUT)
        self.idle[connection] = None

    def note_stale_connection(self) -> None:
        """Note that a reused connection was dead, so unrepeatable requests avoid reuse for now."""
        self._avoid_reuse_until = monotonic() + _AVOID_REUSE_FOR

    def close(self) -> None:
        for connection in list(self.idle):
            connection.close()

    def _may_be_busy(self, connection: Connection) -> bool:
        """Return True if an idle connection may lead to a process with a long-running request.

        A pre-fork server, such as gunicorn or uvicorn, keeps a connection on the process that
        accepted it, and a client cannot see which that is. An idle process is the quickest to
        accept, so a connection that was opened after those requests began probably avoids them.
        """
        cutoff = monotonic() - _LONG_RUNNING * self._least_connect_time
        if next(iter(self._busy_since.values())) >= cutoff:  # This spares a search of them all.
            return False
        for since in reversed(self._busy_since.values()):
            if since < cutoff:
                return since > connection.opened_at
        return False

    def _replace(self, connection: Connection, now: float) -> None:
        interval = max(
            _REPLACEMENT_INTERVAL * self._latest_connect_time, _LEAST_REPLACEMENT_INTERVAL
        )
        self._next_replacement = max(self._next_replacement, now - _BURST_WINDOW) + interval
        connection.close()

    def _new_connection(self) -> Connection:
        if self.tls:
            return TlsConnection(self._forget, self.tls, self._host)
        return Connection(self._forget)

    def _forget(self, connection: Connection) -> None:
        self.idle.pop(connection, None)
        self._busy_since.pop(connection, None)
