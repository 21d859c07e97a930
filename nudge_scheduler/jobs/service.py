"""Submits, reads and cancels jobs, independently of the port that a client uses."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Iterable
from time import monotonic, time

from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.relay import RelayContext
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.body import Budget
from nudge_scheduler.jobs.delayed import DelayedJobs
from nudge_scheduler.jobs.isolation import IsolationLock
from nudge_scheduler.jobs.model import Job, JobRequest, State
from nudge_scheduler.jobs.retries import JobLimits
from nudge_scheduler.jobs.run import JobRun
from nudge_scheduler.jobs.sizing import record_of, sized
from nudge_scheduler.jobs.store import JobStore, StoreRefused, StoreUnavailable
from nudge_scheduler.jobs.unsaved import UnsavedResults
from nudge_scheduler.jobs.wall_clock import CHECK_INTERVAL, WallClock
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.loop import Tasks, Throttle, until
from nudge_scheduler.policy.shares import PRIORITIES, Share
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.visit import Sender

log = logging.getLogger(__name__)

_POLL = 1.0  # A shared store is also polled, since notifications from replicas can be lost.
_CANCEL_TIMEOUT = 10.0
_SHARE_FOR_UNSAVED = 1 / 8  # of --max-buffered


class JobRejected(Exception):
    """A job was not admitted, for the reason in `outcome`."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class KeyReused(Exception):
    """The idempotency key belongs to a different request."""


class CallerInDoubt(Exception):
    """The same request has been accepted under this key, but perhaps from someone else."""


