"""The deployment with one process: the queue in memory, and jobs in SQLite."""

import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Protocol

from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher, SlotAllocator
from nudge_scheduler.jobs.queue_control import LocalQueueControl, QueueControl, was_paused
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.sqlite_file import path_of
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.runtime.default_store import is_default_store, open_default_store, record_owner
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBuilder

log = logging.getLogger(__name__)

_CHECK_INTERVAL = 1.0


class Deployment(Protocol):
    """All that differs between one process and replicas on Redis."""

    def configure(self, settings: Settings) -> None:
        """Take settings that may name other backends, which the store must follow."""

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator: ...
    async def open_store(self, cleanup: AsyncExitStack) -> JobStore: ...
    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None: ...
    def queue_control(self, jobs: JobService) -> QueueControl: ...


class Standalone:
    """The `Deployment` of one process."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._default_store: Path | None = None
        self._resumed = False

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        if self._default_store:
            record_owner(self._default_store, settings)

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator:
        return LocalAllocator(dispatcher)

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        if location := self._settings.store:
            self._store = SqliteStore(location)
            self._default_store = path_of(location) if is_default_store(location) else None
        else:
            self._store, self._default_store = await open_default_store(self._settings)
            log.info("the store is %s", self._default_store)
        self._store.before_rewrite(lambda: self.configure(self._settings))  # never with no owner
        cleanup.push_async_callback(self._store.close)
        self.configure(self._settings)
        return self._store

    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None:
        if jobs:
            await self._tend_store(jobs)
            jobs.tasks.every(_CHECK_INTERVAL, lambda: self._tend_store(jobs))

    async def _tend_store(self, jobs: JobService) -> None:
        """Resume the stored jobs as soon as the store can be read, and notice if it has gone."""
        try:
            await self._store.check()
            self.configure(self._settings)
            if not self._resumed:
                jobs.dispatcher.pause(await was_paused(jobs.store))
                await jobs.adopt()
                self._resumed = True
        except StoreUnavailable as error:
            jobs.store_failed(error)

    def queue_control(self, jobs: JobService) -> QueueControl:
        return LocalQueueControl(jobs.dispatcher, jobs.store, jobs.ticket_of)
