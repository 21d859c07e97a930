"""The arrangement for one process: the line in memory, and jobs in SQLite."""

from contextlib import AsyncExitStack

from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.jobs.queue_control import LocalQueueControl, QueueControl, was_paused
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBuilder


class Standalone:
    def __init__(self, settings: Settings, pool: Pool, limits: QueueLimits) -> None:
        self._location = settings.store_location
        self.dispatcher = Dispatcher(pool, limits)

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        store = SqliteStore(self._location)
        cleanup.push_async_callback(store.close)
        return store

    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None:
        if jobs:
            self.dispatcher.pause(await was_paused(jobs.store))
            await jobs.adopt()

    def control(self, jobs: JobService) -> QueueControl:
        return LocalQueueControl(self.dispatcher, jobs.store, jobs.ticket_of)
