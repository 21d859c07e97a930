"""Takes one job through the queue, its attempts and its retries, and stores each change."""

import logging
from time import time
from typing import Any, Protocol

from nudge_scheduler.backends.relay import Relay, RelayContext
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.http.body import Body, Budget
from nudge_scheduler.jobs.attempt import Attempt, outgoing
from nudge_scheduler.jobs.delayed import DelayedJobs
from nudge_scheduler.jobs.isolation import IsolationLock
from nudge_scheduler.jobs.model import (
    CRASHES_TO_FAIL,
    CRASHES_TO_ISOLATE,
    RETRYABLE,
    Job,
    JobRequest,
    State,
)
from nudge_scheduler.jobs.results import failure_of, is_success, withheld
from nudge_scheduler.jobs.retries import RETRYABLE_STATUSES, JobLimits, pause_before_retry
from nudge_scheduler.jobs.sizing import record_of, size_fields
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.jobs.wall_clock import WallClock, WallTimer
from nudge_scheduler.jobs.writer import JobWriter, WriterContext
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.routes import without_parameters
from nudge_scheduler.loop import Tasks
from nudge_scheduler.policy.shares import Share
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.visit import Sender

log = logging.getLogger(__name__)

# A larger request is kept only in the store, and is read back when it gets a slot.
_KEPT_IN_MEMORY = 16 * 1024
_TRANSIENT = frozenset({Outcome.BAD_GATEWAY, Outcome.REQUEST_TIMEOUT})
_REQUEST_LOST = "The store has lost the job's request. Submit it again."
_DIED, _STOPPED = "The scheduler's process died.", "The scheduler stopped."
_EXPIRED = "The job's deadline passed."
_CRASHED = (
    f"The scheduler's process died during {CRASHES_TO_FAIL} attempts in a row at this job, and "
    f"ran no other job during the last {CRASHES_TO_FAIL - CRASHES_TO_ISOLATE}. "
    "The job may be exhausting the memory."
)


class JobContext(WriterContext, Protocol):
    """What the runs of one process share."""

    budget: Budget
    relays: RelayContext
    dispatcher: Dispatcher
    estimator: SizeEstimator
    limits: JobLimits
    measurements: Measurements
    tasks: Tasks
    clock: WallClock
    isolation: IsolationLock
    delayed: DelayedJobs

    def share_of(self, job: Job) -> Share: ...
    def sender_of(self, fields: bytes) -> Sender: ...
    def forget(self, run: "JobRun") -> None: ...


def _kept(request: JobRequest) -> JobRequest | None:
    """Copy a request that is small enough to keep in memory. Its original body will be closed."""
    target, fields, body = request
    small = len(target) + len(fields) + body.size <= _KEPT_IN_MEMORY
    return JobRequest(target, fields, Body(body.read())) if small else None


