"""The deployment with replicas: the queue and the jobs in Redis."""

import json
import logging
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

log = logging.getLogger(__name__)

_EVENTS_INTERVAL = 0.1
_OVERVIEW_INTERVAL = 1.0


class Replicated:
    """The `Deployment` of one replica. While it leads, it feeds Redis's events to `observers`."""

    def __init__(self, settings: Settings, observers: Sequence[QueueObserver]) -> None:
        self._settings, self._observers = settings, observers

    def configure(self, settings: Settings) -> None:
        self._session.service = settings.service

    def allocator(self, dispatcher: Dispatcher) -> SlotAllocator:
        settings = self._settings
        self._session = Session(dispatcher, settings.redis_outage == "share", settings.lease)
        return self._session.allocator

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        settings = self._settings
        self._redis = RedisClient(settings.store or "", settings.redis_prefix)
        self._store = RedisStore(self._redis, settings.result_ttl, settings.redis_wait)
        cleanup.push_async_callback(self._store.close)
        await self._redis.open()
        if settings.service and "redis_prefix" not in settings.model_fields_set:
            await self._refuse_another_services_prefix()
        return self._store

    async def start(
        self, jobs: JobService | None, status_builder: StatusBuilder, cleanup: AsyncExitStack
    ) -> None:
        redis, session, store = self._redis, self._session, self._store
        cleanup.push_async_callback(session.close)
        try:
            if jobs and (risk := await store.risk()):
                log.warning("Redis cannot keep jobs, so they will get 503: %s", risk)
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
        return RedisQueueControl(jobs.dispatcher, self._store)

    async def _refuse_another_services_prefix(self) -> None:
        """Replicas adopt each other's jobs, so two services must not meet on the default prefix."""
        settings = self._settings
        try:
            names = json.loads(await self._redis.run("service") or "[]")
        except StoreUnavailable as error:
            raise refusal_to_start(error) from None
        if names and set(names).isdisjoint(settings.service):
            raise InputError(
                f"--store: this Redis has the queue of {', '.join(names)}. Give this service a "
                "--redis-prefix of its own or, if it is the same service at a new address, give "
                f"--redis-prefix {settings.redis_prefix}"
            )
