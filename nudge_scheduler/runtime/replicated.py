"""The arrangement for replicas: the line and the jobs in Redis."""

from contextlib import AsyncExitStack

from nudge_scheduler.dispatch.dispatcher import QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.queue_control import LineControl
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.replicas.allocator import SharedDispatcher
from nudge_scheduler.replicas.client import Link, refusal_to_start
from nudge_scheduler.replicas.leader import Leadership
from nudge_scheduler.replicas.queue_control import SharedControl
from nudge_scheduler.replicas.session import Session
from nudge_scheduler.replicas.store import RedisStore
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBoard

_FOLLOW_EVERY = 0.1
_OVERVIEW_EVERY = 1.0


class Shared:
    def __init__(self, settings: Settings, pool: Pool, limits: QueueLimits) -> None:
        self._settings = settings
        self.dispatcher = SharedDispatcher(pool, limits, settings.redis_outage == "share")

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        settings = self._settings
        self._link = Link(settings.store_location, settings.redis_prefix)
        self._store = RedisStore(self._link, settings.result_ttl, settings.redis_wait)
        cleanup.push_async_callback(self._store.close)
        if settings.redis_wait and self._link.clustered:
            raise InputError("--redis-wait does not work on a cluster")
        await self._link.open()
        return self._store

    async def start(
        self, jobs: JobService | None, board: StatusBoard, cleanup: AsyncExitStack
    ) -> None:
        if jobs:
            await self._link.warn_of_losses()
        session = Session(self._link, self.dispatcher, self._store, jobs, self._settings.lease)
        cleanup.push_async_callback(session.close)
        try:
            await session.start()
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        leadership = Leadership(self._link, self.dispatcher, session, self._store, board)
        tasks = Tasks()
        cleanup.push_async_callback(tasks.cancel)
        await leadership.follow_line()
        tasks.every(_FOLLOW_EVERY, leadership.follow_line)
        tasks.every(_OVERVIEW_EVERY, leadership.share_overview)

    def control(self, jobs: JobService) -> LineControl:
        return SharedControl(self.dispatcher, self._store, self._link)