class JobRun:
    """Drives one unfinished job in this process.

    1. Wait until the job is due, and acquire the isolation lock.
    2. Submit an `Attempt` to the dispatcher.
    3. After a transient failure, back off and go to step 1. Otherwise, end the job.

    Each change of state is written to the store in the background.
    """

    def __init__(
        self,
        service: JobContext,
        job: Job,
        request: JobRequest | None,
        record: RequestRecord | None,
    ) -> None:
        self._service = service
        self._first_record = record
        self._feature_map = record.features.feature_map if record else None
        self._request = _kept(request) if request else None
        self._attempt: Attempt | None = None
        self._adopted = request is None
        self._delayed = False
        self._outside = False  # whether it is waiting to join the queue
        self._retry: WallTimer | None = None
        self._expiry: WallTimer | None = None
        self._writer = JobWriter(service, job, self._request, self.disown)
        self.job = job
        # An adopted job's headers are in the store, so this is unknown until it starts.
        self.sender = service.sender_of(request.fields) if request else Sender()

    @property
    def shown(self) -> Job:
        """The version that clients see, which omits an ending that is not yet stored."""
        return self._writer.unfinished

    @property
    def ticket(self) -> Relay | None:
        return self._attempt.relay if self._attempt else None

    @property
    def must_wait_for_store(self) -> bool:
        return self._must_store_start or self._service.unsaved.holds_jobs_back

    @property
    def _must_store_start(self) -> bool:
        """Whether the store must show the job as running before its request may be sent.

        Otherwise a job that kills the process quickly would never have a crash counted. A new job
        does not wait for that write, since it is adopted after its first crash.
        """
        return self._adopted and self.job.state is State.QUEUED

    def begin(self) -> None:
        """Count a crash if the job was found running, set its deadline, and schedule it."""
        if self.job.ended:  # Its record is damaged.
            self._writer.write(self.job)
            return
        if self.job.state is State.RUNNING:  # The process that was running it died.
            self._note_attempt(_DIED)
            crashes = self.job.crashes + 1
            if crashes >= CRASHES_TO_FAIL:
                self._fail(_CRASHED, crashes=crashes)
                return
            if crashes >= CRASHES_TO_ISOLATE:
                message = "a job for %r was running during %d crashes, and will now run alone"
                log.warning(message, without_parameters(self.job.path), crashes)
            self._change(State.QUEUED, crashes=crashes)
        job, now = self.job, time()
        if job.deadline is not None:
            if job.deadline <= now:
                self.stop(State.EXPIRED)
                return
            self._expiry = self._service.clock.call_at(job.deadline, self._expire)
        if job.run_at and job.run_at > now:
            self._delayed, self._first_record = True, None
            self._queue_at(job.run_at)
        else:
            self._queue_at(job.retry_at or 0)

    def stop(self, state: State) -> None:
        """Cancel or expire the job, wherever it has got to."""
        if self.job.ended:
            return
        outcome = Outcome.EXPIRED if state is State.EXPIRED else Outcome.CANCELLED
        attempt, self._attempt = self._attempt, None
        self._note_attempt("The job was cancelled." if state is State.CANCELLED else _EXPIRED)
        self._end(state, error=_EXPIRED if state is State.EXPIRED else None)
        if attempt:
            attempt.relay.abandon(outcome)
        else:
            self._service.measurements.count(outcome)

    def suspend(self) -> None:
        """Leave the job in the store for another process, and abort any attempt under way."""
        self._cancel_timers()
        attempt, self._attempt = self._attempt, None
        if attempt:
            attempt.relay.end(Outcome.RETRIED)
        if self.job.state is State.RUNNING:  # The next process must not take this for a crash.
            self._note_attempt(_STOPPED)
            self._change(State.QUEUED)

    def disown(self) -> None:
        """Drop a job that has ended or moved to another replica, and store nothing more for it."""
        self._writer.stop()
        self._cancel_timers()
        attempt, self._attempt = self._attempt, None
        if attempt:
            attempt.relay.abandon()
        self._service.isolation.release(self)
        self._service.forget(self)

    def store_again(self) -> bool:
        """Store a job that the store has lost. Return False if it fails for lack of a request."""
        if self.job.ended:  # Its ending is being written.
            return True
        if self._request or self.job.state is State.RUNNING:
            self._writer.write(self.job)
            return True
        self._fail(_REQUEST_LOST)
        return False

    def attempt_needs_store(self) -> None:
        assert self._attempt
        self._service.tasks.spawn(self._prepare(self._attempt))

    def attempt_sent(self) -> None:
        # A second call is the same attempt, sent again after a stale connection.
        if self.job.state is State.QUEUED:
            attempts = self.job.attempts + 1
            self._change(State.RUNNING, attempts=attempts, started_at=time(), retry_at=None)

    def attempt_unsent(self) -> None:
        if self.job.state is State.RUNNING:  # It was counted as sent, but was not.
            self._change(State.QUEUED, attempts=self.job.attempts - 1)

    def attempt_over(self, attempt: Attempt, outcome: Outcome, detail: str) -> Outcome:
        """Complete, retry or fail the job, and return the outcome to record for the attempt."""
        if attempt is not self._attempt:
            attempt.content.close()
            return outcome
        self._attempt = None
        if outcome is Outcome.CANCELLED:  # Another replica cancelled the job.
            attempt.content.close()
            self.disown()
            return outcome
        job, status = self.job, attempt.relay.record.status
        is_head = job.method == "HEAD"
        head: dict[str, Any] = {"head_length": attempt.content_length} if is_head else {}
        if outcome in RESPONDED and status and is_success(status):
            self._note_attempt(None, status)
            self._end(State.SUCCEEDED, attempt, status=status, error=None, **head)
            return outcome
        error = detail or failure_of(status, attempt.location)
        self._note_attempt(error, status)
        transient = status in RETRYABLE_STATUSES if outcome in RESPONDED else outcome in _TRANSIENT
        if job.state is State.QUEUED or (transient and job.attempts < job.max_attempts):
            attempt.content.close()
            now, backoff = time(), self._service.limits.retry_backoff
            pause = pause_before_retry(
                job.attempts - job.earlier_attempts, backoff, attempt.retry_after, now
            )
            crashes = job.crashes if job.state is State.QUEUED else 0
            due = now + pause
            self._change(State.QUEUED, status=status, error=error, retry_at=due, crashes=crashes)
            self._service.isolation.release(self)
            self._queue_at(due)
            return Outcome.RETRIED
        self._end(State.FAILED, attempt, status=status, error=error, **head)
        return outcome

    def _expire(self) -> None:
        self.stop(State.EXPIRED)

    def _queue_at(self, when: float) -> None:
        if when > time():
            self._wait_outside()
            self._retry = self._service.clock.call_at(when, self._become_due)
        else:
            self._become_due()

    def _become_due(self) -> None:
        self._cancel_retry()
        self._wait_outside()
        self._service.isolation.acquire(self, self.job.crashes >= CRASHES_TO_ISOLATE, self._queue)

    def _queue(self) -> None:
        self._cancel_retry()
        service, job = self._service, self.job
        if service.dispatcher.stopping or job.ended:
            return
        if job.deadline is not None and job.deadline <= time():  # The clock has stepped past it.
            self._expire()
            return
        record = self._first_record or record_of(job, service.estimator, self._feature_map)
        self._first_record = None
        record.live, record.share = False, service.share_of(job)
        record.affinity_key = job.affinity_key
        if job.trace_context:
            record.trace = job.trace_context, job.attempts + 1
        if job.deadline is not None and service.estimator.uses_hints:
            record.deadline = max(job.deadline - time(), 0)
        request = self._request and outgoing(job, self._request, self.sender)
        self._attempt = Attempt(
            service.relays, record, request, self, service.limits.max_result, service.budget
        )
        service.dispatcher.submit(self._attempt.relay)
        sizing = size_fields(record.estimate, record.size_class)
        if any(getattr(job, name) != value for name, value in sizing.items()):
            self._change(self.job.state, **sizing)

    async def _prepare(self, attempt: Attempt) -> None:
        """Wait until the store can take a result, store the start, read the request, and send it.

        Each step is taken only if it is needed.
        """
        has_room = await self._service.unsaved.wait_for_room()
        if attempt is not self._attempt:
            return
        if not has_room:
            self._park(attempt)
            return
        job, request, readable = self.job, None, True
        if self._must_store_start:
            self.attempt_sent()
            await self._writer.tried()
        if not attempt.relay.request:
            try:
                request = await self._service.store.request(job.id)
            except StoreUnavailable:
                readable = False
        if attempt is not self._attempt:
            if request:
                request.body.close()
        elif request or attempt.relay.request:
            if request:
                if self.sender == Sender():
                    self.sender = attempt.visit.sender = self._service.sender_of(request.fields)
                attempt.relay.request = outgoing(job, request, self.sender)
            attempt.relay.send()
        elif readable:
            self.attempt_unsent()
            self._fail(_REQUEST_LOST)
        else:
            self.attempt_unsent()
            detail = "The job's request could not be read from the store."
            attempt.relay.end(Outcome.UNAVAILABLE, detail)

    def _park(self, attempt: Attempt) -> None:
        """Give the slot back, and queue again when the store takes results."""
        self._attempt = None
        attempt.relay.end(Outcome.RETRIED)
        self._wait_outside()
        self._service.unsaved.park(self, self._queue)

    def _fail(self, error: str, **changes: Any) -> None:
        """Fail the job for a reason that lies with the scheduler, not with the backend."""
        log.warning("a job for %r has failed. %s", without_parameters(self.job.path), error)
        attempt, self._attempt = self._attempt, None
        self._end(State.FAILED, status=None, error=error, **changes)
        if attempt:
            attempt.relay.end(Outcome.UNAVAILABLE)
        else:
            self._service.measurements.count(Outcome.UNAVAILABLE)

    def _end(self, state: State, attempt: Attempt | None = None, **changes: Any) -> None:
        self._cancel_timers()
        result = attempt.result if attempt else None
        if result and (headers := withheld(result)):
            changes["withheld_headers"] = headers
        changes["retryable"] = state in RETRYABLE and changes["error"] != _REQUEST_LOST
        self.job = self.job.becomes(state, finished_at=time(), retry_at=None, **changes)
        self._writer.write(self.job, result, attempt.content if attempt else None)

    def _note_attempt(self, error: str | None, status: int | None = None) -> None:
        self.job = self.job.after_attempt(time(), status, error)

    def _change(self, state: State, **changes: Any) -> None:
        self.job = self.job.becomes(state, **changes)
        self._writer.write(self.job)

    def _wait_outside(self) -> None:
        self._outside = True
        self._count_outside(1)

    def _cancel_retry(self) -> None:
        self._service.unsaved.unpark(self)
        if self._retry:
            self._retry.cancel()
            self._retry = None
        if self._outside:
            self._count_outside(-1)
            self._outside = self._delayed = False

    def _count_outside(self, change: int) -> None:
        """Count a job that is waiting to join the queue.

        A retry keeps its room in the queue. Delayed jobs are counted separately, so that jobs due
        much later cannot fill the queue now.
        """
        if self._delayed:
            self._service.delayed.count(self.job, self.sender, change)
        else:
            self._service.dispatcher.room_for_jobs += change

    def _cancel_timers(self) -> None:
        self._cancel_retry()
        if self._expiry:
            self._expiry.cancel()
            self._expiry = None
