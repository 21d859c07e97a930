"""Bounds the jobs that are not yet due, so that no caller can take all the room."""

from collections import Counter

from nudge_scheduler.jobs.model import Job
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.visit import Sender


class DelayedJobs:
    """Counts this process's delayed jobs by caller: the tenant, or else the client's address."""

    def __init__(self, measurements: Measurements) -> None:
        self._measurements, self._by_caller = measurements, Counter[str | None]()

    def has_room(self, job: Job, sender: Sender, allowance: int) -> bool:
        """A caller alone may have `allowance`, and each must leave as much free as it has."""
        free = 2 * allowance - self._measurements.delayed_jobs
        return self._by_caller[job.tenant or sender.client] < free

    def count(self, job: Job, sender: Sender, change: int) -> None:
        caller = job.tenant or sender.client
        self._measurements.delayed_jobs += change
        if left := self._by_caller.pop(caller, 0) + change:
            self._by_caller[caller] = left
