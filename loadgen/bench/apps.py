"""Small apps for the benchmarks to serve."""

import time
from collections.abc import Callable
from typing import Any

from fastapi import FastAPI, Request

from nudge_scheduler import NudgeMiddleware


def _trivial() -> FastAPI:
    app = FastAPI()

    @app.get("/")
    async def root() -> dict[str, bool]:
        return {"ok": True}

    return app


bare, wrapped, blocking = _trivial(), _trivial(), FastAPI()
wrapped.add_middleware(NudgeMiddleware, slots=64)


@blocking.get("/")
async def block(request: Request) -> str:
    """Block the event loop, like a handler that computes or calls a blocking library."""
    time.sleep(float(request.headers.get("x-work", 0)))
    return "ok"


def blocking_wsgi(environ: dict[str, str], start_response: Callable[..., Any]) -> list[bytes]:
    time.sleep(float(environ.get("HTTP_X_WORK", 0)))
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
