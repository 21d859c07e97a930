"""One attempt at a job, whose response is collected instead of being streamed to a client."""

from typing import Protocol

from nudge_scheduler.backends.relay import Relay, RelayContext, ResponseSink
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.body import IN_MEMORY, Body, Budget
from nudge_scheduler.http.client.messages import Outgoing, Response
from nudge_scheduler.jobs.model import Job, JobRequest, Result
from nudge_scheduler.jobs.results import result_of
from nudge_scheduler.visit import Kind, Sender, Visit


class AttemptOwner(Protocol):
    """What an attempt needs from the `JobRun` that made it."""

    job: Job
    sender: Sender

    @property
    def must_wait_for_store(self) -> bool: ...
    def attempt_needs_store(self) -> None: ...
    def attempt_sent(self) -> None: ...
    def attempt_unsent(self) -> None: ...
    def attempt_over(self, attempt: "Attempt", outcome: Outcome, detail: str) -> Outcome: ...


def outgoing(job: Job, request: JobRequest, sender: Sender) -> Outgoing:
    """Return the request to send for the job's next attempt."""
    (target, fields, body), host = request, None
    if request.has_host:
        host, _, fields = fields.removeprefix(b"Host: ").partition(b"\r\n")
    fields += b"X-Nudge-Job-Id: %b\r\nX-Nudge-Attempt: %d\r\n" % (job.id.encode(), job.attempts + 1)
    if sender.new_id:
        fields += b"X-Request-Id: %b\r\n" % sender.new_id
    if body.size or job.method in ("POST", "PUT", "PATCH"):
        fields += b"Content-Length: %d\r\n" % body.size
    return Outgoing(job.method.encode(), target, host, fields, body)


class Attempt(ResponseSink):
    """The sink of one attempt's relay. It keeps the response, up to `max_result` bytes."""

    def __init__(
        self,
        context: RelayContext,
        record: RequestRecord,
        request: Outgoing | None,
        owner: AttemptOwner,
        max_result: int,
        budget: Budget,
    ) -> None:
        self.relay = relay = Relay(context, record, request, self)
        record.visit = self.visit = Visit(owner.sender, kind=Kind.JOB)
        relay.job_id, relay.failed_attempts = owner.job.id, owner.job.attempts
        relay.request_timeout = owner.job.timeout
        # A first attempt is never held back as the last, or a one-attempt job could not be a probe.
        is_retry = owner.job.attempts > owner.job.earlier_attempts
        relay.last_attempt = is_retry and owner.job.attempts + 1 >= owner.job.max_attempts
        self._owner, self._max_result = owner, max_result
        self.content = Body(b"", budget)  # `attempt_over` takes it over.
        self.result: Result | None = None
        self.retry_after = self.location = b""
        self.content_length: int | None = None

    def ready_to_send(self) -> bool:
        if self.relay.request and not self._owner.must_wait_for_store:
            return True
        self._owner.attempt_needs_store()
        return False

    def sent(self) -> None:
        self._owner.attempt_sent()

    def unsent(self) -> None:
        self._owner.attempt_unsent()

    def head(self, response: Response) -> None:
        self.retry_after = response.index.get(b"retry-after", b"")
        self.location = response.index.get(b"location", b"")
        self.content_length = response.length

    def body(self, data: bytes) -> None:
        self.content.keep(data)
        self.visit.body_bytes += len(data)
        if self.content.size > self._max_result:
            self.relay.end(Outcome.TOO_LARGE, f"The result is over {self._max_result} bytes.")

    def end(self, data: bytes, response: Response) -> None:
        self.body(data)
        if not self.relay.record.outcome:
            self.result = result_of(response, self.content.size)

    def outcome(self, outcome: Outcome, detail: str) -> Outcome:
        # A body this large was read back from the store into a temporary file.
        if (request := self.relay.request) and request.body.size > IN_MEMORY:
            request.body.close()
        return self._owner.attempt_over(self, outcome, detail)
