"""One worker process, which runs the user's ASGI or WSGI app on uvicorn, on a Unix socket.

supervisor.py starts it, and passes its arguments as one JSON object.
"""

import asyncio
import contextlib
import faulthandler
import fcntl
import io
import json
import mmap
import os
import signal
import socket
import sys
import threading
import traceback
from time import monotonic
from types import FrameType
from typing import Any

import uvicorn
from uvicorn.importer import ImportFromStringError, import_from_string
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from nudge_scheduler.app_server.interface import NotAnApp, resolve_app
from nudge_scheduler.app_server.wsgi import WsgiAdapter

_SCHEDULER = "scheduler"  # stands for the address that a Unix socket's peer lacks


def _die_with_the_scheduler(lifeline: int) -> None:
    """Kill this process group when the scheduler exits, for whatever reason.

    `lifeline` is a pipe whose other end only the scheduler has, so it closes when that exits.
    """

    def wait() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=wait, daemon=True).start()
    if sys.platform == "linux":  # The kernel can do it even if the app starves that thread.
        with contextlib.suppress(OSError):
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _with_client_addresses(app: Any, trusted: list[str]) -> Any:
    """Wrap the app so that it sees the client's address and scheme, from X-Forwarded-*."""
    behind_proxies = ProxyHeadersMiddleware(app, [_SCHEDULER, *trusted])

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        headers = scope.get("headers", ())
        if any(name == b"x-forwarded-for" for name, _ in headers):
            scope["client"] = _SCHEDULER, 0
        elif (b"x-forwarded-proto", b"https") in headers:  # A job from the API has no client.
            scope["scheme"] = "https"
        await behind_proxies(scope, receive, send)

    return serve


class _BackgroundTracker:
    """Wraps the app, and shows the scheduler whether it is still running after it has responded.

    The shared number is the time of its latest message while that is so, and otherwise 0. It is
    set before the message is sent, since a task that blocks would leave no later chance.
    """

    def __init__(self, app: Any, shared_file: int) -> None:
        self._app = app
        self._responded_at = memoryview(mmap.mmap(shared_file, 0)).cast("d")
        self._unfinished = 0
        os.close(shared_file)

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
                ends_early |= message["status"] in (204, 304) or any(
                    name.lower() == b"content-length" for name, _ in message["headers"]
                )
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
    report: socket.socket

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """A second signal cancels what still runs, so that the lifespan can end."""
        if self.should_exit:
            for task in list(self.server_state.tasks):
                task.get_loop().call_soon_threadsafe(task.cancel)
        super().handle_exit(sig, frame)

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


def main() -> None:
    arguments = json.loads(sys.argv.pop())
    _die_with_the_scheduler(arguments["lifeline"])
    # A log's rotation may signal every process of the service, as `systemctl kill` does.
    signal.signal(signal.SIGUSR1, lambda *_: None)
    faulthandler.register(signal.SIGQUIT)  # The supervisor asks a stuck worker for its stacks.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # Under `stty tostop`, logging would suspend it.
    report = socket.socket(fileno=arguments["report"])
    report.set_inheritable(False)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe or file would hold back `print` output.
        sys.stdout.reconfigure(line_buffering=True)
    sys.path.insert(0, os.getcwd())
    config = uvicorn.Config(
        arguments["app"],
        uds=arguments["socket"],
        http="httptools",
        workers=1,
        proxy_headers=False,
        access_log=False,
        log_config=arguments["log_config"],
        factory=True,
    )
    try:
        app, interface = resolve_app(import_from_string(arguments["app"]))
    except BaseException as error:
        not_found = isinstance(error, ImportFromStringError | NotAnApp)
        report.sendall((str(error) if not_found else _own_traceback(error)).encode()[-60_000:])
        sys.exit(1)
    if interface == "wsgi":
        app, interface = WsgiAdapter(app), "asgi3"
        config.lifespan, config.ws = "off", "none"
    config.app, config.interface = lambda: app, interface
    config.load()
    tracked = _BackgroundTracker(config.loaded_app, arguments["shared"])
    config.loaded_app = _with_client_addresses(tracked, arguments["trusted"])
    server = _Server(config)
    server.report = report
    server.run()


def _own_traceback(error: BaseException) -> str:
    """Format the traceback from the app's first frame, leaving out the import machinery."""
    frames = error.__traceback__
    loaders = "__main__", "importlib", "uvicorn", "nudge_scheduler"
    while frames and frames.tb_frame.f_globals.get("__name__", "").partition(".")[0] in loaders:
        frames = frames.tb_next
    return "\n" + "".join(traceback.format_exception(type(error), error, frames)).rstrip()


if __name__ == "__main__":
    main()
