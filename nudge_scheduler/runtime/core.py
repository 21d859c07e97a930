"""What every way in has: the line, its learning and its telemetry."""

import logging
import math
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from nudge_scheduler.control.advice.advisor import Advisor
from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.control.auto_tuner import AutoTuner
from nudge_scheduler.control.checkpoint import Checkpoint
from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.http.body import Budget
from nudge_scheduler.http.server.limits import ClientLimits
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.ingress.tenancy import Tenancy
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.learning.controller import REVIEW_EVERY, Controller, Objective
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.target import Target
from nudge_scheduler.loop import Tasks
from nudge_scheduler.runtime.standalone import Standalone
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.monitor import Monitor
from nudge_scheduler.telemetry.status_builder import StatusBuilder

if TYPE_CHECKING:
    pass

log = logging.getLogger(__name__)

_SAVE_EVERY = 10.0
_SPARE_CONNECTIONS = 2048


def _queue_limits(settings: Settings) -> QueueLimits:
    return QueueLimits(
        settings.max_queue,
        settings.queue_timeout,
        settings.request_timeout,
        settings.close_abandoned,
        settings.stall_timeout,
        settings.outage_grace,
        settings.late == "refuse",
    )


def _client_limits(settings: Settings) -> ClientLimits:
    usual_connections = settings.max_queue + settings.total_slots + _SPARE_CONNECTIONS
    return ClientLimits(
        max_header=settings.max_header,
        max_body=min(settings.max_body, settings.max_buffered),
        max_connections=settings.max_connections or usual_connections,
        header_timeout=settings.header_timeout,
        body_timeout=settings.body_timeout,
        idle_timeout=settings.idle_timeout,
        send_timeout=settings.send_timeout,
        response_buffer=settings.response_buffer,
        budget=Budget(settings.max_buffered),
    )


def _orders(settings: Settings) -> tuple[Choice, Objective]:
    if warning := settings.choice().warning():
        log.warning(warning)
    return settings.choice(), Objective(
        Target.parse(settings.target), settings.guard, settings.auto_interval
    )


def _arrange(settings: Settings, pool: Pool) -> "Alone | Shared":
    if not settings.on_redis:
        return Standalone(settings, pool, _queue_limits(settings))
    from nudge_scheduler.runtime.replicated import Replicated  # redis-py is slow to import

    return Replicated(settings, pool, _queue_limits(settings))


class Core:
    def __init__(
        self, settings: Settings, pool: Pool, keywords: frozenset[str] | None = None
    ) -> None:
        """`keywords` are the settings that can be given, where they are not flags."""
        self.settings = settings
        self._arrangement = _arrange(settings, pool)
        self.dispatcher: Dispatcher = self._arrangement.dispatcher
        self.estimator = SizeEstimator(
            settings.hints, settings.learn_sizes, settings.route, settings.feature
        )
        self.control = ControlLoop(self.dispatcher, self.estimator, Controller(*_orders(settings)))
        self.bypass = Bypass(pool, self.dispatcher.limits, 0)
        self._monitor = Monitor(
            self.dispatcher, self.bypass, self.control, settings.slo, settings.request_log
        )
        self.metrics = self._monitor.metrics
        self.inspector = Inspector(
            self.estimator, self.metrics, Rejections(self.control.expected_wait)
        )
        self.limits = _client_limits(settings)
        self.status_builder = StatusBuilder(self.dispatcher, self.control, self.metrics)
        self._autopilot = AutoTuner(self.control, self.metrics.recent)
        self._advisor = Advisor(
            self.dispatcher, self.control, self.metrics, self.status_builder, Spelling(keywords)
        )
        self._open_the_ways()
        self.control.refit()
        self._memory: Checkpoint | None = None

    def configure(self, settings: Settings) -> None:
        """Takes up the settings that can change while it runs. If it fails, nothing has changed."""
        self.control.controller.configure(*_orders(settings))
        self.settings = settings
        self.dispatcher.limits = _queue_limits(settings)
        self.limits.max_connections = _client_limits(settings).max_connections
        self._open_the_ways()
        self.control.refit()

    def _open_the_ways(self) -> None:
        settings, connections = self.settings, self.limits.max_connections
        spare = connections - settings.max_queue - settings.total_slots
        self.bypass.configure(self.dispatcher.limits, max(spare, connections // 2, 1))
        selective = settings.bypass or settings.queue_only
        self.inspector.selection = (
            Selection(settings.bypass, settings.queue_only) if selective else None
        )
        timeouts = settings.policy == "auto" or settings.deadline is not None
        self.inspector.heed(settings.hints, timeouts and settings.deadline != math.inf)
        self.inspector.tenancy = tenancy = Tenancy(
            settings.tenant,
            settings.tenant_weight,
            settings.priority,
            settings.trusted_proxy,
            settings.hints,
        )
        self.status_builder.name_of = tenancy.shown
        self._advisor.address_of = None if settings.tenant else tenancy.address
        self.inspector.rejections.origins = settings.cors_origin

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        store = await self._arrangement.open_store(cleanup)
        self._memory = Checkpoint(store, self.dispatcher, self.control)
        await self._memory.recall()
        return store

    async def begin(self, cleanup: AsyncExitStack, jobs: JobService | None = None) -> None:
        await self._arrangement.start(jobs, self.status_builder, cleanup)
        cleanup.push_async_callback(self._monitor.flush)
        chores = Tasks()
        if self._memory:
            cleanup.push_async_callback(self._memory.save)
            chores.every(_SAVE_EVERY, self._memory.save)
        cleanup.push_async_callback(chores.cancel)
        self._monitor.start(chores)
        chores.every(REVIEW_EVERY, self.control.review)
        chores.every(REVIEW_EVERY, self._autopilot.check_shadow)
        chores.every(REVIEW_EVERY, self._autopilot.refine)
        chores.every(REVIEW_EVERY, self._advisor.review)