class JobService:
    """Owns this process's unfinished jobs, each as a `JobRun`, and the clients waiting on them."""

    def __init__(
        self,
        store: JobStore,
        health: HealthTracker,
        estimator: SizeEstimator,
        limits: JobLimits,
        budget: Budget,
        measurements: Measurements,
        share: Callable[[int, str], Share],
        affinity_key: Callable[[JobRequest], str],
        sender_of: Callable[[bytes], Sender],
        on_webhook_due: Callable[[], None],
    ) -> None:
        self._share, self._affinity_key = share, affinity_key
        self.sender_of = sender_of  # reads a job's headers
        self.store = store
        self.relays = RelayContext(health.dispatcher, health.unreachable, health)
        self.dispatcher = health.dispatcher
        self.estimator = estimator
        self.limits, self.budget = limits, budget
        self.unsaved = UnsavedResults(int(budget.limit * _SHARE_FOR_UNSAVED))
        self.measurements = measurements
        self.tasks = Tasks()
        self.saves = Tasks()
        self.clock = WallClock()
        self.isolation = IsolationLock()
        self.delayed = DelayedJobs(measurements)
        self._on_webhook_due = on_webhook_due
        self._closed = False
        self._runs: dict[str, JobRun] = {}
        self._waiters: dict[str, set[asyncio.Event]] = {}
        self._store_warning = Throttle()

    @property
    def stopping(self) -> bool:
        return self.dispatcher.stopping

    def start(self) -> None:
        self.tasks.every(min(max(self.limits.result_ttl / 10, 0.1), 60), self._purge)
        self.tasks.every(CHECK_INTERVAL, self.clock.check_for_step)

    async def submit(
        self, job: Job, request: JobRequest, former_fingerprint: str | None = None
    ) -> Job:
        """Store and start a job, or return the earlier job that has its idempotency key.

        The earlier job is returned even when the queue is full. Callers must not cancel this
        coroutine, because a job that reaches the store must run even if its client disconnects.
        `former_fingerprint` is the one that an earlier release would have stored, if that differs.
        """
        second_key = f"{job.idempotency_key} {job.fingerprint}"
        stored = await self.store.find(second_key) if job.caller else None
        stored = stored or await self._add_or_find(job, request)
        if stored.caller != job.caller and stored.fingerprint != job.fingerprint:
            # This is no retry, and may be another caller's, so the key is not held against it.
            job = job.becomes(job.state, idempotency_key=second_key)
            stored = await self._add_or_find(job, request)
        if stored.caller != job.caller:
            raise CallerInDoubt
        if stored.fingerprint not in (job.fingerprint, former_fingerprint or job.fingerprint):
            raise KeyReused
        return run.shown if (run := self._runs.get(stored.id)) else stored

    async def get(self, job_id: str, wait: float = 0) -> Job | None:
        """Return the job as soon as it has ended or `wait` seconds have passed."""
        if not wait:
            return await self._current(job_id)
        changed = asyncio.Event()
        self._waiters.setdefault(job_id, set()).add(changed)
        try:
            deadline, poll = monotonic() + wait, _POLL if self.store.shared else math.inf
            while (job := await self._current(job_id)) and not job.ended and not self._closed:
                if (left := deadline - monotonic()) <= 0:
                    break
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(min(left, poll)):
                        await changed.wait()
                changed.clear()
            return job
        finally:
            self._waiters[job_id].remove(changed)
            if not self._waiters[job_id]:
                del self._waiters[job_id]

    async def cancel(self, job_id: str) -> Job | None:
        """Cancel a job and return it. A job that had already ended is returned unchanged."""
        if run := self._runs.get(job_id):
            run.stop(State.CANCELLED)
        elif (job := await self.store.get(job_id)) and not job.ended:
            cancelled = job.becomes(State.CANCELLED, finished_at=time(), retry_at=None)
            stored = await self.store.save(cancelled)
            self.on_job_ended(job_id)  # A retried job may have been taken meanwhile.
            return stored
        job = await self.get(job_id, wait=_CANCEL_TIMEOUT)
        if job and not job.ended:
            raise StoreUnavailable("the cancellation is not stored yet")
        return job

    async def adopt(self) -> None:
        """Take over the unfinished jobs that no running process owns."""
        self.take_over([] if self.stopping else await self.store.adopt(self._runs))

    def take_over(self, jobs: Iterable[Job]) -> None:
        """Run jobs that the store has given to this process."""
        for job in jobs:
            if job.damaged_record is not None:
                log.warning("job %s has failed. %s", job.id, job.error)
                self.measurements.store_losses["damaged"] += 1
            self._begin(job)

    async def restore_lost(self) -> None:
        """Store again the jobs that this process has and the store has lost."""
        lost = await self.store.missing(list(self._runs))
        kept = [run.store_again() for job_id in lost if (run := self._runs.get(job_id))]
        if kept:
            self.measurements.store_losses["restored"] += kept.count(True)
            self.measurements.store_losses["lost"] += kept.count(False)
            message = (
                "the store had lost %d of this process's unfinished jobs. All are stored again, "
                "but %d of them as failed, because only the store had their requests"
            )
            log.warning(message, len(kept), kept.count(False))

    def on_job_ended(self, job_id: str) -> None:
        """Handle a notification that a job has ended, perhaps at another replica."""
        if (run := self._runs.get(job_id)) and run.job.retried_at:
            self.tasks.spawn(self._disown_if_ended(run))  # The news may be of its earlier end.
        elif run:
            run.disown()
        self._wake(job_id)

    def disown_all(self) -> None:
        for run in list(self._runs.values()):
            run.disown()

    def stop_starting(self) -> None:
        """Start no more attempts. Queued jobs stay in the store, and running ones may finish."""
        self.dispatcher.stopping = True
        for run in self._runs.values():
            if run.job.state is State.QUEUED:
                run.suspend()

    async def close(self) -> None:
        for run in self._runs.values():
            run.suspend()
        await until(lambda: not self.saves, timeout=5)
        self.end_waits()
        await self.saves.cancel()
        await self.tasks.cancel()

    def end_waits(self) -> None:
        """Make all current and future waits return the job's present state at once."""
        self._closed = True
        for job_id in self._waiters:
            self._wake(job_id)

    def has(self, job_id: str) -> bool:
        return job_id in self._runs

    def oldest_wait(self) -> float:
        """Return how long the oldest of this process's queued jobs has been due."""
        jobs, now = (run.job for run in self._runs.values()), time()
        return now - min([now, *(job.waiting_since for job in jobs if job.state is State.QUEUED)])

    def ticket_of(self, job_id: str) -> Ticket | None:
        return run.ticket if (run := self._runs.get(job_id)) else None

    def share_of(self, job: Job) -> Share:
        return self._share(PRIORITIES.index(job.priority), job.tenant)

    def forget(self, run: JobRun) -> None:
        if self._runs.get(run.job.id) is run:
            del self._runs[run.job.id]
        self._wake(run.job.id)
        if run.job.webhook:
            self._on_webhook_due()

    def store_failed(self, error: StoreUnavailable) -> None:
        if isinstance(error, StoreRefused):
            self.measurements.store_refused(str(error))
        if self._store_warning.due():
            log.warning("the store is unavailable, so jobs wait and new ones get 503: %s", error)

    async def _add_or_find(self, job: Job, request: JobRequest) -> Job:
        rejection = self._admit(job, request)
        # Any room in the store goes to results first.
        if not (rejection or self.unsaved.any_failed):
            return await self._add(job, request)
        if job.idempotency_key and (earlier := await self.store.find(job.idempotency_key)):
            return earlier
        if rejection:
            raise JobRejected(rejection)
        raise StoreUnavailable(self.measurements.store_failure or "it has results to store first")

    def _admit(self, job: Job, request: JobRequest) -> Outcome | None:
        if self.stopping:
            return Outcome.UNAVAILABLE
        if job.run_at and job.run_at > time():
            sender, allowance = self.sender_of(request.fields), self.dispatcher.limits.max_queue
            fits = self.delayed.has_room(job, sender, max(allowance, 1))
            return None if fits else Outcome.QUEUE_FULL
        return self.dispatcher.admit(True, self.share_of(job))

    async def _add(self, job: Job, request: JobRequest) -> Job:
        if key := self._affinity_key(request):
            job = job.becomes(job.state, affinity_key=key)
        record = record_of(job, self.estimator, request.feature_map())
        job = sized(job, record.estimate, self.dispatcher.policy)
        self.dispatcher.room_for_jobs += 1
        try:
            stored = await self.store.add(job, request)
        except StoreUnavailable as error:
            self.store_failed(error)
            raise
        finally:
            self.dispatcher.room_for_jobs -= 1
        if stored.id == job.id:
            self._begin(stored, request, record)
        return stored

    def _begin(
        self, job: Job, request: JobRequest | None = None, record: RequestRecord | None = None
    ) -> None:
        if job.id not in self._runs and (job.damaged_record is not None or not job.ended):
            run = self._runs[job.id] = JobRun(self, job, request, record)
            run.begin()

    async def _disown_if_ended(self, run: JobRun) -> None:
        with contextlib.suppress(StoreUnavailable):
            if not (stored := await self.store.get(run.job.id)) or stored.ended:
                run.disown()

    async def _current(self, job_id: str) -> Job | None:
        run = None if self.store.shared else self._runs.get(job_id)
        return run.shown if run else await self.store.get(job_id)

    def _wake(self, job_id: str) -> None:
        for changed in self._waiters.get(job_id, ()):
            changed.set()

    async def _purge(self) -> None:
        try:
            await self.store.purge(time() - self.limits.result_ttl)
        except StoreUnavailable as error:
            self.store_failed(error)
