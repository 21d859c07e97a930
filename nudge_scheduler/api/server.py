"""The API port: uvicorn, running with the scheduler's event loop and signal handlers."""

import logging
import socket
from typing import cast

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.api.protocol import LimitedProtocol
from nudge_scheduler.http.server.limits import ClientLimits
from nudge_scheduler.http.server.listener import Listener
from nudge_scheduler.loop import Tasks

log = logging.getLogger(__name__)


class ApiServer:
    """Serves an ASGI app with uvicorn, and lets the caller control draining and shutdown."""

    def __init__(self, app: ASGIApp, limits: ClientLimits) -> None:
        self.draining = False  # While True, every response closes its connection.
        self._app = app
        self._tasks = Tasks()
        config = uvicorn.Config(
            self._serve,
            interface="asgi3",
            ws="none",
            lifespan="off",
            proxy_headers=False,
            server_header=False,
            access_log=False,
            log_config=None,
            timeout_keep_alive=cast(int, limits.idle_timeout),
        )
        config.load()
        self._uvicorn = uvicorn.Server(config)
        self._connections = cast(set[LimitedProtocol], self._uvicorn.server_state.connections)
        self._limits = limits
        self.listener = Listener(self._new_connection, self._connections, limits)

    async def start(self, sock: socket.socket) -> None:
        await self.listener.start(sock)
        await self._update_date()
        self._tasks.every(1, self._update_date)

    @property
    def busy(self) -> bool:
        return any(connection.busy for connection in self._connections)

    @property
    def sending(self) -> bool:
        return any(connection.outbox.backlog for connection in self._connections)

    async def close(self) -> None:
        for connection in list(self._connections):
            connection.abort()
        await self._tasks.cancel()

    async def _update_date(self) -> None:
        """Keep the Date header current. uvicorn's own loop would wake ten times as often."""
        await self._uvicorn.on_tick(0)

    def _new_connection(self) -> LimitedProtocol:
        config, state = self._uvicorn.config, self._uvicorn.server_state
        return LimitedProtocol(
            self._limits, self.listener.is_crowded, config=config, server_state=state, app_state={}
        )

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if self.draining and "headers" in message:
                message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        try:
            await self._app(scope, receive, send_with_headers)
        except Exception:
            log.exception("the API failed")
            raise
