"""Assembles what all three entry points share: the queue, its learning and its telemetry."""

import json
import logging
import math
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Literal

from nudge_scheduler.clock import LoopClock
from nudge_scheduler.control.advice.advisor import Advisor
from nudge_scheduler.control.advice.wording import Spelling, route_patterns
from nudge_scheduler.control.checkpoint import Checkpoint
from nudge_scheduler.control.feed import LearningFeed
from nudge_scheduler.control.loop import GOVERN_EVERY, ControlLoop
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import QueueObserver
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.body import Budget
from nudge_scheduler.http.server.limits import ClientLimits
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.ingress.rejections import Rejections
from nudge_scheduler.ingress.tenancy import Tenancy
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.learning.controller import REVIEW_EVERY, Controller, Objective, RunMode
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Source
from nudge_scheduler.learning.target import Target
from nudge_scheduler.loop import Tasks, watch_lag
from nudge_scheduler.runtime.standalone import Deployment, Standalone
from nudge_scheduler.settings.declarations import Settings
from nudge_scheduler.settings.reloading import applies_settings, apply_settings
from nudge_scheduler.telemetry.activity import SAMPLE_EVERY, Activity
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.effect_report import EffectReport
from nudge_scheduler.telemetry.hop import Hop
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.monitor import Monitor
from nudge_scheduler.telemetry.problems import Diagnosis
from nudge_scheduler.telemetry.pseudonyms import Pseudonyms
from nudge_scheduler.telemetry.request_log import RequestLog
from nudge_scheduler.telemetry.shadows import Shadows
from nudge_scheduler.telemetry.status_builder import StatusBuilder
from nudge_scheduler.telemetry.usual import Usual

log = logging.getLogger(__name__)

_CHECKPOINT_INTERVAL = 10.0
_SPARE_CONNECTIONS = 2048


