"""Exports the Prometheus metrics. No label takes a value that a client chooses.

To add a metric, accumulate it in `measurements.py` if it needs that, and yield it here. A histogram
only needs adding there. Then add its row to docs/monitoring.md and its panel to the dashboard;
tests check both.
"""

import math
import platform
from collections.abc import Iterator, Mapping
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.telemetry.activity import Activity
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.effect_report import EffectReport
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.problems import Diagnosis, state_of
from nudge_scheduler.telemetry.status import STATES
from nudge_scheduler.version import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
ADVICE_KINDS = (
    "slot_held",
    "cheap_routes_wait",
    "slots_too_high",
    "large_requests",
    "one_caller",
    "key_changes",
    "no_affinity_keys",
    "never_queues",
    "overload",
    "worse_than_fcfs",
    "fell_back",
    "clients_hang_up",
    "auto_would_gain",
)
_FAILURE_CAUSES = "unreachable", "broken", "timed_out", "stalled", "status"
_REPLACEMENT_CAUSES = "reload", "max_requests", "stuck", "exited"

Family = TypeVar("Family", CounterMetricFamily, GaugeMetricFamily)


def _labelled(
    kind: type[Family], name: str, meaning: str, label: str, values: Mapping[str, float]
) -> Family:
    family = kind(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class Metrics:
    """A Prometheus collector. Counters come from the measurements, and gauges from live state."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        bypass: Bypass,
        controller: Controller,
        measurements: Measurements,
        activity: Activity,
        demand: Demand,
        diagnosis: Diagnosis,
        effects: EffectReport,
    ) -> None:
        self._activity, self._diagnosis, self._effects = activity, diagnosis, effects
        self._dispatcher, self._bypass, self._demand = dispatcher, bypass, demand
        self._controller, self._measurements = controller, measurements
        self._slot_seconds_shown = 0.0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        self._dispatcher.reports.flush()
        return generate_latest(self._registry) + self._measurements.histograms.render().encode()

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._gauges()

    def _counters(self) -> Iterator[Metric]:
        counter, seen = CounterMetricFamily, self._measurements
        ended = {outcome.value: count for outcome, count in seen.outcomes.items()}
        yield _labelled(
            counter, "nudge_requests", "Finished requests and job attempts.", "outcome", ended
        )
        bypassed = {outcome.value: self._bypass.outcomes[outcome] for outcome in Outcome}
        yield _labelled(
            counter, "nudge_bypassed", "Requests that bypassed the queue.", "outcome", bypassed
        )
        sent = {outcome: seen.webhooks[outcome] for outcome in ("delivered", "retried", "failed")}
        yield _labelled(counter, "nudge_webhooks", "Webhook delivery attempts.", "outcome", sent)
        losses = {fate: seen.store_losses[fate] for fate in ("restored", "lost", "damaged")}
        meaning = "Unfinished jobs whose records the store lost or damaged."
        yield _labelled(counter, "nudge_store_losses", meaning, "fate", losses)
        timeliness = seen.timeliness
        for name, on_time, times in (
            ("nudge", timeliness.on_time, seen.response),
            ("nudge_fcfs_shadow", timeliness.on_time_under_fcfs, seen.shadow),
        ):
            yield counter(
                f"{name}_on_time",
                "Requests completed before their deadline and before the client left.",
                on_time,
            )
            yield counter(
                f"{name}_missed",
                "Requests that were not completed on time.",
                timeliness.arrivals - on_time,
            )
            misses = {f"{slo:g}": times.over(slo) for slo in seen.slos}
            yield _labelled(
                counter, f"{name}_slo_misses", "Responses slower than the SLO.", "slo", misses
            )
        yield counter("nudge_swaps", "Requests started ahead of an earlier arrival.", seen.swaps)
        meaning = "Requests started on a backend that last served another affinity key."
        yield counter("nudge_affinity_switches", meaning, seen.affinity_switches)
        yield counter(
            "nudge_malformed_hints",
            "Size and deadline hints that were ignored as malformed.",
            seen.malformed_hints,
        )
        yield counter(
            "nudge_unestimated", "Requests served without a size estimate.", seen.unestimated
        )
        yield counter(
            "nudge_slot_seconds", "Total time for which slots were in use.", self._slot_seconds()
        )
        failures = counter(
            "nudge_backend_failures", "Backend failures, by cause.", labels=["backend", "cause"]
        )
        for backend in self._dispatcher.pool.backends:
            for cause in _FAILURE_CAUSES:
                failures.add_metric([backend.name, cause], backend.failures[cause])
        yield failures
        starts = {backend.name: backend.starts for backend in self._dispatcher.pool.backends}
        meaning = "Requests and job attempts that were given a slot at the backend."
        yield _labelled(counter, "nudge_backend_requests", meaning, "backend", starts)
        replaced = {cause: seen.worker_replacements[cause] for cause in _REPLACEMENT_CAUSES}
        yield _labelled(
            counter,
            "nudge_worker_replacements",
            "Worker processes replaced under --app.",
            "cause",
            replaced,
        )
        failed = {name: lookup.failures for name, lookup in self._dispatcher.pool.lookups.items()}
        yield _labelled(counter, "nudge_discovery_failures", "Failed DNS lookups.", "name", failed)

    def _slot_seconds(self) -> float:
        now = self._dispatcher.clock.now()
        running = sum(ticket.record.service_until(now) for ticket in self._dispatcher.running)
        # A request that could not connect goes back to the queue, and a counter must never fall.
        total = self._measurements.slot_seconds + running
        self._slot_seconds_shown = max(self._slot_seconds_shown, total)
        return self._slot_seconds_shown

    def _gauges(self) -> Iterator[Metric]:
        gauge, dispatcher, seen = GaugeMetricFamily, self._dispatcher, self._measurements
        pool, policy, replica = dispatcher.pool, dispatcher.policy, dispatcher.allocator.replica
        totals = self._activity.read()
        state = STATES.index(state_of(self._diagnosis.problems(totals)))
        yield gauge(
            "nudge_state", "Overall state: 0 is healthy, 1 is warning and 2 is critical.", state
        )
        oldest = self._activity.oldest_wait
        yield gauge(
            "nudge_oldest_wait_seconds",
            "The longest wait among the clients now in the queue.",
            oldest,
        )
        yield gauge(
            "nudge_queue_depth", "Requests and jobs waiting for a slot.", len(dispatcher.queue)
        )
        tenants = len(dispatcher.backlog.waiting) or bool(dispatcher.queue)
        yield gauge("nudge_tenants_waiting", "Tenants with requests in the queue.", tenants)
        yield gauge("nudge_jobs_delayed", "Delayed jobs that are not yet due.", seen.delayed_jobs)
        meaning = "Jobs in the store, by state. Replicas all report the same figures."
        yield _labelled(gauge, "nudge_jobs", meaning, "state", seen.stored_jobs)
        meaning = "How long the oldest queued job has been due, including its retries."
        yield gauge("nudge_oldest_job_wait_seconds", meaning, seen.oldest_job_wait)
        meaning = "Whether the store has refused a write in the last 10 seconds."
        yield gauge("nudge_store_failing", meaning, bool(seen.store_failure))
        yield gauge("nudge_paused", "Whether the queue is paused.", pool.paused)
        yield gauge(
            "nudge_line_held", "Whether the circuit breaker is open.", dispatcher.circuit_open
        )
        bypassed = {"request": self._bypass.requests, "websocket": self._bypass.websockets}
        yield _labelled(
            gauge,
            "nudge_bypassed_open",
            "Open requests and WebSockets that use no slot.",
            "kind",
            bypassed,
        )
        kinds = {advice.kind for advice in seen.replica_advice + seen.queue_advice}
        given = {kind: kind in kinds for kind in ADVICE_KINDS}
        yield _labelled(
            gauge, "nudge_advice", "Whether this kind of advice currently applies.", "kind", given
        )
        yield gauge("nudge_slots_busy", "Slots in use.", pool.busy)
        yield gauge("nudge_slots", "Slots on healthy backends.", dispatcher.allocator.own_slots)
        if replica:
            yield gauge("nudge_redis_up", "Whether this replica reaches Redis.", replica.connected)
        if not replica or replica.leads:
            load, steps = self._demand.load(), self._controller.guard.steps_back
            # An unknown load has no sample, because a NaN would spoil every average over time.
            yield gauge(
                "nudge_load", "Work that arrived in the last minute, divided by capacity.", load
            )
            yield gauge(
                "nudge_policy_steps_back",
                "Fallback steps taken after regressions: 0 is none, and 2 is plain Nudge.",
                steps,
            )
            meaning = "The mode of each machine under --slots auto, and the reason for it."
            governor = gauge("nudge_governor", meaning, labels=["machine", "mode", "reason"])
            planner = self._controller.planner
            for name, (mode, _, reason) in planner.decisions.items() if planner else ():
                governor.add_metric([name, mode, reason], 1)
            yield governor
            yield from self._effects.gauges()
        yield gauge(
            "nudge_slots_reserved",
            "Slots that large requests may not use.",
            policy.parameters.reserve,
        )
        deadline = policy.shortest_deadline
        yield gauge(
            "nudge_deadline_seconds",
            "The configured deadline, or the shortest learned one.",
            deadline,
        )
        reach = 1 / (policy.parameters.gamma or math.inf)
        yield gauge(
            "nudge_boost_reach_seconds",
            "Boost's time scale (1 / gamma), or 0 if Boost is not in use.",
            reach,
        )
        yield gauge(
            "nudge_affinity_cost_seconds",
            "Time added when a backend changes affinity key.",
            policy.affinity.cost,
        )
        meaning = "The computing time from which a request goes to a backend for large ones."
        yield gauge("nudge_large_boundary_seconds", meaning, policy.split and policy.split.boundary)
        thresholds = {name: getattr(policy.parameters, name) for name in ("x1", "x2", "x3")}
        yield _labelled(
            gauge, "nudge_threshold_seconds", "Current size thresholds.", "threshold", thresholds
        )
        yield _labelled(
            gauge, "nudge_policy_info", "The policy in use.", "policy", {policy.name: 1}
        )
        health = {backend.name: backend.up for backend in pool.backends}
        yield _labelled(
            gauge, "nudge_backend_up", "Whether the backend is in service.", "backend", health
        )
        limits = {backend.name: backend.limit for backend in pool.backends}
        yield _labelled(
            gauge,
            "nudge_backend_slots",
            "The backend's current concurrency limit.",
            "backend",
            limits,
        )
        speeds = {backend.name: 1 / backend.slowness for backend in pool.backends}
        yield _labelled(
            gauge,
            "nudge_backend_speed",
            "Speed relative to the typical backend.",
            "backend",
            speeds,
        )
        found = {name: len(lookup.addresses) for name, lookup in pool.lookups.items()}
        yield _labelled(
            gauge, "nudge_discovered_addresses", "Addresses found for each DNS name.", "name", found
        )
        build = gauge(
            "nudge_build_info", "The scheduler and Python versions.", labels=["version", "python"]
        )
        build.add_metric([__version__, platform.python_version()], 1)
        yield build
