"""What an operator does with ended jobs: retrying and deleting them, one at a time or by filter."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from time import time

from nudge_scheduler.jobs.model import Job
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobFilter, StoreUnavailable
from nudge_scheduler.loop import Alarm

_BATCH = 100  # jobs, which take the event loop or Redis a few milliseconds
_LEAST_TAKEN, _MOST_TAKEN = 16, 1000
_CENSUS_INTERVAL, _TAKING_INTERVAL = 1.0, 0.1


class JobOperations:
    """Changes jobs in the store in small batches, and feeds the retried ones to the queue.

    Retried jobs wait in the store, and each process takes only so many at a time. So any number can
    be retried without filling the memory, or the room in the queue that new jobs need.
    """

    def __init__(self, jobs: JobService) -> None:
        self._jobs, self._store = jobs, jobs.store
        self._taken: list[str] = []
        self._due = asyncio.Event()

    async def retry(self, job: Job) -> Job | None:
        """Return the job as queued, or None if it has changed or has lost its request."""
        retried = await self._store.retry([job], time())
        self._due.set()
        return retried[0] if retried else None

    async def retry_all(self, wanted: JobFilter) -> int:
        """This makes one pass, so a job that fails again meanwhile is not retried again."""
        count = 0
        async for jobs in self._batches(wanted):
            count += len(await self._store.retry(jobs, time()))
        self._due.set()
        return count

    async def delete_all(self, wanted: JobFilter) -> int:
        assert wanted.state
        delete, state = self._store.delete, wanted.state
        return sum([await delete(jobs, state) async for jobs in self._batches(wanted)])

    async def run(self) -> None:
        """Keep the figures on jobs current, and take retried jobs as there is room for them."""
        measurements, alarm = self._jobs.measurements, Alarm(self._due.set)
        with contextlib.closing(alarm):
            while True:
                self._due.clear()
                any_retried = False
                with contextlib.suppress(
                    StoreUnavailable
                ):  # Whatever needs the store reports that.
                    by_state, any_retried = await self._store.census()
                    measurements.stored_jobs = {str(state): n for state, n in by_state.items()}
                    while any_retried and (room := self._room()):
                        any_retried = await self._take(min(room, _BATCH))
                measurements.oldest_job_wait = self._jobs.oldest_wait()
                alarm.set(_TAKING_INTERVAL if any_retried else _CENSUS_INTERVAL)
                await self._due.wait()

    def _room(self) -> int:
        self._taken = list(filter(self._jobs.has, self._taken))
        most = min(max(self._jobs.dispatcher.limits.max_queue // 2, _LEAST_TAKEN), _MOST_TAKEN)
        return 0 if self._jobs.stopping else max(most - len(self._taken), 0)

    async def _take(self, count: int) -> bool:
        """Return False if there were none left."""
        jobs = await self._store.take_retried(count)
        self._taken += (job.id for job in jobs)
        self._jobs.take_over(jobs)
        return bool(jobs)

    async def _batches(self, wanted: JobFilter) -> AsyncIterator[list[Job]]:
        cursor = None
        while True:
            jobs, cursor = await self._store.page(wanted, cursor, _BATCH)
            yield jobs
            if cursor is None:
                return
