"""ASGI apps under real uvicorn, in this process."""

import asyncio
import contextlib
import socket

import uvicorn

from tests.support.client import Client, eventually


class ScriptedApp:
    """A bare ASGI app. It answers with the request's body, unless the path contains `hold`."""

    def __init__(self):
        self.paths = []
        self.peak = self.inside = 0
        self._held = asyncio.Queue()

    async def held(self):
        """Wait for the next held request, and return the event that releases it."""
        return await asyncio.wait_for(self._held.get(), 30)

    async def __call__(self, scope, receive, send):
        assert scope["type"] == "http"
        self.paths.append(scope["path"])
        self.inside += 1
        self.peak = max(self.peak, self.inside)
        try:
            body, message = b"", {"more_body": True}
            while message.get("more_body"):
                body += (message := await receive())["body"]
            if "hold" in scope["path"]:
                self._held.put_nowait(go := asyncio.Event())
                await go.wait()
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": body})
        finally:
            self.inside -= 1


class _Server(uvicorn.Server):
    capture_signals = contextlib.nullcontext


@contextlib.asynccontextmanager
async def served(app, **options):
    """Serve the app, and yield a client whose `api` points at /_nudge."""
    config = uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=0.2, **options)
    server, listener = _Server(config), socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    serving = asyncio.create_task(server.serve([listener]))
    client = Client(url, f"{url}/_nudge")
    try:
        await eventually(lambda: server.started)
        yield client
    finally:
        await client.close()
        server.should_exit = True
        await serving
