"""What Prometheus sees. No label takes a value that a client chooses."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.visit import ANSWERED, Outcome, Visit
from nudge_scheduler.telemetry.histogram import Histograms, geometric_edges

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metrics:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self.outcomes = dict.fromkeys(Outcome, 0)
        self.swaps = 0
        self.malformed_hints = 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

        limits = dispatcher.limits
        edges = geometric_edges(0.001, limits.queue_timeout + limits.request_timeout, 1.05)
        self._histograms = Histograms()
        add = self._histograms.add
        self._response = add("nudge_response_seconds", "From arrival to the last byte.", edges)
        self._wait = add("nudge_queue_wait_seconds", "From arrival to a slot.", edges)
        self._service = add("nudge_service_seconds", "Time holding a slot.", edges)

    def count(self, outcome: Outcome) -> None:
        self.outcomes[outcome] += 1

    def arrived(self, visit: Visit) -> None:
        pass

    def finished(self, visit: Visit) -> None:
        assert visit.outcome
        self.outcomes[visit.outcome] += 1
        self.swaps += visit.passed
        if visit.outcome in ANSWERED:
            wait, service = visit.wait, visit.service
            self._response.observe(wait + service)
            self._wait.observe(wait)
            self._service.observe(service)

    def render(self) -> bytes:
        return generate_latest(self._registry) + self._histograms.render().encode()

    def collect(self) -> Iterator[Metric]:
        dispatcher = self._dispatcher
        requests = CounterMetricFamily(
            "nudge_requests",
            "Requests and attempts at jobs, by how they ended.",
            labels=["outcome"],
        )
        for outcome, count in self.outcomes.items():
            requests.add_metric([outcome], count)
        yield requests
        yield CounterMetricFamily("nudge_swaps", "Starts ahead of an earlier arrival.", self.swaps)
        yield CounterMetricFamily(
            "nudge_malformed_hints", "X-Nudge-Size headers ignored.", self.malformed_hints
        )
        yield GaugeMetricFamily("nudge_queue_depth", "Waiting for a slot.", len(dispatcher.line))
        yield GaugeMetricFamily("nudge_slots_busy", "Slots in use.", dispatcher.pool.busy)
        yield GaugeMetricFamily("nudge_slots", "Slots on healthy backends.", dispatcher.pool.slots)
