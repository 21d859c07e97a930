"""The routes under /v1/jobs."""

import asyncio
import contextlib
import hashlib
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from starlette.types import Receive, Scope, Send

from nudge_scheduler.api.schemas import Count, Deleting, JobPage, Listing, Retrying
from nudge_scheduler.api.submissions import parse
from nudge_scheduler.http.body import IN_MEMORY, Body
from nudge_scheduler.http.head import index_of
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.jobs import model
from nudge_scheduler.jobs.api import Download, JobApi
from nudge_scheduler.jobs.document import Job
from nudge_scheduler.jobs.options import LONGEST_KEY, Options, Waiting, check_key, wait_in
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


async def _receive(request: Request) -> Body:
    """Buffer a request's body. Its connection has already counted it against the budget."""
    document = Body()
    try:
        async for data in request.stream():
            document.keep(data)
    except BaseException:
        document.close()
        raise
    return document


async def _refuse_a_body(request: Request) -> None:
    """Filters that were sent in the body would be ignored, and so match every job."""
    with contextlib.closing(await _receive(request)) as body:
        if body.size > 2:  # An empty JSON object does no harm.
            raise Problem(
                422, "Give the filters in the query, as in ?path=/reports/, with no body."
            )


class _ResultResponse(Response):
    """Sends a result piece by piece. The connection keeps the pieces for a slow client."""

    def __init__(self, download: Download) -> None:
        status, fields, self._content = download
        length = None if status in (204, 304) else {"content-length": str(self._content.size)}
        super().__init__(status_code=status, headers=length)
        self.raw_headers += [(name.lower(), value) for name, value in fields]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with contextlib.closing(self._content) as content:
            head = {"status": self.status_code, "headers": self.raw_headers}
            await send({"type": "http.response.start", **head})
            while (piece := content.take()) and content.size:
                await send({"type": "http.response.body", "body": piece, "more_body": True})
                await asyncio.sleep(0)
            await send({"type": "http.response.body", "body": piece})


def job_routes(
    job_api: JobApi, inspector: Inspector
) -> tuple[APIRouter, Callable[[Request], Awaitable[Response]]]:
    """Return the router, and also the submit handler, which the app calls directly for speed."""
    routes, jobs = APIRouter(prefix="/v1/jobs", tags=["jobs"]), job_api.jobs

    one_large_document = asyncio.Lock()

    def read(
        request: Request, document: Body, key: str | None
    ) -> tuple[model.Job, model.JobRequest, str | None]:
        tenancy, peer = inspector.tenancy, request.scope.get("client") or [""]
        submitter = tenancy.name(dict(request.scope["headers"]), peer[0]) if tenancy.source else b""
        submission, raw_json = parse(document, request.headers)
        try:
            sent, attempts = submission.request(raw_json), jobs.limits.max_attempts
        except ValueError as error:
            raise Problem(422, str(error)) from None
        if raw_json and key:  # The fingerprint covers the JSON by its hash.
            submission.json_body = {"sha256": hashlib.sha256(raw_json).hexdigest()}
        job = submission.job(sent, attempts, key, jobs.estimator.sources, tenancy, submitter)
        return job, sent, submission.former_fingerprint() if key else None

    async def accept(request: Request, document: Body, key: str | None) -> tuple[model.Job, bool]:
        """Return the stored job, and whether it is new."""
        with contextlib.closing(document):
            if document.size <= IN_MEMORY:
                new, sent, former_fingerprint = read(request, document, key)
            else:
                async with one_large_document:
                    new, sent, former_fingerprint = await asyncio.to_thread(
                        read, request, document, key
                    )
        with contextlib.closing(sent.body):
            job = await job_api.submit(new, sent, former_fingerprint)
        return job, job.id == new.id

    @routes.post("", status_code=202, response_model=Job, openapi_extra=_SUBMISSION)
    async def submit_job(request: Request) -> Response:
        """Responds once the job is stored. A repeated Idempotency-Key returns the same job."""
        key, wait = request.headers.get("idempotency-key"), wait_in(request.scope["query_string"])
        check_key(key)
        job, is_new = await regardless(accept(request, await _receive(request), key))
        if wait:
            job = await job_api.get(job.id, wait)
        shown = await job_api.show_one(job, just_queued=is_new and not wait)
        return Response(shown, 202, {"Location": f"/v1/jobs/{job.id}"}, "application/json")

    @routes.get("")
    async def list_jobs(options: Annotated[Listing, Query()]) -> JobPage:
        """Lists jobs, newest first."""
        cursor = int(options.cursor) if options.cursor else None
        page = await jobs.store.page(options.selecting(options.state), cursor, options.limit)
        documents = await job_api.show(page.jobs)
        for shown in documents:
            shown.withheld_headers = None
        next_cursor = None if page.cursor is None else str(page.cursor)
        return JobPage(jobs=documents, next_cursor=next_cursor)

    @routes.delete("")
    async def delete_jobs(options: Annotated[Deleting, Query()], request: Request) -> Count:
        """Deletes the ended jobs that the filters match, with their requests and results."""
        await _refuse_a_body(request)
        return Count(count=await job_api.operations.delete_all(options.selecting(options.state)))

    @routes.post("/retry")
    async def retry_jobs(options: Annotated[Retrying, Query()], request: Request) -> Count:
        """Runs again every failed job that the filters match. Repeating this is safe."""
        await _refuse_a_body(request)
        return Count(count=await job_api.operations.retry_all(options.selecting(options.state)))

    @routes.post("/{id}/retry", status_code=202, response_model=Job)
    async def retry_job(job_id: JobId, _: Annotated[Options, Query()]) -> Response:
        """Runs a failed or expired job again, under the same id. Any other job gives 409."""
        shown = await job_api.show_one(await job_api.retry(job_id), just_queued=True)
        return Response(shown, 202, {"Location": f"/v1/jobs/{job_id}"}, "application/json")

    @routes.get("/{id}", response_model=Job)
    async def get_job(job_id: JobId, options: Wait) -> Response:
        shown = await job_api.show_one(await job_api.get(job_id, options.wait))
        return Response(shown, media_type="application/json")

    @routes.get("/{id}/result", response_class=Response, responses=_RESULT_BODY)
    async def get_job_result(job_id: JobId, options: Wait, request: Request) -> Response:
        """Returns the backend's own status, headers and body, or 409 if there is no result."""
        headers = index_of(request.scope["headers"])
        return _ResultResponse(await job_api.result(job_id, options.wait, headers))

    @routes.delete("/{id}", response_model=Job)
    async def cancel_job(job_id: JobId, _: Annotated[Options, Query()]) -> model.Job:
        """Cancelling twice is harmless; a job that ended otherwise gives 409."""
        return await job_api.cancel(job_id)

    return routes, submit_job
