"""ASGI middleware that queues requests inside the app's own process."""

import logging
from typing import Any, overload
from urllib.parse import quote

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nudge_scheduler.api.authentication import path_within
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.errors import InputError, NotReady
from nudge_scheduler.http.head import index_of
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.ingress.rejections import problem_of
from nudge_scheduler.loop import Throttle
from nudge_scheduler.middleware.embedded import EmbeddedQueue
from nudge_scheduler.middleware.handler import RequestHandler, target_of
from nudge_scheduler.middleware.litestar import shared_queue
from nudge_scheduler.middleware.logged import LoggedChannel, visit_of
from nudge_scheduler.settings.declarations import FOR_MIDDLEWARE
from nudge_scheduler.settings.sources import from_keywords
from nudge_scheduler.visit import Kind

log = logging.getLogger(__name__)


def _bypasses(selection: Selection, scope: Scope) -> bool:
    """Return True if the request skips the queue."""
    # The path is encoded again, so that the patterns match it as they do in the proxy.
    target = quote(path_within(scope), errors="replace").encode()
    return selection.bypasses(scope["method"], target, index_of(scope["headers"]))


def _is_under(mount: str, scope: Scope) -> bool:
    return scope["type"] == "http" and f"{path_within(scope)}/".startswith(f"{mount}/")


class NudgeMiddleware:
    """Lets `slots` requests into the app at once. Keywords are the keys of the TOML file.

    `mount` is a path under which to serve the status page, /v1/status, /v1/requests and /metrics.
    """

    # Starlette's type annotations require the first form, and its older releases use the second.
    @overload
    def __init__(self, app: ASGIApp, /, *, mount: str | None = None, **settings: Any) -> None: ...
    @overload
    def __init__(self, *, app: ASGIApp, mount: str | None = None, **settings: Any) -> None: ...
    def __init__(  # type: ignore[misc]
        self, app: ASGIApp, *, mount: str | None = None, **settings: Any
    ) -> None:
        try:
            if mount is not None and not (mount.startswith("/") and mount.strip("/")):
                raise InputError("mount: must be a path such as '/_nudge'")
            stated = from_keywords("NudgeMiddleware", settings, FOR_MIDDLEWARE)
            self._queue = EmbeddedQueue(stated, "app", FOR_MIDDLEWARE)
        except InputError as error:
            # Starlette builds middleware during the lifespan, where uvicorn would hide the error.
            log.error("every request will fail: %s", error)
            raise
        self.app = app
        self._mount = mount and mount.rstrip("/")
        self._page = self._queue.page if mount else app
        self._warning = Throttle()
        self._keywords = {"mount": mount, **settings}
        self._first_request, self._shares_queue = True, False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._first_request and scope["type"] != "lifespan":
            self._first_request = False
            if shared := shared_queue(scope, self._queue, self._keywords):
                self._queue, self._shares_queue = shared, True
                self._page = shared.page if self._mount else self.app
        queue = self._queue
        if scope["type"] == "lifespan":
            await self._lifespan(scope, receive, send)
        elif self._shares_queue and scope.setdefault(f"nudge.{id(queue)}", self) is not self:
            # An outer copy has admitted this request, and a second slot could be a deadlock.
            await self.app(scope, receive, send)
        elif self._mount and _is_under(self._mount, scope):
            await self._serve_mount(self._mount, scope, receive, send)
        elif queue.visits.logged:
            channel = LoggedChannel(queue.visits, target_of(scope), scope, receive, send)
            await channel.run(self._serve)
        else:
            await self._serve(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        queue = self._queue
        if scope["type"] != "http":
            await self._serve_websocket(scope, receive, send)
        elif queue.core.inspector.selection and _bypasses(queue.core.inspector.selection, scope):
            await self._bypass(scope, receive, send)
        elif queue.running or await self._start(scope, send):
            await RequestHandler(queue, scope, receive, send).run(self.app)

    async def _serve_websocket(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._note_bypass(send)
        self._queue.core.bypass.websockets += 1
        try:
            await self.app(scope, receive, send)
        finally:
            self._queue.core.bypass.websockets -= 1

    async def _bypass(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Run a request without a slot, subject to the bypass limit, and count its outcome."""
        bypass, outcome = self._queue.core.bypass, Outcome.CANCELLED
        if rejection := bypass.rejection():
            bypass.count(rejection)
            await self._queue.reject(problem_of(rejection, bypass.explain(rejection)), scope, send)
            return

        self._note_bypass(send)
        client_left = False

        async def listen() -> Message:
            nonlocal client_left
            message = await receive()
            client_left |= message["type"] == "http.disconnect" and outcome is Outcome.CANCELLED
            return message

        async def respond(message: Message) -> None:
            nonlocal outcome, client_left
            if message["type"] == "http.response.start":
                outcome = Outcome.OK if message["status"] < 500 else Outcome.BACKEND_ERROR
            try:
                await send(message)
            except OSError:
                client_left = True
                raise

        bypass.ticketless += 1
        try:
            await self.app(scope, listen, respond)
        except Exception:
            outcome = Outcome.BACKEND_ERROR
            raise
        finally:
            bypass.ticketless -= 1
            bypass.count(Outcome.CANCELLED if client_left else outcome)

    def _note_bypass(self, send: Send) -> None:
        if self._queue.visits.logged and (visit := visit_of(send)):
            visit.kind, visit.served_by = (
                Kind.BYPASSED,
                self._queue.dispatcher.pool.backends[0].name,
            )

    async def _serve_mount(self, mount: str, scope: Scope, receive: Receive, send: Send) -> None:
        root, path = scope.get("root_path", ""), path_within(scope)
        if path == mount:  # The page's links are relative, so they need the trailing slash.
            await RedirectResponse(f"./{mount.rpartition('/')[2]}/")(scope, receive, send)
        else:
            within = {**scope, "root_path": root + mount, "path": root + path}
            await self._page(within, receive, send)

    async def _start(self, scope: Scope, send: Send) -> bool:
        """Start the queue if no lifespan has done so. On failure, reject the request."""
        try:
            await self._queue.start()
        except NotReady as error:
            if self._warning.due():
                log.warning("%s", error)
            self._queue.dispatcher.count(Outcome.UNAVAILABLE)
            await self._queue.reject(problem_of(Outcome.UNAVAILABLE), scope, send)
            return False
        return True

    async def _lifespan(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def listen() -> Message:
            message = await receive()
            if message["type"] == "lifespan.shutdown":
                await self._queue.stop()
            elif message["type"] == "lifespan.startup":
                try:
                    await self._queue.start()
                except InputError as error:
                    await send({"type": "lifespan.startup.failed", "message": str(error)})
                    raise
            return message

        await self.app(scope, listen, send)
