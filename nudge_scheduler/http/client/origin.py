"""One backend's address and its keep-alive connections."""

import asyncio
import math
import os
import ssl
from time import monotonic
from urllib.parse import quote, urlsplit

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.connection import Connection, TlsConnection
from nudge_scheduler.units import Address

# Shorter than the idle timeout of common servers (gunicorn's 2 s is the least), so that they
# do not close a connection just as we write to it.
IDLE_TIMEOUT = 1.0
_AVOID_REUSE_FOR = 60.0
# Connections are replaced for the sake of pre-fork servers no more often than once in this many
# connect times, which bounds the cost, and than once in this many seconds, which spares ports.
_CONNECT_TIMES_PER_REBALANCE, _LEAST_REBALANCE_INTERVAL = 200, 0.01
LONGEST_SOCKET_PATH = 103  # on macOS; Linux allows four more


def tls_context(authorities: str | None = None) -> ssl.SSLContext:
    """Verifies against a file of certificates, or else the system's."""
    context = ssl.create_default_context(cafile=authorities)
    # Python 3.13 would refuse a plain private CA, which curl, nginx and HAProxy accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def socket_path(url: str) -> str:
    return url.removeprefix("unix:").removeprefix("//") if url.startswith("unix:") else ""


def check_url(url: str) -> str:
    """A backend's URL in one spelling. Messages never quote it: it may hold a password."""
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
    def __init__(self, url: str, tls: ssl.SSLContext | None = None, timeout: float = 5) -> None:
        self._socket = socket_path(url)
        parts = urlsplit("http://localhost" if self._socket else url)
        self.url = url
        self.tls = (tls or tls_context()) if parts.scheme == "https" else None
        self.connect_timeout = timeout
        self.authority = parts.netloc.encode("idna")
        self.base_path = quote(parts.path, safe="/%:@!$&'()*+,;=").encode()
        self.idle: dict[Connection, None] = {}  # a stack that can also lose its middle
        self._host, self._port = address_of(url)
        self._avoid_reuse_until = -math.inf
        self._open: set[Connection] = set()
        self._connect_time = math.inf  # the shortest, since longer ones include our own delays
        self._rebalanced_at = -math.inf

    async def connect(self) -> Connection:
        """Resolves the name each time, so that a backend that moves is followed."""
        loop, new = asyncio.get_running_loop(), self._new_connection
        began = monotonic()
        async with asyncio.timeout(self.connect_timeout):
            if self._socket:
                _, connection = await loop.create_unix_connection(new, self._socket)
            else:
                _, connection = await loop.create_connection(new, self._host, self._port)
            if isinstance(connection, TlsConnection):
                await connection.finish_handshake()
        self._connect_time = min(self._connect_time, monotonic() - began)
        if not connection.transport.is_closing():
            self._open.add(connection)
        return connection

    def take(self, repeatable: bool) -> Connection | None:
        """An idle connection. A request that cannot be sent twice gets only one that looks safe."""
        if not repeatable and monotonic() < self._avoid_reuse_until:
            return None
        while self.idle:
            connection, _ = self.idle.popitem()
            if not connection.transport.is_closing() and (
                repeatable or not connection.is_readable()
            ):
                return connection
            connection.close()
        return None

    def give_back(self, connection: Connection) -> None:
        now = monotonic()
        if now > connection.retires_at or connection.transport.is_closing() or self._rebalance(now):
            connection.close()
            return
        connection.user = None
        connection.reused = True
        connection.alarm.set(IDLE_TIMEOUT)
        self.idle[connection] = None

    def note_stale_connection(self) -> None:
        """This backend drops connections unannounced: for a while, risk no POST on a used one."""
        self._avoid_reuse_until = monotonic() + _AVOID_REUSE_FOR

    def close(self) -> None:
        for connection in list(self.idle):
            connection.close()

    def _rebalance(self, now: float) -> bool:
        """Return True if a connection that has just come free should be closed, not reused.

        A pre-fork server, such as gunicorn, keeps a connection on the process that accepted it.
        Two of ours can share one process while another idles, and nothing on the wire shows it.
        An idle process is the quickest to accept, so replacing a connection while others are in
        use spreads them out.
        """
        if len(self._open) - len(self.idle) < 2:
            return False
        interval = max(_CONNECT_TIMES_PER_REBALANCE * self._connect_time, _LEAST_REBALANCE_INTERVAL)
        if now < self._rebalanced_at + interval:
            return False
        self._rebalanced_at = now
        return True

    def _new_connection(self) -> Connection:
        if self.tls:
            return TlsConnection(self._forget, self.tls, self._host)
        return Connection(self._forget)

    def _forget(self, connection: Connection) -> None:
        self.idle.pop(connection, None)
        self._open.discard(connection)
