"""Binds a listening socket and accepts client connections on it."""

import asyncio
import os
import socket

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.server.connection import ClientConnection, Port
from nudge_scheduler.units import Address

BACKLOG = 4096


def bind(address: Address, setting: str) -> socket.socket:
    """Return a listening socket, or raise an `InputError` that names `setting`."""
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        both = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except UnicodeError:
        cause = "that is not a host name"
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error.strerror)
    raise InputError(f"{setting}: cannot listen on {address}: {cause}")


class HttpServer(Port):
    """Accepts connections on one socket, and passes their requests to a handler."""

    _listener: asyncio.Server | None = None

    async def start(self, sock: socket.socket) -> None:
        self._listener = await asyncio.get_running_loop().create_server(
            lambda: ClientConnection(self), sock=sock, backlog=BACKLOG
        )

    @property
    def busy(self) -> bool:
        return any(connection.busy for connection in self.connections)

    def stop_listening(self) -> None:
        if self._listener:
            self._listener.close()

    def close(self) -> None:
        for connection in list(self.connections):
            connection.abort()
