"""Serves an ASGI app on uvicorn, in a worker process."""

import asyncio
import contextlib
import signal
import socket
from time import monotonic
from types import FrameType
from typing import Any

import uvicorn

from nudge_scheduler.app_server.clients import Clients
from nudge_scheduler.app_server.exits import stopping_on_signals
from nudge_scheduler.app_server.signs import SLOTS_FIELD
from nudge_scheduler.http.head import date_line, index_of, parse_lines


def serve(
    app: Any, path: str, clients: Clients, report: socket.socket, shared: "memoryview[float]"
) -> None:
    config = uvicorn.Config(
        _with_client_addresses(_BackgroundTracker(app, shared), clients),
        uds=path,
        http="httptools",
        interface="asgi3",
        workers=1,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        access_log=False,
        log_config=None,
    )
    server = _Server(config)
    server.report = report
    # uvicorn takes the signals while it serves, and raises them again once the lifespan has ended.
    with stopping_on_signals(lambda: setattr(server, "should_exit", True)):
        server.run()


def _with_client_addresses(app: Any, clients: Clients) -> Any:
    """Wrap the app so that it sees the client's address and scheme, from X-Forwarded-*."""

    async def call(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "lifespan":
            scope["headers"] = [field for field in scope["headers"] if field[0] != SLOTS_FIELD]
            index = index_of(scope["headers"])
            if chain := index.get(b"x-forwarded-for"):  # A job from the API has no client.
                scope["client"] = clients.find(chain.decode("latin-1"))
            if index.get(b"x-forwarded-proto") in (b"https", b"wss"):
                scope["scheme"] = "https" if scope["type"] == "http" else "wss"
        await app(scope, receive, send)

    return call


class _BackgroundTracker:
    """Wraps the app, and shows the scheduler whether it is still running after it has responded.

    The shared number is the time of its latest message while that is so, and otherwise 0. It is
    set before the message is sent, since a task that blocks would leave no later chance.
    """

    def __init__(self, app: Any, shared: "memoryview[float]") -> None:
        self._app = app
        self._responded_at = shared
        self._unfinished = 0

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        responded, ends_early = False, scope["method"] == "HEAD"

        async def respond(message: Any) -> None:
            nonlocal responded, ends_early
            # The scheduler may see the end before the last message: at the head of a response
            # that has no body, or at the last byte of a stated length.
            if is_head := message["type"] == "http.response.start":
                message = {**message, "headers": list(message.get("headers", ()))}
                names = {bytes(name).lower() for name, _ in message["headers"]}
                ends_early |= message["status"] in (204, 304) or b"content-length" in names
                if b"date" not in names:  # uvicorn would add its own beside the app's.
                    message["headers"] += parse_lines(date_line())
            if ends_early or not (is_head or message.get("more_body")):
                self._unfinished += not responded
                responded = True
                self._responded_at[0] = monotonic()
            await send(message)

        try:
            await self._app(scope, receive, respond)
        finally:
            if responded:  # Tasks that the handler has just created run before this callback.
                asyncio.get_running_loop().call_soon(self._finished)

    def _finished(self) -> None:
        self._unfinished -= 1
        if not self._unfinished:
            self._responded_at[0] = 0.0


class _Server(uvicorn.Server):
    """A uvicorn server that reports to the scheduler, and answers its pings."""

    report: socket.socket

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """A second signal cancels what still runs, so that the lifespan can end."""
        again, self.should_exit = self.should_exit, True
        if again:
            for task in list(self.server_state.tasks):
                task.get_loop().call_soon_threadsafe(task.cancel)
        super().handle_exit(signal.SIGTERM, frame)  # After SIGINT it would skip the lifespan's end.

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started:
            self.report.sendall(b"ready")
            asyncio.get_running_loop().add_reader(self.report, self._answer_ping)

    def _answer_ping(self) -> None:
        with contextlib.suppress(OSError):
            if ping := self.report.recv(64):
                self.report.sendall(ping)
                return
        asyncio.get_running_loop().remove_reader(self.report)
