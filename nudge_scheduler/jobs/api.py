"""The job operations that the API port and the proxy port share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from time import time
from typing import TYPE_CHECKING

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Budget
from nudge_scheduler.http.head import Fields
from nudge_scheduler.http.problems import Problem
from nudge_scheduler.http.server.limits import buffers_full
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.jobs import document
from nudge_scheduler.jobs.forecast import Forecast, Outlook
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State
from nudge_scheduler.jobs.ranges import select_range
from nudge_scheduler.jobs.results import sandboxed_fields
from nudge_scheduler.jobs.service import JobRejected, JobService, KeyReused
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.jobs.webhook_rules import WebhookRules

if TYPE_CHECKING:
    from nudge_scheduler.telemetry.tracing.server import ServerTracing

_ALWAYS_SENT = 1 << 20  # A result up to this size is sent even when the buffers are full.
_LONGEST_WAIT = 3600.0


def store_problem(error: StoreUnavailable) -> Problem:
    return Problem(503, f"The job store is unavailable: {error}.")


@dataclass(eq=False)
class JobApi:
    """Wraps `JobService` for HTTP: it renders jobs, and raises a `Problem` for each failure."""

    jobs: JobService
    _forecast: Forecast
    _webhooks: WebhookRules
    _budget: Budget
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

    async def get(self, job_id: str, wait: float) -> Job:
        return _found(await self.jobs.get(job_id, min(wait, _LONGEST_WAIT)))

    async def cancel(self, job_id: str) -> Job:
        job = _found(await self.jobs.cancel(job_id))
        if job.state is not State.CANCELLED:
            raise Problem(409, f"The job has already ended as {job.state}.")
        return job

    async def stored_result(self, job: Job) -> Result | None:
        result = await self.jobs.store.result(job.id) if job.ended else None
        if result and len(result.body) > _ALWAYS_SENT and not self._budget.fits(len(result.body)):
            raise buffers_full()
        return result

    async def result(
        self, job_id: str, wait: float, headers: Mapping[bytes, bytes]
    ) -> tuple[Result, Fields]:
        """Return the result, or the range of it that the request's `headers` ask for."""
        job = await self.get(job_id, wait)
        if result := await self.stored_result(job):
            fields = [*sandboxed_fields(result), (b"X-Nudge-Job-State", job.state.encode())]
            return select_range(result, fields, headers)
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


def _found(job: Job | None) -> Job:
    if job is None:
        raise Problem(404, "There is no such job. Ended jobs are kept for --result-ttl.")
    return job
