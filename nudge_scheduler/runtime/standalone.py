"""The deployment with one process: the queue in memory, and jobs in SQLite."""

from contextlib import AsyncExitStack
from typing import Protocol

from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher, SlotAllocator
from nudge_scheduler.jobs.queue_control import LocalQueueControl, QueueControl, was_paused
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBuilder


class Deployment(Protocol):
    """All that differs between one process and replicas on Redis."""

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator: ...
    async def open_store(self, cleanup: AsyncExitStack) -> JobStore: ...
    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None: ...
    def queue_control(self, jobs: JobService) -> QueueControl: ...


class Standalone:
    """The `Deployment` of one process."""

    def __init__(self, settings: Settings) -> None:
        self._location = settings.store_location

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator:
        return LocalAllocator(dispatcher)

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        store = SqliteStore(self._location)
        cleanup.push_async_callback(store.close)
        return store

    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None:
        if jobs:
            jobs.dispatcher.pause(await was_paused(jobs.store))
            await jobs.adopt()

    def queue_control(self, jobs: JobService) -> QueueControl:
        return LocalQueueControl(jobs.dispatcher, jobs.store, jobs.ticket_of)
