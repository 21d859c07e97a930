"""The routes under /v1/jobs."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import ValidationError
from starlette.datastructures import Headers

from nudge_scheduler.api.schemas import JobPage, Listing, Submission
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.jobs import model
from nudge_scheduler.jobs.api import JobApi
from nudge_scheduler.jobs.document import Job
from nudge_scheduler.jobs.options import LONGEST_KEY, Options, Waiting, check_key, invalid, wait_in
from nudge_scheduler.loop import regardless

JobId = Annotated[str, Path(alias="id")]
Wait = Annotated[Waiting, Query()]
_WAIT_SCHEMA = Waiting.model_json_schema()["properties"]["wait"]
_KEY_SCHEMA = {"type": "string", "minLength": 1, "maxLength": LONGEST_KEY}
_SUBMISSION = {
    "parameters": [
        {"name": "wait", "in": "query", "schema": _WAIT_SCHEMA},
        {"name": "Idempotency-Key", "in": "header", "schema": _KEY_SCHEMA},
    ],
    "requestBody": {
        "required": True,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Submission"}}},
    },
}
_RESULT_BODY: dict[int | str, dict[str, Any]] = {200: {"content": {"*/*": {}}}}


def _why_not_json(document: bytes, headers: Headers) -> Problem | None:
    kind = headers.get("content-type", "").lower()
    encoding = headers.get("content-encoding", "identity")
    if kind.startswith("multipart/"):
        cause = (
            "a multipart form. Send a form or a file to the proxy port, with "
            "'Prefer: respond-async'; the scheduler needs --respond-async for that"
        )
    elif document.startswith(b"\x1f\x8b") or encoding != "identity":
        cause = "compressed, as by gzip. Send it plain"
    elif document.startswith((b"\xff\xfe", b"\xfe\xff", b"{\0", b"\0{", b"\0\0")):
        cause = "in UTF-16 or UTF-32. Send it in UTF-8"
    else:
        return None
    return Problem(422, f"A submission is a JSON document, and this one is {cause}.")


def job_routes(
    job_api: JobApi, inspector: Inspector
) -> tuple[APIRouter, Callable[[Request], Awaitable[Response]]]:
    """Return the router, and also the submit handler, which the app calls directly for speed."""
    routes, jobs = APIRouter(prefix="/v1/jobs", tags=["jobs"]), job_api.jobs

    def read(
        request: Request, document: bytes, key: str | None
    ) -> tuple[model.Job, model.JobRequest, str | None]:
        tenancy, peer = inspector.tenancy, request.scope.get("client") or [""]
        submitter = tenancy.name(dict(request.scope["headers"]), peer[0]) if tenancy.source else b""
        try:
            submission = Submission.model_validate_json(document.removeprefix(b"\xef\xbb\xbf"))
            sent, attempts = submission.request(), jobs.limits.max_attempts
            job = submission.job(sent, attempts, key, jobs.estimator.sources, tenancy, submitter)
            return job, sent, submission.former_fingerprint() if key else None
        except ValidationError as error:
            errors = error.errors()
            unparsed = errors[0]["type"] == "json_invalid"
            problem = _why_not_json(document, request.headers) if unparsed else None
            raise problem or invalid(errors) from None
        except ValueError as error:
            raise Problem(422, str(error)) from None

    @routes.post("", status_code=202, response_model=Job, openapi_extra=_SUBMISSION)
    async def submit_job(request: Request) -> Response:
        """Responds once the job is stored. A repeated Idempotency-Key returns the same job."""
        key, wait = request.headers.get("idempotency-key"), wait_in(request.scope["query_string"])
        check_key(key)
        new, sent, former_fingerprint = read(request, await request.body(), key)
        job = await regardless(job_api.submit(new, sent, former_fingerprint))
        if wait:
            job = await job_api.get(job.id, wait)
        shown = await job_api.show_one(job, just_queued=job.id == new.id and not wait)
        return Response(shown, 202, {"Location": f"/v1/jobs/{job.id}"}, "application/json")

    @routes.get("")
    async def list_jobs(options: Annotated[Listing, Query()]) -> JobPage:
        """Lists jobs, newest first."""
        cursor = int(options.cursor) if options.cursor else None
        page = await jobs.store.page(options.state, cursor, options.limit)
        documents = await job_api.show(page.jobs)
        for shown in documents:
            shown.withheld_headers = None
        next_cursor = None if page.cursor is None else str(page.cursor)
        return JobPage(jobs=documents, next_cursor=next_cursor)

    @routes.get("/{id}", response_model=Job)
    async def get_job(job_id: JobId, options: Wait) -> Response:
        shown = await job_api.show_one(await job_api.get(job_id, options.wait))
        return Response(shown, media_type="application/json")

    @routes.get("/{id}/result", response_class=Response, responses=_RESULT_BODY)
    async def get_job_result(job_id: JobId, options: Wait, request: Request) -> Response:
        """Returns the backend's own status, headers and body, or 409 if there is no result."""
        headers = index_of(request.scope["headers"])
        result, fields = await job_api.result(job_id, options.wait, headers)
        response = Response(result.body, result.status)
        response.raw_headers += [(name.lower(), value) for name, value in fields]
        return response

    @routes.delete("/{id}", response_model=Job)
    async def cancel_job(job_id: JobId, _: Annotated[Options, Query()]) -> model.Job:
        """Cancelling twice is harmless; a job that ended otherwise gives 409."""
        return await job_api.cancel(job_id)

    return routes, submit_job
