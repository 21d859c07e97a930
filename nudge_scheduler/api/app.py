"""The API port: jobs, status, metrics and probes."""

from typing import Any

from fastapi import FastAPI, Response
from fastapi import Request as ApiRequest
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException

from nudge_scheduler import __version__
from nudge_scheduler.api.access import Access
from nudge_scheduler.api.asgi import SAFETY_FIELDS, AsgiCall
from nudge_scheduler.api.job_routes import LONGEST_KEY, invalid, job_routes, submit
from nudge_scheduler.api.schemas import Job, ProblemDocument, Submission
from nudge_scheduler.api.status_page import status_page_routes
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.telemetry.board import StatusBoard
from nudge_scheduler.telemetry.metrics import CONTENT_TYPE, Metrics
from nudge_scheduler.telemetry.status import Status
from nudge_scheduler.wire.body import Budget
from nudge_scheduler.wire.head import date_line
from nudge_scheduler.wire.problems import MEDIA_TYPE, Problem
from nudge_scheduler.wire.server.reply import Reply
from nudge_scheduler.wire.server.request import Request

_PROBLEM = {
    "description": "An RFC 9457 problem document.",
    "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}},
}


def as_problem(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case RequestValidationError():
            return invalid(error.errors())
        case HTTPException():
            return Problem(error.status_code, error.detail, headers=dict(error.headers or {}))
        case StoreUnavailable():
            return Problem(503, f"The job store is unavailable: {error}.")
    return Problem(500, "The scheduler failed; its log has the cause.")


async def _answer_with_problem(request: ApiRequest, error: Exception) -> Response:
    problem = as_problem(error)
    return Response(problem.document(), problem.status, problem.headers)


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        components = document.setdefault("components", {})
        for model in (Submission, ProblemDocument):
            components["schemas"][model.__name__] = model.model_json_schema()
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}, {}]
        return document


def build_app(jobs: JobService, metrics: Metrics, board: StatusBoard) -> FastAPI:
    app = _App(
        title="Nudge Scheduler",
        version=__version__,
        redoc_url=None,
        responses={"default": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (Problem, RequestValidationError, HTTPException, StoreUnavailable, Exception):
        app.add_exception_handler(kind, _answer_with_problem)
    app.include_router(job_routes(jobs))
    app.include_router(status_page_routes())

    @app.get("/v1/status", tags=["monitoring"], response_model=Status)
    async def get_status() -> Response:
        # pydantic writes infinity as null, where FastAPI before 0.130 would fail on it.
        return Response(board.status().model_dump_json(), media_type="application/json")

    @app.get("/metrics", tags=["monitoring"], response_class=PlainTextResponse)
    async def get_metrics() -> Response:
        return Response(metrics.render(), media_type=CONTENT_TYPE)

    @app.get("/healthz", tags=["monitoring"], response_class=PlainTextResponse)
    async def check_health() -> str:
        """200 while the process lives."""
        return "ok\n"

    @app.get("/readyz", tags=["monitoring"], response_class=PlainTextResponse)
    async def check_readiness() -> str:
        """503 once the scheduler is stopping. Backends do not count: jobs can wait for them."""
        if board.stopping:
            raise Problem(503, "The scheduler is stopping.")
        return "ok\n"

    return app


class Api:
    def __init__(self, app: FastAPI, jobs: JobService, access: Access, budget: Budget) -> None:
        self._budget = budget
        self._jobs = jobs
        self._app = app
        self._access = access
        self._calls = Tasks()

    def screen(self, request: Request) -> Problem | None:
        return self._access.check(request)

    def handle(self, request: Request, reply: Reply) -> None:
        key = request.index.get(b"idempotency-key")
        usable_key = key is None or 0 < len(key) <= LONGEST_KEY
        if request.method == b"POST" and request.target == b"/v1/jobs" and usable_key:
            self._calls.spawn(self._submit(request.body.read(), key, reply))
        else:
            call = AsgiCall(request, reply, self._budget)
            call.task = self._calls.spawn(call.run(self._app))

    def refused(self, request: Request, problem: Problem) -> None:
        pass

    async def _submit(self, document: bytes, key: bytes | None, reply: Reply) -> None:
        """The plain form of the busiest route, without the cost of FastAPI's routing."""
        try:
            job = await submit(self._jobs, document, key.decode("latin-1") if key else None)
        except Exception as error:
            reply.refuse(problem := as_problem(error))
            if problem.status == 500:
                raise
            return
        body = Job.model_validate(job).model_dump_json().encode()
        fields = b"Content-Type: application/json\r\nLocation: /v1/jobs/%b\r\n" % job.id.encode()
        reply.start(202, b"Accepted", fields + SAFETY_FIELDS + date_line(), len(body))
        reply.end(body)
