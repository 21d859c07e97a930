"""The arrangement for replicas: the line and the jobs in Redis."""

from contextlib import AsyncExitStack

from nudge_scheduler.dispatch.dispatcher import QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.queue_control import QueueControl
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.replicas.allocator import SharedDispatcher
from nudge_scheduler.replicas.client import RedisClient, refusal_to_start
from nudge_scheduler.replicas.leader import Leadership
from nudge_scheduler.replicas.queue_control import RedisQueueControl
from nudge_scheduler.replicas.session import Session
from nudge_scheduler.replicas.store import RedisStore
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBuilder

_FOLLOW_EVERY = 0.1
_OVERVIEW_EVERY = 1.0


class Replicated:
    def __init__(self, settings: Settings, pool: Pool, limits: QueueLimits) -> None:
        self._settings = settings
        self.dispatcher = SharedDispatcher(pool, limits, settings.redis_outage == "share")

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        settings = self._settings
        self._redis = RedisClient(settings.store_location, settings.redis_prefix)
        self._store = RedisStore(self._redis, settings.result_ttl, settings.redis_wait)
        cleanup.push_async_callback(self._store.close)
        if settings.redis_wait and self._redis.clustered:
            raise InputError("--redis-wait does not work on a cluster")
        await self._redis.open()
        return self._store

    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None:
        if jobs:
            await self._redis.warn_of_losses()
        session = Session(self._redis, self.dispatcher, self._store, jobs, self._settings.lease)
        cleanup.push_async_callback(session.close)
        try:
            await session.start()
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        leadership = Leadership(self._redis, self.dispatcher, session, self._store, status_builder)
        tasks = Tasks()
        cleanup.push_async_callback(tasks.cancel)
        await leadership.follow_line()
        tasks.every(_FOLLOW_EVERY, leadership.follow_line)
        tasks.every(_OVERVIEW_EVERY, leadership.share_overview)

    def control(self, jobs: JobService) -> QueueControl:
        return RedisQueueControl(self.dispatcher, self._store, self._redis)
