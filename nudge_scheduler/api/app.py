"""Assembles the API's routes into an ASGI app, and turns its errors into problem documents."""

import asyncio
import logging
from collections.abc import Sized
from typing import Any, Protocol

from fastapi import Request as ApiRequest
from fastapi import Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from nudge_scheduler.api.access import Access
from nudge_scheduler.api.authentication import Authentication
from nudge_scheduler.api.job_routes import job_routes
from nudge_scheduler.api.monitoring import monitoring_routes
from nudge_scheduler.api.requests import RequestList
from nudge_scheduler.api.schemas import Pause, ProblemDocument, Reload, Submission
from nudge_scheduler.http.problems import MEDIA_TYPE, Problem
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.jobs.api import JobApi, store_problem
from nudge_scheduler.jobs.options import invalid
from nudge_scheduler.jobs.queue_control import QueueControl
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.learning.sizes.routes import compile_path
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.status_builder import StatusBuilder
from nudge_scheduler.version import __version__

log = logging.getLogger(__name__)

_PROBLEM = {
    "description": "An RFC 9457 problem document.",
    "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}},
}


class Workers(Protocol):
    """What the API needs of the workers of --app."""

    loaded: asyncio.Future[None]

    @property
    def backends(self) -> Sized: ...

    def reload(self) -> asyncio.Future[str]: ...


def as_problem(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case RequestValidationError():
            return invalid(error.errors())
        case HTTPException():
            return Problem(error.status_code, error.detail, headers=dict(error.headers or {}))
        case StoreUnavailable():
            return store_problem(error)
    return Problem(500, "The scheduler failed; its log has the cause.")


async def _problem_response(request: ApiRequest, error: Exception) -> Response:
    problem = as_problem(error)
    if problem.status == 405:  # Starlette names the methods of only the first route that matches
        for path, operations in request.app.openapi()["paths"].items():
            if compile_path(path).fullmatch(request.scope["path"]):
                problem.headers["Allow"] = ", ".join(sorted(map(str.upper, operations)))
    return Response(problem.document(), problem.status, problem.headers)


def _complete(document: dict[str, Any]) -> dict[str, Any]:
    """Add the schemas and the security scheme that FastAPI cannot infer to the OpenAPI document."""
    components = document.setdefault("components", {})
    for model in (Submission, ProblemDocument):
        components["schemas"][model.__name__] = model.model_json_schema()
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}, {}]
    return document


def build_app(
    job_api: JobApi,
    control: QueueControl,
    metrics: Metrics,
    status_builder: StatusBuilder,
    requests: RequestList,
    access: Access,
    inspector: Inspector,
    workers: Workers | None,
) -> Authentication:
    app = FastAPIOffline(
        title="Nudge Scheduler",
        version=__version__,
        redoc_url=None,
        static_url="/static/docs",
        responses={"default": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )
    generate = app.openapi
    app.openapi = lambda: _complete(generate())  # type: ignore[method-assign]
    expected = Problem, RequestValidationError, HTTPException, StoreUnavailable, ClientDisconnect
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, _problem_response)
    jobs, submit = job_routes(job_api, inspector)
    app.include_router(jobs)
    app.include_router(monitoring_routes(metrics, status_builder, requests))

    @app.post("/v1/pause", tags=["queue"])
    async def pause() -> Pause:
        """Pause the queue at every replica. Running requests finish, and no new ones start."""
        await control.pause(True)
        return Pause(paused=True, running=job_api.jobs.dispatcher.busy)

    @app.post("/v1/resume", tags=["queue"])
    async def resume() -> Pause:
        await control.pause(False)
        return Pause(paused=False, running=job_api.jobs.dispatcher.busy)

    @app.post("/v1/workers/reload", tags=["workers"])
    async def reload_workers() -> Reload:
        """Load the app's code again at this replica, and respond when every worker runs it.

        If the new code cannot load, the old workers stay, and the response is 500 with the reason.
        """
        if not workers:
            raise Problem(409, "There are no workers to reload: the scheduler runs without --app.")
        if status_builder.stopping:
            raise Problem(503, "The scheduler is stopping.")
        if failure := await asyncio.shield(workers.reload()):
            raise Problem(500, f"The reload failed: {failure}")
        return Reload(workers=len(workers.backends))

    @app.get("/healthz", tags=["monitoring"], response_class=PlainTextResponse)
    async def check_health() -> str:
        """Returns 200 while the process is alive."""
        return "ok\n"

    @app.get("/readyz", tags=["monitoring"], response_class=PlainTextResponse)
    async def check_readiness() -> str:
        """Returns 200 from when --app has loaded until stopping begins, even with no backend."""
        if status_builder.stopping:
            raise Problem(503, "The scheduler is stopping.")
        if workers and not workers.loaded.done():
            raise Problem(503, "The app has not loaded yet.")
        return "ok\n"

    async def with_shortcut(scope: Scope, receive: Receive, send: Send) -> None:
        """Submit jobs directly. FastAPI's routing and injection are a third of a job's cost."""
        if scope.get("method") != "POST" or scope["path"] != "/v1/jobs":
            await app(scope, receive, send)
            return
        request = ApiRequest(scope, receive)
        try:
            response = await submit(request)
        except Exception as error:
            if not isinstance(error, expected):
                log.exception("a submission failed")
            response = await _problem_response(request, error)
        await response(scope, receive, send)

    return Authentication(with_shortcut, access)
