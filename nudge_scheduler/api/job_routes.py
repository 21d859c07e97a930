"""The routes under /v1/jobs."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import ValidationError

from nudge_scheduler.api.schemas import Job, JobPage, Listing, Options, Submission, Waiting
from nudge_scheduler.intake.reading import Intake
from nudge_scheduler.jobs import model
from nudge_scheduler.jobs.service import JobService, KeyReused, Refused
from nudge_scheduler.loop import regardless
from nudge_scheduler.wire.body import Budget
from nudge_scheduler.wire.problems import Problem
from nudge_scheduler.wire.server.limits import buffers_full

_ALWAYS_SENT = 1 << 20
_LONGEST_KEY = 255
_LONGEST_WAIT = 3600.0

JobId = Annotated[str, Path(alias="id")]
Wait = Annotated[Waiting, Query()]
_SUBMISSION = {
    "parameters": [
        {
            "name": "wait",
            "in": "query",
            "schema": Waiting.model_json_schema()["properties"]["wait"],
        },
        {
            "name": "Idempotency-Key",
            "in": "header",
            "schema": {"type": "string", "minLength": 1, "maxLength": _LONGEST_KEY},
        },
    ],
    "requestBody": {
        "required": True,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Submission"}}},
    },
}
_RESULT_BODY: dict[int | str, dict[str, Any]] = {
    200: {"content": {"*/*": {"schema": {"type": "string", "format": "binary"}}}}
}


def invalid(errors: Iterable[Mapping[str, Any]]) -> Problem:
    """Names each field and its fault, but never the value, which may be a credential."""
    faults = []
    for error in list(errors)[:10]:
        field = ".".join(str(part)[:80] for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        faults.append(f"{field}: {message}" if field else message)
    return Problem(422, "; ".join(faults))


async def submit(
    jobs: JobService, intake: Intake, document: bytes, idempotency_key: str | None, submitter: bytes
) -> model.Job:
    try:
        submission = Submission.model_validate_json(document.removeprefix(b"\xef\xbb\xbf"))
        request = submission.request()
        job = submission.job(
            request,
            jobs.limits.max_attempts,
            idempotency_key,
            jobs.sizer.sources,
            intake.tenancy,
            submitter,
        )
    except ValidationError as error:
        raise invalid(error.errors()) from None
    except ValueError as error:
        raise Problem(422, str(error)) from None
    try:
        return await jobs.submit(job, request)
    except Refused as refused:
        jobs.count(refused.outcome)
        raise intake.refusals.of(refused.outcome) from None
    except KeyReused:
        raise Problem(422, "This Idempotency-Key was used for a different request.") from None


def _wait_in(request: Request) -> float:
    if not request.scope["query_string"]:
        return 0.0
    try:
        return Waiting.model_validate(dict(request.query_params)).wait
    except ValidationError as error:
        raise invalid({**each, "loc": ("query", *each["loc"])} for each in error.errors()) from None


def _found(job: model.Job | None) -> model.Job:
    if job is None:
        raise Problem(404, "There is no such job. Ended jobs are kept for --result-ttl.")
    return job


def job_routes(jobs: JobService, budget: Budget, intake: Intake) -> APIRouter:
    routes = APIRouter(prefix="/v1/jobs", tags=["jobs"])

    async def await_job(job_id: str, wait: float) -> model.Job:
        return _found(await jobs.get(job_id, min(wait, _LONGEST_WAIT)))

    @routes.post("", status_code=202, response_model=Job, openapi_extra=_SUBMISSION)
    async def submit_job(request: Request) -> Response:
        """The answer comes only once the job is stored. The same key returns the same job."""
        # The busiest route reads its own options: FastAPI's injection costs as much as the rest.
        key, wait = request.headers.get("idempotency-key"), _wait_in(request)
        if key is not None and not 0 < len(key) <= _LONGEST_KEY:
            raise Problem(422, f"header.Idempotency-Key: must have 1 to {_LONGEST_KEY} characters")
        tenancy, peer = intake.tenancy, request.scope.get("client") or [""]
        submitter = tenancy.name(dict(request.scope["headers"]), peer[0]) if tenancy.source else b""
        job = await regardless(submit(jobs, intake, await request.body(), key, submitter))
        shown = Job.model_validate(await await_job(job.id, wait) if wait else job)
        headers = {"Location": f"/v1/jobs/{job.id}"}
        return Response(shown.model_dump_json(), 202, headers, "application/json")

    @routes.get("")
    async def list_jobs(options: Annotated[Listing, Query()]) -> JobPage:
        """Newest first."""
        cursor = int(options.cursor) if options.cursor else None
        page = await jobs.store.page(options.state, cursor, options.limit)
        following = None if page.cursor is None else str(page.cursor)
        return JobPage(jobs=[Job.model_validate(job) for job in page.jobs], next_cursor=following)

    @routes.get("/{id}", response_model=Job)
    async def get_job(job_id: JobId, options: Wait) -> model.Job:
        return await await_job(job_id, options.wait)

    @routes.get("/{id}/result", response_class=Response, responses=_RESULT_BODY)
    async def get_job_result(job_id: JobId, options: Wait) -> Response:
        """The backend's own status, content type and bytes; 409 while there are none."""
        job = await await_job(job_id, options.wait)
        result = await jobs.store.result(job_id) if job.ended else None
        if result is None:
            reason = f" {job.error}" if job.error else ""
            raise Problem(409, f"The job is {job.state} and has no result.{reason}")
        if len(result.body) > _ALWAYS_SENT and not budget.fits(len(result.body)):
            raise buffers_full()
        # The sandbox gives a stored page an origin of its own, with no scripts.
        headers = {
            "Content-Security-Policy": "sandbox; default-src 'none'",
            "Content-Type": result.content_type.decode("latin-1") or "application/octet-stream",
            "X-Nudge-Job-State": job.state.value,
        }
        if result.content_encoding:
            headers["Content-Encoding"] = result.content_encoding.decode("latin-1")
        return Response(result.body, result.status, headers)

    @routes.delete("/{id}", response_model=Job)
    async def cancel_job(job_id: JobId, _: Annotated[Options, Query()]) -> model.Job:
        """Cancelling twice is harmless; a job that ended otherwise gives 409."""
        job = _found(await jobs.cancel(job_id))
        if job.state is not model.State.CANCELLED:
            raise Problem(409, f"The job has already ended as {job.state}.")
        return job

    return routes