class Core:
    """The parts that every entry point needs. The server and the middleware each hold one.

    `keywords` are the settings that an embedded caller can give. Advice then names those in place
    of flags.
    """

    def __init__(
        self,
        settings: Settings,
        backends: Sequence[Backend] = (),
        keywords: frozenset[str] | None = None,
    ) -> None:
        """Build the parts in three steps, each of which depends only on those before it."""
        self.settings, clock = settings, LoopClock()

        # 1. The parts that take in request records.
        self.estimator = estimator = SizeEstimator(
            settings.uses_hints, settings.learn_sizes, settings.route, settings.feature
        )
        self.controller = controller = Controller(Choice(), Objective())
        # A reload does not change this, because a histogram's buckets must stay fixed.
        longest = settings.queue_timeout + settings.request_timeout
        self.measurements = measurements = Measurements(
            settings.slo, longest, controller, settings.route, estimator.route_of
        )
        shadows = Shadows(
            controller,
            measurements.shadowed,
            measurements.shadowed_directly,
            measurements.timeliness.add,
        )
        pool = Pool(
            lambda slots: shadows.fcfs.resized(slots, clock.now()), private=bool(settings.app)
        )
        feed = LearningFeed(estimator, controller, pool)
        experiment = Experiment()
        self._pseudonyms = pseudonyms = Pseudonyms()
        path = settings.request_log
        self.request_log = request_log = RequestLog(path, estimator, pseudonyms) if path else None
        listeners = [feed.learn_size, measurements.finished]
        observers: list[QueueObserver] = [feed, shadows, experiment]

        # 2. The queue, which produces the records.
        pool.set_backends(backends)
        self.deployment = _deployment(settings, observers)
        reports = Reports(
            clock, measurements.count, listeners, [] if settings.on_redis else observers, lazy=True
        )
        if request_log:
            reports.add_prompt_listener(request_log.add)
        self.dispatcher = dispatcher = Dispatcher(pool, reports, clock, self.deployment.allocator)
        self.bypass = Bypass(pool, clock)

        # 3. The parts that feed, control or describe the queue.
        self.control = control = ControlLoop(dispatcher, controller, feed, experiment)
        self.inspector = inspector = Inspector(
            estimator, measurements, Rejections(control.expected_wait)
        )
        self.limits = _client_limits(settings)
        pattern_of, slo = route_patterns(estimator), min(settings.slo, default=1.0)
        self.activity = activity = Activity(dispatcher, measurements)
        usual = Usual(pattern_of)
        self.demand = demand = Demand(dispatcher, controller, measurements, usual)
        self.diagnosis = diagnosis = Diagnosis(
            dispatcher, activity, demand, usual, measurements, slo, self._caller_of
        )
        self._hop = Hop() if keywords is None else None  # The middleware adds no hop.
        effects = EffectReport(
            controller, shadows.prediction, experiment, self._hop, measurements.slos
        )
        self.metrics = Metrics(
            dispatcher, self.bypass, controller, measurements, activity, demand, diagnosis, effects
        )
        self.status_builder = StatusBuilder(
            dispatcher,
            self.bypass,
            estimator,
            controller,
            measurements,
            activity,
            demand,
            diagnosis,
            effects,
            pattern_of,
            name_of=self._tenant_name,
        )
        self._advisor = Advisor(
            dispatcher,
            control,
            measurements,
            demand,
            Spelling(keywords),
            pattern_of,
            inspector,
        )
        self._monitor = Monitor(dispatcher, shadows, request_log)
        self._checkpoint: Checkpoint | None = None
        self.apply(settings)

    def apply(self, settings: Settings) -> None:
        """Put the reloadable settings in force."""
        self.settings = settings
        apply_settings(self, settings)
        self.control.experiment.setup = _setup(settings)
        self.deployment.configure(settings)
        self.control.review()

    async def open_store(self, cleanup: AsyncExitStack) -> JobStore:
        """Open the store, and load what an earlier run learned."""
        store = await self.deployment.open_store(cleanup)
        self._checkpoint = Checkpoint(store, self.dispatcher, self.estimator, self.control)
        with suppress(StoreUnavailable):  # Requests are served without it.
            await self._checkpoint.load()
            self._pseudonyms.secret = await store.secret(self._pseudonyms.secret)
        return store

    async def start(self, cleanup: AsyncExitStack, jobs: JobService | None = None) -> None:
        """Start the periodic tasks. They run until `cleanup` is closed."""
        await self.deployment.start(jobs, self.status_builder, cleanup)
        cleanup.push_async_callback(self._monitor.flush)
        tasks = Tasks()
        if self._checkpoint:
            cleanup.push_async_callback(self._checkpoint.save)
            tasks.every(_CHECKPOINT_INTERVAL, self._checkpoint.save)
            tasks.every(REVIEW_EVERY, self._checkpoint.share_limits)
        cleanup.push_async_callback(tasks.cancel)
        self._monitor.start(tasks)
        self.activity.sample()
        tasks.every(SAMPLE_EVERY, self.activity.sample)
        tasks.every(SAMPLE_EVERY, self.demand.sample)
        if hop := self._hop:
            tasks.every(SAMPLE_EVERY, lambda: hop.sample(self._requests_ended()))
        tasks.spawn(watch_lag(GOVERN_EVERY, self.measurements.timer_fired))
        tasks.every(REVIEW_EVERY, self.control.review)
        tasks.every(GOVERN_EVERY, self.control.govern_if_needed)
        tasks.every(GOVERN_EVERY, self.control.refit)
        tasks.every(REVIEW_EVERY, self._advisor.review_if_due)

    def _requests_ended(self) -> int:
        self.dispatcher.reports.flush()
        return sum(self.measurements.outcomes.values()) + self.bypass.outcomes.total()

    def _tenant_name(self, tenant: str) -> str:
        return self.inspector.tenancy.shown(tenant, self._pseudonyms.of(tenant))

    def _caller_of(self, ticket: Ticket) -> str:
        """Name a ticket's tenant or else its client's address, or return "" if it has neither."""
        tenancy, tenant = self.inspector.tenancy, ticket.record.share.tenant
        if tenant:
            return f"tenant {self._tenant_name(tenant)}"
        return tenancy.address(*caller) if (caller := ticket.caller()) else ""

    @applies_settings
    def _apply_policy(
        self, *, choice: Choice, target: str, guard: bool, auto_interval: float
    ) -> None:
        if warning := choice.warning(self.settings.has_large_backends):
            log.warning(warning)
        self.controller.configure(choice, Objective(Target.parse(target), guard, auto_interval))
        uses_deadlines = choice.policy == "auto" or choice.deadline is not None
        self.inspector.read_deadlines(
            self.settings.uses_hints, timeouts=uses_deadlines and choice.deadline != math.inf
        )

    @applies_settings
    def _apply_auto_slots(self, *, max_slots: int, mode: RunMode) -> None:
        self.controller.mode = mode
        learned = self.settings.learns_slots
        self.controller.learn_slots(max_slots if learned else None)
        if not learned and "max_slots" in self.settings.model_fields_set:
            log.warning("--max-slots does nothing without --slots auto")

    @applies_settings
    def _apply_queue_limits(
        self,
        *,
        max_queue: int,
        queue_timeout: float,
        request_timeout: float,
        close_abandoned: bool,
        stall_timeout: float,
        outage_grace: float,
        late: Literal["serve", "refuse"],
    ) -> None:
        self.dispatcher.limits = limits = QueueLimits(
            max_queue,
            queue_timeout,
            request_timeout,
            close_abandoned,
            stall_timeout,
            outage_grace,
            reject_late=late == "refuse",
        )
        self.bypass.limits = replace(limits, close_abandoned=True, stall_timeout=math.inf)
        for_queue = max_queue + self.settings.total_slots
        connections = self.settings.max_connections or for_queue + _SPARE_CONNECTIONS
        self.limits.max_connections = connections
        self.bypass.bound = max(connections - for_queue, connections // 2, 1)

    @applies_settings
    def _apply_request_rules(
        self,
        *,
        bypass: Sequence[str],
        queue_only: Sequence[str],
        affinity: Source | None,
        tenant: str | None,
        tenant_weight: Sequence[str],
        priority: Sequence[str],
        cors_origin: Sequence[str],
    ) -> None:
        inspector, trusted, hints = self.inspector, self.settings.trusted_proxy, self.settings.hints
        inspector.selection = Selection(bypass, queue_only) if bypass or queue_only else None
        inspector.tenancy = Tenancy(tenant, tenant_weight, priority, trusted, hints)
        inspector.affinity, self.controller.has_tenants = affinity, bool(tenant)
        inspector.rejections.origins = cors_origin


def _deployment(settings: Settings, observers: Sequence[QueueObserver]) -> Deployment:
    if not settings.on_redis:
        return Standalone(settings)
    from nudge_scheduler.runtime.replicated import Replicated  # redis-py is slow to import.

    return Replicated(settings, observers)


def _setup(settings: Settings) -> str:
    """Describe the settings on which the effect of enforcing depends.

    The backends' names are left out, since they change as a pool scales, and among replicas.
    """
    held = settings.max_slots, list(settings.bypass), list(settings.queue_only)
    order = settings.choice.settings(), settings.tenant, settings.affinity
    return json.dumps([held, order, settings.has_large_backends])


def _client_limits(settings: Settings) -> ClientLimits:
    return ClientLimits(
        max_header=settings.max_header,
        max_body=min(settings.max_body, settings.max_buffered),
        max_connections=0,  # It follows --max-queue, so it is set with the queue's limits.
        header_timeout=settings.header_timeout,
        body_timeout=settings.body_timeout,
        idle_timeout=settings.idle_timeout,
        send_timeout=settings.send_timeout,
        response_buffer=settings.response_buffer,
        budget=Budget(settings.max_buffered),
    )
