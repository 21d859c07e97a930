"""Gathers the status from the dispatcher, the controller and the measurements."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.policy.ranks import RULES
from nudge_scheduler.telemetry.activity import FAILED, MINUTE, REJECTED, STEP, Activity, Totals
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.effect_report import EffectReport, percentiles
from nudge_scheduler.telemetry.histogram import Reading
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.problems import Diagnosis, state_of
from nudge_scheduler.telemetry.routes import slowest_routes
from nudge_scheduler.telemetry.status import (
    AffinityStatus,
    Arrivals,
    BackendStatus,
    Bypassed,
    Estimates,
    Governed,
    Jobs,
    LastMinute,
    NameStatus,
    Overview,
    Percentiles,
    Queue,
    RouteEstimate,
    Running,
    Slots,
    Status,
    TenantStatus,
    Thresholds,
)
from nudge_scheduler.version import __version__

_ROUTES_SHOWN = _TENANTS_SHOWN = 8


class StatusBuilder:
    """Builds the document of /v1/status, which the status page shows.

    `pattern_of` and `name_of` give a request's route and a tenant's name as they may be shown.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        bypass: Bypass,
        estimator: SizeEstimator,
        controller: Controller,
        measurements: Measurements,
        activity: Activity,
        demand: Demand,
        diagnosis: Diagnosis,
        effects: EffectReport,
        pattern_of: Callable[[RequestRecord], str],
        name_of: Callable[[str], str],
    ) -> None:
        self._dispatcher, self._bypass = dispatcher, bypass
        self._estimator, self._controller, self._measurements = estimator, controller, measurements
        self._pattern_of, self._name_of = pattern_of, name_of
        self._activity, self._diagnosis, self._effects = activity, diagnosis, effects
        self._demand = demand
        self.stopping = False
        self.listen: str | None = None  # the proxy port's address, once it is bound
        self._leaders_overview: Overview | None = None

    @property
    def leaders_overview(self) -> Overview | None:
        """This is set on a replica that does not lead."""
        return self._leaders_overview

    @leaders_overview.setter
    def leaders_overview(self, overview: Overview | None) -> None:
        self._leaders_overview = overview
        if overview:
            self._demand.overload = overview.overload

    def overview(self) -> Overview:
        self._dispatcher.reports.flush()
        seen, planner = self._measurements.timeliness, self._controller.planner
        return Overview(
            arrivals=Arrivals(
                on_time=seen.on_time,
                missed=seen.arrivals - seen.on_time,
                fcfs_on_time=seen.on_time_under_fcfs,
                fcfs_missed=seen.arrivals - seen.on_time_under_fcfs,
                lateness=percentiles(np.sort(seen.lateness)) if seen.lateness else None,
            ),
            advice=self._measurements.queue_advice,
            load=self._demand.load(MINUTE),
            latest_load=self._demand.load(STEP),
            overload=self._demand.overload,
            auto=self._controller.explain(),
            machines={name: planner.describe(name) for name in planner.in_pool} if planner else {},
            governor={
                name: Governed(mode=each.mode, reason=each.reason)
                for name, each in (planner.decisions if planner else {}).items()
            },
            **self._effects.overview(),
        )

    def status(self) -> Status:
        dispatcher = self._dispatcher
        totals = self._activity.read()  # This also delivers the records that are pending.
        pool, parameters = dispatcher.pool, dispatcher.policy.parameters
        overview, bypass = self.leaders_overview or self.overview(), self._bypass
        advice = self._measurements.replica_advice + overview.advice
        problems, now = self._diagnosis.problems(totals), totals.seconds
        return Status(
            **dict(overview.model_copy(update={"advice": advice})),
            state=state_of(problems),
            problems=problems,
            oldest_wait=self._activity.oldest_wait,
            jobs=Jobs(
                by_state=self._measurements.stored_jobs,
                oldest_wait=self._measurements.oldest_job_wait,
            ),
            last_minute=self._last_minute(totals),
            timeline=self._activity.timeline(totals),
            slowest_routes=slowest_routes(self._measurements.latest_records, self._pattern_of, now),
            running=self._running(now),
            tenants=self._tenants(),
            affinity=self._affinity(),
            bypassed=Bypassed(
                requests=bypass.requests,
                websockets=bypass.websockets,
                limit=bypass.bound,
                total=bypass.outcomes.total(),
            ),
            sharing=dispatcher.allocator.replica,
            auto_slots=dispatcher.policy.slot_plan is not None,
            enforcing=not dispatcher.policy.observing,
            version=__version__,
            listen=self.listen,
            stopping=self.stopping,
            paused=pool.paused,
            chosen_policy=self._controller.choice.policy,
            policy=dispatcher.policy.name,
            parameters={
                name: getattr(parameters, name) for name in RULES[dispatcher.policy.name].uses
            },
            estimates=self._estimates(),
            thresholds=Thresholds(
                x1=parameters.x1 or None,
                x2=parameters.x2,
                x3=parameters.x3,
            ),
            large_boundary=split.boundary if (split := dispatcher.policy.split) else None,
            slots=Slots(total=pool.slots, busy=dispatcher.busy),
            deadline=dispatcher.policy.shortest_deadline,
            learned_deadlines={
                route: each.seconds for route, each in dispatcher.policy.learned_deadlines.items()
            },
            reserve=int(parameters.reserve),
            queue=Queue(
                depth=dispatcher.allocator.depth,
                limit=dispatcher.limits.max_queue,
                held=dispatcher.circuit_open,
            ),
            backends=[
                BackendStatus(
                    url=b.name,
                    for_large=b.for_large,
                    healthy=b.up,
                    trouble=b.trouble if dispatcher.circuit_open or not b.up else None,
                    busy=dispatcher.allocator.busy_at(b),
                    slots=b.limit,
                    learned=overview.machines.get(b.machine_name),
                    governor=overview.governor.get(b.machine_name),
                    speed=1 / b.slowness,
                )
                for b in pool.backends
            ],
            names=[
                NameStatus(url=url, addresses=len(each.addresses), trouble=each.trouble or None)
                for url, each in pool.lookups.items()
            ],
            outcomes={
                outcome.value: count for outcome, count in self._measurements.outcomes.items()
            },
            swaps=self._measurements.swaps,
        )

    def _last_minute(self, totals: Totals) -> LastMinute:
        minute = self._activity.last(MINUTE, totals)
        return LastMinute(
            seconds=minute.seconds,
            arrived=minute.arrivals,
            answered=minute.response.observations,
            failed=minute.count_of(*FAILED),
            rejected=minute.count_of(*REJECTED),
            gave_up=minute.gave_up,
            response=_from_histogram(minute.response),
            first_byte=_from_histogram(minute.first_byte),
            wait=_from_histogram(minute.wait),
            service=_from_histogram(minute.service),
        )

    def _running(self, now: float) -> list[Running]:
        shown = []
        for ticket in heapq.nsmallest(
            100, self._dispatcher.running, lambda t: t.record.started or 0
        ):
            method = ticket.record.features.method
            shown.append(
                Running(
                    method=method,
                    route=self._pattern_of(ticket.record).removeprefix(f"{method} "),
                    seconds=ticket.record.service_until(now),
                    backend=ticket.backend.name if ticket.backend else "",
                    job=bool(ticket.job_id),
                )
            )
        return shown

    def _tenants(self) -> list[TenantStatus]:
        waiting, times = self._dispatcher.backlog.waiting, defaultdict[str, float](float)
        for record in self._measurements.latest_records:
            times[record.share.tenant] += record.service
        heaviest = [name for name, _ in waiting.most_common(_TENANTS_SHOWN // 2)]
        heaviest += heapq.nlargest(_TENANTS_SHOWN, times, times.__getitem__)
        total = sum(times.values()) or 1
        return [
            TenantStatus(
                name=self._name_of(name), waiting=waiting[name], slot_share=times[name] / total
            )
            for name in list(dict.fromkeys(heaviest))[:_TENANTS_SHOWN]
            if any(heaviest)
        ]

    def _affinity(self) -> AffinityStatus | None:
        if not any(record.affinity_key for record in self._measurements.latest_records):
            return None
        reach, warm_keys, cost, *_ = self._dispatcher.policy.affinity
        return AffinityStatus(
            cost=cost if cost or not reach else None,
            warm_keys=warm_keys,
            reach=reach,
            switches=self._measurements.affinity_switches,
        )

    def _estimates(self) -> Estimates:
        errors = np.array(self._measurements.latest_errors)
        known = errors[~np.isnan(errors)]
        return Estimates(
            coverage=len(known) / len(errors) if len(errors) else None,
            median_error=float(np.median(known)) if len(known) else None,
            routes=[
                RouteEstimate(
                    route=route,
                    hinted=present[0],
                    samples=model.seen,
                    mean_size=model.typical * model.pace,
                    follows=model.follows,
                    error=math.exp(model.spread),
                )
                for (route, present), model in self._estimator.busiest(_ROUTES_SHOWN)
            ],
        )


def _from_histogram(reading: Reading) -> Percentiles | None:
    if not reading.observations:
        return None
    p50, p99, p999 = map(reading.quantile, (0.5, 0.99, 0.999))
    return Percentiles(mean=reading.mean, p50=p50, p99=p99, p999=p999)
