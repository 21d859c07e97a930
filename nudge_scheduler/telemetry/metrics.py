"""What Prometheus sees. No label takes a value that a client chooses."""

import asyncio
import math
import platform
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from time import monotonic
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.learning.recent import RecentPairs
from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.shares import EVERYONE, PRIORITIES
from nudge_scheduler.telemetry.histogram import Histograms, geometric_edges
from nudge_scheduler.telemetry.timeliness import Timeliness
from nudge_scheduler.version import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Prometheus can be off by a bucket's width, and percentiles are to be within 5%.
_FINE, _COARSE = 1.048, 1.4
_FACTORS = [1, 1.02, 1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2, 2.5, 3, 4, 6, 10, 30, 100]
_LAG_PROBE = 0.25
_CAUSES = "unreachable", "broken", "timed_out", "stalled", "status"

ADVICE_KINDS = (
    "slot_held",
    "cheap_routes_wait",
    "slots_too_high",
    "one_caller",
    "never_queues",
    "overload",
    "worse_than_fcfs",
    "fell_back",
    "clients_hang_up",
    "auto_would_gain",
)

Family = TypeVar("Family", CounterMetricFamily, GaugeMetricFamily)


def _labelled(
    kind: type[Family], name: str, meaning: str, label: str, values: Mapping[str, float]
) -> Family:
    family = kind(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class Metrics:
    def __init__(
        self, dispatcher: Dispatcher, bypass: Bypass, control: ControlLoop, slos: Sequence[float]
    ) -> None:
        self._dispatcher = dispatcher
        self._control = control
        self.bypass = bypass
        self.advice: Collection[str] = ()  # the kinds now given
        self.webhooks: Counter[str] = Counter()
        self.delayed_jobs: Callable[[], int] = lambda: 0
        self.slos = sorted(set(slos))
        self.outcomes = dict.fromkeys(Outcome, 0)
        self.swaps = self.malformed_hints = self._unestimated = 0
        self.recent_errors: deque[float] = deque(maxlen=1000)  # NaN where there was no estimate
        self.recent = RecentPairs()
        self.timeliness = Timeliness()
        self._slot_seconds = self._slot_seconds_shown = 0.0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

        longest = dispatcher.limits.queue_timeout + dispatcher.limits.request_timeout
        fine, coarse = (geometric_edges(0.001, longest, r, slos) for r in (_FINE, _COARSE))
        brief = geometric_edges(1e-5, 10, _COARSE**2)
        self._histograms = Histograms()
        add = self._histograms.add
        self._response = add("nudge_response_seconds", "From arrival to the last byte.", fine)
        self._shadow = add("nudge_fcfs_shadow_response_seconds", "The same, under FCFS.", fine)
        self._wait = add("nudge_queue_wait_seconds", "From arrival to a slot.", fine)
        self._service = add("nudge_service_seconds", "Time holding a slot.", fine)
        self._by_class = [
            add("nudge_class_response_seconds", "Response time.", coarse, f'class="{each.label}"')
            for each in SizeClass
        ]
        self._by_priority = [
            add(
                "nudge_priority_wait_seconds",
                "From arrival to a slot.",
                coarse,
                f'priority="{each}"',
            )
            for each in PRIORITIES
        ]
        self._error = add(
            "nudge_estimate_error_ratio",
            "The greater of size / estimate and its inverse.",
            _FACTORS,
        )
        self._lateness = add("nudge_lateness_seconds", "Past its deadline, when answered.", coarse)
        self._gap = add("nudge_handoff_gap_seconds", "From a free slot to a request sent.", brief)
        self._lag = add("nudge_event_loop_lag_seconds", "How late a timer fires.", brief)

    def count(self, outcome: Outcome) -> None:
        self.outcomes[outcome] += 1
        self.timeliness.turned_away(outcome)

    def finished(self, record: RequestRecord) -> None:
        assert record.outcome
        wait, service = record.wait, record.service
        self.outcomes[record.outcome] += not record.counted
        self.swaps += record.passed
        self._slot_seconds += service
        if record.outcome in RESPONDED:
            self._response.observe(response := wait + service)
            self._by_class[record.size_class].observe(response)
            self._wait.observe(wait)
            self._by_priority[record.share.priority].observe(wait)
            self._service.observe(service)
            if response > record.deadline:
                self._lateness.observe(response - record.deadline)
            if wait:
                self._gap.observe(record.sent - record.arrived - wait)
            if record.representative:
                self._judge(record.estimate.size, service)

    def _judge(self, estimate: float, size: float) -> None:
        if math.isnan(estimate):
            self._unestimated += 1
            self.recent_errors.append(estimate)
        else:
            ratio = max(size, 1e-6) / max(estimate, 1e-6)
            self._error.observe(error := max(ratio, 1 / ratio))
            self.recent_errors.append(error)

    def shadowed(self, record: RequestRecord, under_fcfs: float) -> None:
        self._shadow.observe(under_fcfs)
        self.recent.add(response := record.response, under_fcfs)
        if record.share is not EVERYONE or response > record.deadline:
            self.recent.excused = self.recent.count

    async def watch_event_loop(self) -> None:
        while True:
            due = monotonic() + _LAG_PROBE
            await asyncio.sleep(_LAG_PROBE)
            self._lag.observe(max(monotonic() - due, 0))
            self._histograms.fold()

    def render(self) -> bytes:
        self._dispatcher.reports.flush()
        return generate_latest(self._registry) + self._histograms.render().encode()

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._gauges()

    def _counters(self) -> Iterator[Metric]:
        counter = CounterMetricFamily
        outcomes = {outcome.value: count for outcome, count in self.outcomes.items()}
        yield _labelled(
            counter, "nudge_requests", "Requests, and attempts at jobs.", "outcome", outcomes
        )
        past = {outcome.value: self.bypass.outcomes[outcome] for outcome in Outcome}
        yield _labelled(counter, "nudge_bypassed", "Requests that took no slot.", "outcome", past)
        sent = {outcome: self.webhooks[outcome] for outcome in ("delivered", "retried", "failed")}
        yield _labelled(counter, "nudge_webhooks", "Attempts at delivery.", "outcome", sent)
        seen = self.timeliness
        for name, on_time in (
            ("nudge", seen.on_time),
            ("nudge_fcfs_shadow", seen.on_time_under_fcfs),
        ):
            yield counter(f"{name}_on_time", "Answered before a deadline or a hang-up.", on_time)
            yield counter(f"{name}_missed", "Every other arrival.", seen.arrivals - on_time)
        yield counter("nudge_swaps", "Starts ahead of an earlier arrival.", self.swaps)
        yield counter(
            "nudge_malformed_hints", "Stated sizes and deadlines ignored.", self.malformed_hints
        )
        yield counter("nudge_unestimated", "Served with no estimate of size.", self._unestimated)
        yield counter("nudge_slot_seconds", "Time that slots were held.", self._slot_time())
        failures = counter("nudge_backend_failures", "By cause.", labels=["backend", "cause"])
        for backend in self._dispatcher.pool.backends:
            for cause in _CAUSES:
                failures.add_metric([backend.name, cause], backend.failures[cause])
        yield failures
        for name, times in (("nudge", self._response), ("nudge_fcfs_shadow", self._shadow)):
            misses = {f"{slo:g}": times.over(slo) for slo in self.slos}
            yield _labelled(
                counter, f"{name}_slo_misses", "Responses slower than this.", "slo", misses
            )

    def _slot_time(self) -> float:
        now = monotonic()
        so_far = sum(ticket.record.service_until(now) for ticket in self._dispatcher.running)
        # A request that could not connect goes back to the line, and a counter must never fall.
        self._slot_seconds_shown = max(self._slot_seconds_shown, self._slot_seconds + so_far)
        return self._slot_seconds_shown

    def _gauges(self) -> Iterator[Metric]:
        gauge, dispatcher = GaugeMetricFamily, self._dispatcher
        pool, policy = dispatcher.pool, dispatcher.policy
        yield gauge("nudge_queue_depth", "Waiting for a slot.", len(dispatcher.queue))
        tenants = len(dispatcher.backlog.waiting) or bool(dispatcher.queue)
        yield gauge("nudge_tenants_waiting", "With something in the line.", tenants)
        yield gauge("nudge_jobs_delayed", "Stored, and not yet due.", self.delayed_jobs())
        yield gauge("nudge_paused", "Whether the line is paused.", pool.paused)
        yield gauge("nudge_line_held", "Whether only trials are sent.", dispatcher.held)
        past = {"request": self.bypass.requests, "websocket": self.bypass.websockets}
        yield _labelled(gauge, "nudge_bypassed_open", "Open, with no slot.", "kind", past)
        given = {kind: kind in self.advice for kind in ADVICE_KINDS}
        yield _labelled(gauge, "nudge_advice", "Whether the status gives it.", "kind", given)
        yield gauge("nudge_slots_busy", "Slots in use.", pool.busy)
        yield gauge("nudge_slots", "Slots on healthy backends.", dispatcher.own_slots)
        if sharing := dispatcher.sharing:
            yield gauge("nudge_redis_up", "Whether this replica reaches Redis.", sharing.connected)
        if not sharing or sharing.leads:
            yield gauge("nudge_load", "Recent work offered, for each slot.", self._control.load)
            steps = self._control.controller.steps_back
            yield gauge("nudge_policy_steps_back", "Toward Nudge, which is at 2.", steps)
        yield gauge("nudge_slots_reserved", "Closed to large requests.", policy.parameters.reserve)
        yield gauge(
            "nudge_deadline_seconds", "Given, or the shortest learned.", policy.shortest_deadline
        )
        reach = 1 / (policy.parameters.gamma or math.inf)
        yield gauge("nudge_boost_reach_seconds", "1 / gamma, or 0 with no Boost.", reach)
        thresholds = {name: getattr(policy.parameters, name) for name in ("x1", "x2", "x3")}
        yield _labelled(gauge, "nudge_threshold_seconds", "In force.", "threshold", thresholds)
        yield _labelled(gauge, "nudge_policy_info", "In force.", "policy", {policy.name: 1})
        health = {backend.name: backend.healthy for backend in pool.backends}
        yield _labelled(gauge, "nudge_backend_up", "Whether it gets requests.", "backend", health)
        build = gauge("nudge_build_info", "What is running.", labels=["version", "python"])
        build.add_metric([__version__, platform.python_version()], 1)
        yield build
