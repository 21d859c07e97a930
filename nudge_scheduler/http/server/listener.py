"""Binds a listening socket and accepts client connections on it."""

import asyncio
import errno
import os
import socket
import sys
from collections.abc import Callable, Sized

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.server.connection import ClientConnection, Handler
from nudge_scheduler.http.server.limits import ClientLimits
from nudge_scheduler.units import Address

BACKLOG = 4096
FOR_REJECTIONS = 16  # sockets
_ROOM_CHECK_INTERVAL = 0.01


def bind(address: Address, setting: str) -> socket.socket:
    """Return a listening socket, or raise an `InputError` that names `setting`.

    `[::]` stands for every address of both families, so on a host without IPv6 it is IPv4 alone.
    """
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        both = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except UnicodeError:
        cause = "that is not a host name"
    except OSError as error:
        if address.host == "::" and error.errno == errno.EAFNOSUPPORT:
            return bind(Address("0.0.0.0", address.port), setting)
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error.strerror)
    raise InputError(f"{setting}: cannot listen on {address}: {cause}")


class Listener:
    """Accepts connections on one socket, as far as the process has descriptors for them.

    A connection that is accepted with none to spare is closed with no response, and may leave none
    for a backend. So the last few of `max_sockets` are for saying 503, and beyond that clients wait
    in the kernel's backlog.
    """

    def __init__(
        self, protocol: Callable[[], asyncio.Protocol], connections: Sized, limits: ClientLimits
    ) -> None:
        self.max_sockets = sys.maxsize
        self._protocol, self._connections, self._limits = protocol, connections, limits
        self._socket: socket.socket | None = None
        self._server: asyncio.Server | None = None
        self._pause: asyncio.Task[None] | None = None

    async def start(self, sock: socket.socket) -> None:
        self._socket = sock
        # An event loop stops accepting only by closing its socket, so it is given a duplicate.
        self._server = await asyncio.get_running_loop().create_server(
            self._accept, sock=sock.dup(), backlog=BACKLOG
        )

    def is_crowded(self) -> bool:
        most = min(self._limits.max_connections, self.max_sockets - FOR_REJECTIONS)
        return len(self._connections) > most

    def stop(self) -> None:
        if self._pause:
            self._pause.cancel()
        if self._server and self._socket:
            self._server.close()
            self._socket.close()

    def _accept(self) -> asyncio.Protocol:
        if len(self._connections) >= self.max_sockets and not self._pause:
            self._pause = asyncio.create_task(self._wait_for_room())
        return self._protocol()

    async def _wait_for_room(self) -> None:
        assert self._server and self._socket
        self._server.close()
        while len(self._connections) >= self.max_sockets:
            await asyncio.sleep(_ROOM_CHECK_INTERVAL)
        await self.start(self._socket)
        self._pause = None


class HttpServer:
    """The proxy's `Port`, which passes the requests of its connections to a handler."""

    def __init__(self, handler: Handler, limits: ClientLimits) -> None:
        self.handler, self.limits = handler, limits
        self.connections: set[ClientConnection] = set()
        self.draining = False
        self.listener = Listener(lambda: ClientConnection(self), self.connections, limits)
        self.is_crowded = self.listener.is_crowded

    @property
    def busy(self) -> bool:
        return any(connection.busy for connection in self.connections)

    def close(self) -> None:
        for connection in list(self.connections):
            connection.abort()
