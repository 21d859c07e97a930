"""What every way in has: the line, its learning and its telemetry."""

import logging
import math
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from nudge_scheduler.control.advice.advisor import Advisor
from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.control.auto_tuner import Autopilot
from nudge_scheduler.control.checkpoint import Memory
from nudge_scheduler.control.loop import Learner
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher, QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.http.body import Budget
from nudge_scheduler.http.server.limits import ClientLimits
from nudge_scheduler.ingress.inspector import Intake
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.ingress.rejections import Refusals
from nudge_scheduler.ingress.tenancy import Tenancy
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore
from nudge_scheduler.learning.controller import REVIEW_EVERY, Aim, Steering
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import Sizer
from nudge_scheduler.learning.target import Target
from nudge_scheduler.loop import Tasks
from nudge_scheduler.runtime.standalone import Alone
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.telemetry.monitor import Monitor
from nudge_scheduler.telemetry.status_builder import StatusBoard

if TYPE_CHECKING:
    from nudge_scheduler.runtime.replicated import Shared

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


def _orders(settings: Settings) -> tuple[Choice, Aim]:
    if warning := settings.choice().warning():
        log.warning(warning)
    return settings.choice(), Aim(
        Target.parse(settings.target), settings.guard, settings.auto_interval
    )


def _arrange(settings: Settings, pool: Pool) -> "Alone | Shared":
    if not settings.on_redis:
        return Alone(settings, pool, _queue_limits(settings))
    from nudge_scheduler.runtime.replicated import Shared  # redis-py is slow to import

    return Shared(settings, pool, _queue_limits(settings))


class Core:
    def __init__(
        self, settings: Settings, pool: Pool, keywords: frozenset[str] | None = None
    ) -> None:
        """`keywords` are the settings that can be given, where they are not flags."""
        self.settings = settings
        self._arrangement = _arrange(settings, pool)
        self.dispatcher: Dispatcher = self._arrangement.dispatcher
        self.sizer = Sizer(settings.hints, settings.learn_sizes, settings.route, settings.feature)
        self.learner = Learner(self.dispatcher, self.sizer, Steering(*_orders(settings)))
        self.bypass = Bypass(pool, self.dispatcher.limits, 0)
        self._monitor = Monitor(
            self.dispatcher, self.bypass, self.learner, settings.slo, settings.request_log
        )
        self.metrics = self._monitor.metrics
        self.intake = Intake(self.sizer, self.metrics, Refusals(self.learner.expected_wait))
        self.limits = _client_limits(settings)
        self.board = StatusBoard(self.dispatcher, self.learner, self.metrics)
        self._autopilot = Autopilot(self.learner, self.metrics.recent)
        self._advisor = Advisor(
            self.dispatcher, self.learner, self.metrics, self.board, Spelling(keywords)
        )
        self._open_the_ways()
        self.learner.refit()
        self._memory: Memory | None = None

    def configure(self, settings: Settings) -> None:
        """Takes up the settings that can change while it runs. If it fails, nothing has changed."""
        self.learner.steering.configure(*_orders(settings))
        self.settings = settings
        self.dispatcher.limits = _queue_limits(settings)
        self.limits.max_connections = _client_limits(settings).max_connections
        self._open_the_ways()
        self.learner.refit()

    def _open_the_ways(self) -> None:
        settings, connections = self.settings, self.limits.max_connections
        spare = connections - settings.max_queue - settings.total_slots
        self.bypass.configure(self.dispatcher.limits, max(spare, connections // 2, 1))
        selective = settings.bypass or settings.queue_only
        self.intake.selection = (
            Selection(settings.bypass, settings.queue_only) if selective else None
        )
        timeouts = settings.policy == "auto" or settings.deadline is not None
        self.intake.heed(settings.hints, timeouts and settings.deadline != math.inf)
        self.intake.tenancy = tenancy = Tenancy(
            settings.tenant,
            settings.tenant_weight,
            settings.priority,
            settings.trusted_proxy,
            settings.hints,
        )
        self.board.name_of = tenancy.shown
        self._advisor.address_of = None if settings.tenant else tenancy.address
        self.intake.refusals.origins = settings.cors_origin

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        store = await self._arrangement.open_store(cleanup)
        self._memory = Memory(store, self.dispatcher, self.learner)
        await self._memory.recall()
        return store

    async def begin(self, cleanup: AsyncExitStack, jobs: JobService | None = None) -> None:
        await self._arrangement.start(jobs, self.board, cleanup)
        cleanup.push_async_callback(self._monitor.flush)
        chores = Tasks()
        if self._memory:
            cleanup.push_async_callback(self._memory.save)
            chores.every(_SAVE_EVERY, self._memory.save)
        cleanup.push_async_callback(chores.cancel)
        self._monitor.start(chores)
        chores.every(REVIEW_EVERY, self.learner.review)
        chores.every(REVIEW_EVERY, self._autopilot.check_shadow)
        chores.every(REVIEW_EVERY, self._autopilot.refine)
        chores.every(REVIEW_EVERY, self._advisor.review)
