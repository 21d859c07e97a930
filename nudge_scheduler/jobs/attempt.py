"""One attempt at a job: a ticket whose answer is kept instead of streamed."""

from typing import Protocol

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.relay import Relay
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.body import IN_MEMORY
from nudge_scheduler.http.client.exchange import Cause, Fault
from nudge_scheduler.http.client.messages import Outgoing, Response
from nudge_scheduler.jobs.model import Job, JobRequest, Result
from nudge_scheduler.jobs.results import result_of


class Owner(Protocol):
    job: Job

    @property
    def must_store_start(self) -> bool: ...
    def attempt_needs_store(self) -> None: ...
    def attempt_sent(self) -> None: ...
    def attempt_unsent(self) -> None: ...
    def attempt_over(self, attempt: "Attempt", outcome: Outcome, detail: str) -> Outcome: ...


def outgoing(job: Job, request: JobRequest) -> Outgoing:
    (target, fields, body), host = request, None
    if request.has_host:
        host, _, fields = fields.removeprefix(b"Host: ").partition(b"\r\n")
    fields += b"X-Nudge-Job-Id: %b\r\nX-Nudge-Attempt: %d\r\n" % (job.id.encode(), job.attempts + 1)
    if body.size or job.method in ("POST", "PUT", "PATCH"):
        fields += b"Content-Length: %d\r\n" % body.size
    return Outgoing(job.method.encode(), target, host, fields, body)


class Attempt(Relay):
    def __init__(
        self,
        health: HealthTracker,
        record: RequestRecord,
        request: Outgoing | None,
        owner: Owner,
        max_result: int,
    ) -> None:
        super().__init__(health, record, request)
        self.job_id = owner.job.id
        self.failed_before = owner.job.attempts
        self.last_chance = 0 < owner.job.attempts >= owner.job.max_attempts - 1
        self._owner = owner
        self._max_result = max_result
        self._content = bytearray()
        self.result: Result | None = None
        self.retry_after = b""
        self.content_length: int | None = None

    def start(self) -> None:
        if self.request and not self._owner.must_store_start:
            super().start()
        else:
            self._owner.attempt_needs_store()

    def on_sent(self) -> None:
        super().on_sent()
        self._owner.attempt_sent()

    def on_fault(self, fault: Fault) -> None:
        if fault.cause is Cause.UNREACHABLE:
            self._owner.attempt_unsent()
        super().on_fault(fault)

    def deliver_head(self, response: Response) -> None:
        self.retry_after = response.index.get(b"retry-after", b"")
        self.content_length = response.length

    def deliver_body(self, data: bytes) -> None:
        self._content += data
        if len(self._content) > self._max_result:
            self.end(Outcome.TOO_LARGE, f"The result is over {self._max_result} bytes.")

    def deliver_end(self, data: bytes, response: Response) -> None:
        self.deliver_body(data)
        if not self.record.outcome:
            self.result = result_of(response, bytes(self._content))

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        if self.request and self.request.body.size > IN_MEMORY:  # it was read back into a file
            self.request.body.close()
        return super().conclude(outcome, detail)

    def deliver_outcome(self, outcome: Outcome, detail: str) -> Outcome:
        return self._owner.attempt_over(self, outcome, detail)
