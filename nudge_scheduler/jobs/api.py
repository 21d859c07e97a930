"""The job operations that the API port and the proxy port share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from time import time
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import Fields
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import buffers_full
from nudge_scheduler.http.server.outbox import UNCOUNTED
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.jobs import document
from nudge_scheduler.jobs.forecast import Forecast, Outlook
from nudge_scheduler.jobs.model import RETRYABLE, Job, JobRequest, State
from nudge_scheduler.jobs.operations import JobOperations
from nudge_scheduler.jobs.ranges import Part, select_range
from nudge_scheduler.jobs.results import own_fields, sandboxed_fields
from nudge_scheduler.jobs.service import CallerInDoubt, JobRejected, JobService, KeyReused
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.jobs.webhook_rules import WebhookRules

if TYPE_CHECKING:
    from nudge_scheduler.telemetry.tracing.server import ServerTracing

T = TypeVar("T")

_LONGEST_WAIT = 3600.0
_CALLER_IN_DOUBT = (
    "This request was already accepted with this Idempotency-Key, but with other headers or "
    "cookies, so its job may be someone else's. It was not run again. To get that job, send the "
    "same headers as before. For a new job, use a new key."
)
_NO_REQUEST = (
    "The scheduler no longer has this job's request, so it cannot be retried. Releases before "
    "0.4.0 deleted the request when a job failed. Submit it again, with a new Idempotency-Key."
)


def store_problem(error: StoreUnavailable) -> Problem:
    return Problem(503, f"The job store is unavailable: {error}.")


class Download(NamedTuple):
    """A response that carries a result, or a part of one. Whoever sends it must close `content`."""

    status: int
    fields: Fields
    content: Body


@dataclass(eq=False)
class JobApi:
    """Wraps `JobService` for HTTP: it renders jobs, and raises a `Problem` for each failure."""

    jobs: JobService
    operations: JobOperations
    _forecast: Forecast
    _webhooks: WebhookRules
    _rejections: Rejections
    tracing: "ServerTracing | None" = None

    async def submit(
        self, job: Job, request: JobRequest, former_fingerprint: str | None = None
    ) -> Job:
        """Validate and store a job. As with `JobService.submit`, callers must not cancel this."""
        if job.run_at and job.deadline is not None and job.deadline <= job.run_at:
            raise Problem(422, "deadline: counts from now, and would pass before the job is due")
        try:
            if job.webhook:
                self._webhooks.check(job.webhook.url)
        except InputError as error:
            raise Problem(422, f"webhook: {error}") from None
        if self.tracing:
            trace_context, fields = self.tracing.context_for_job(request.fields)
            job = job.becomes(job.state, trace_context=trace_context)
            request = request._replace(fields=fields)
        try:
            return await self.jobs.submit(job, request, former_fingerprint)
        except JobRejected as rejected:
            self.jobs.measurements.count(rejected.outcome)
            raise self._rejections.of(rejected.outcome) from None
        except KeyReused:
            raise Problem(422, "This Idempotency-Key was used for a different request.") from None
        except CallerInDoubt:
            raise Problem(409, _CALLER_IN_DOUBT, "duplicate") from None

    async def get(self, job_id: str, wait: float) -> Job:
        return _found(await self.jobs.get(job_id, min(wait, _LONGEST_WAIT)))

    async def cancel(self, job_id: str) -> Job:
        job = _found(await self.jobs.cancel(job_id))
        if job.state is not State.CANCELLED:
            raise Problem(409, f"The job has already ended as {job.state}.")
        return job

    async def retry(self, job_id: str) -> Job:
        job = await self.get(job_id, 0)
        if job.state in RETRYABLE and (retried := await self.operations.retry(job)):
            return retried
        job = await self.get(job_id, 0)
        if job.state in RETRYABLE and not job.retryable:
            raise Problem(409, _NO_REQUEST)
        raise Problem(409, f"The job is {job.state}. Only a failed or expired job can be retried.")

    async def own_response(self, job: Job) -> Download | None:
        """Return the whole result with the backend's own headers, if the job has one."""
        result = await self.jobs.store.result(job.id) if job.ended else None
        if result is None:
            return None
        return await self._read(job, Part(result.status, own_fields(result), 0, result.size))

    async def result(self, job_id: str, wait: float, headers: Mapping[bytes, bytes]) -> Download:
        """Return the result, or the range of it that the request's `headers` ask for."""
        job = await self.get(job_id, wait)
        if job.ended and (result := await self.jobs.store.result(job.id)):
            fields = [*sandboxed_fields(result), (b"X-Nudge-Job-State", job.state.encode())]
            return await self._read(job, select_range(result, fields, headers))
        detail = f"The job is {job.state} and has no result.{f' {job.error}' if job.error else ''}"
        if job.ended:
            raise Problem(409, detail, "no_result")
        advice = f"{detail} Ask again, or add ?wait=30s."
        raise Problem(409, advice, "not_ready", {"Retry-After": "1"})

    async def show(self, jobs: Sequence[Job], just_queued: bool = False) -> list[document.Job]:
        """Return the jobs' documents, with a position and an expected start for queued jobs."""
        now, outlooks, waiting = time(), {}, []
        for job in jobs:
            if job.state is State.QUEUED:
                if (due := job.retry_at or job.run_at or 0) > now:
                    outlooks[job.id] = Outlook(None, due)
                else:
                    waiting.append(job.id)
        if waiting:
            try:
                outlooks |= zip(waiting, await self._forecast.of(waiting, just_queued), strict=True)
            except StoreUnavailable as error:  # A stored job must still get its 202.
                self.jobs.store_failed(error)
        documents = [document.Job.model_validate(job) for job in jobs]
        for shown in documents:
            if outlook := outlooks.get(shown.id):
                shown.position, start = outlook
                shown.expected_start = datetime.fromtimestamp(start, UTC) if start else None
        return documents

    async def show_one(self, job: Job, just_queued: bool = False) -> bytes:
        [shown] = await self.show([job], just_queued)
        return shown.model_dump_json().encode()

    async def _read(self, job: Job, part: Part) -> Download:
        """Read only the bytes that will be sent, and count them as buffered from the start."""
        budget, size = self.jobs.budget, part.end - part.start
        if size > UNCOUNTED and not budget.fits(size):
            raise buffers_full()
        budget.used += size
        try:
            content = _found(await self.jobs.store.content(job.id, part.start, part.end))
        finally:
            budget.used -= size
        content.charge_to(budget)
        return Download(part.status, part.fields, content)


def _found(stored: T | None) -> T:
    if stored is None:
        raise Problem(404, "There is no such job. Ended jobs are kept for --result-ttl.")
    return stored
