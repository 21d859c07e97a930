"""The deployment with replicas: the queue and the jobs in Redis."""

from collections.abc import Sequence
from contextlib import AsyncExitStack

from nudge_scheduler.dispatch.dispatcher import Dispatcher, SlotAllocator
from nudge_scheduler.dispatch.record import QueueObserver
from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.queue_control import QueueControl
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.replicas.client import RedisClient, refusal_to_start
from nudge_scheduler.replicas.leader import Leadership
from nudge_scheduler.replicas.queue_control import RedisQueueControl
from nudge_scheduler.replicas.session import Session
from nudge_scheduler.replicas.store import RedisStore
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.status_builder import StatusBuilder

_EVENTS_INTERVAL = 0.1
_OVERVIEW_INTERVAL = 1.0


class Replicated:
    """The `Deployment` of one replica. While it leads, it feeds Redis's events to `observers`."""

    def __init__(self, settings: Settings, observers: Sequence[QueueObserver]) -> None:
        self._settings, self._observers = settings, observers

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator:
        settings = self._settings
        self._session = Session(dispatcher, settings.redis_outage == "share", settings.lease)
        return self._session.allocator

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
        redis, session, store = self._redis, self._session, self._store
        if jobs:
            await redis.warn_of_losses()
        cleanup.push_async_callback(session.close)
        try:
            await session.start(redis, store, jobs)
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        leadership = Leadership(redis, session, store, self._observers, status_builder)
        tasks = Tasks()
        cleanup.push_async_callback(tasks.cancel)
        await leadership.follow_events()
        tasks.every(_EVENTS_INTERVAL, leadership.follow_events)
        tasks.every(_OVERVIEW_INTERVAL, leadership.share_overview)

    def queue_control(self, jobs: JobService) -> QueueControl:
        return RedisQueueControl(jobs.dispatcher, self._store, self._redis)
