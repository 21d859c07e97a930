"""Counts and histograms of what has happened to requests. `metrics.py` exports them."""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from time import monotonic

from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.policy.affinity import is_switch
from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.shares import PRIORITIES
from nudge_scheduler.telemetry.histogram import Histograms, Series, geometric_edges, label
from nudge_scheduler.telemetry.status import Advice
from nudge_scheduler.telemetry.timeliness import Timeliness

# The ratios between bucket edges. Prometheus can be off by one bucket, and the percentiles of the
# fine histograms should be within 5%.
_FINE, _MEDIUM, _COARSE = 1.048, 1.2, 1.4
_ERROR_FACTORS = [1, 1.02, 1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2, 2.5, 3, 4, 6, 10, 30, 100]
_STORE_FAILURE_LASTS = 10.0  # Seconds. A held result is tried again much sooner.
# A proxy sends its headers with every request, but somebody's curl sends them once or twice.
_ONE_DROP_LASTS, _SEVERAL_DROPS, _SEVERAL_DROPS_LAST = 10.0, 3, 60.0


class Measurements:
    """Everything that is accumulated for the metrics, the status page and the advice.

    `longest` is the longest response time that the histograms need to cover. Response times are
    paired with the shadows' in the controller's buffers, since it judges its policy by them.
    `routes` are the patterns of `--route`, and `route_of` names a method's and a path's route.
    """

    def __init__(
        self,
        slos: Sequence[float],
        longest: float,
        controller: Controller,
        routes: Sequence[str],
        route_of: Callable[[str, str], str],
    ) -> None:
        self.slos = sorted(set(slos))
        self.recent = controller.recent
        self.outcomes = dict.fromkeys(Outcome, 0)
        self.webhooks: Counter[str] = Counter()
        self.store_losses: Counter[str] = Counter()  # jobs, by what became of them
        self._store_failure = "", -math.inf
        self._untrusted_peer = ""
        self._drops = deque([-math.inf] * _SEVERAL_DROPS, maxlen=_SEVERAL_DROPS)  # their times
        self.worker_replacements: Counter[str] = Counter()  # by cause
        self.swaps = self.malformed_hints = self.unestimated = self.delayed_jobs = 0
        self.stored_jobs: dict[
            str, int
        ] = {}  # by state; empty where there are no jobs, as in a gate
        self.oldest_job_wait = 0.0
        self.affinity_switches = self.gave_up = 0
        self.slot_seconds = 0.0
        self.latest_records: deque[RequestRecord] = deque(maxlen=2000)
        self.latest_errors: deque[float] = deque(maxlen=1000)  # NaN where there was no estimate
        self.timeliness = Timeliness()
        self.replica_advice: list[Advice] = []  # about this process's own requests
        self.queue_advice: list[Advice] = []  # about the whole queue; only a leader has any

        fine, coarse = (geometric_edges(0.001, longest, r, slos) for r in (_FINE, _COARSE))
        brief = geometric_edges(1e-5, 10, _COARSE**2)
        self.histograms = Histograms()
        add = self.histograms.add
        self.response = add(
            "nudge_response_seconds", "Response time, from arrival to the last byte.", fine
        )
        self.shadow = add(
            "nudge_fcfs_shadow_response_seconds", "Estimated response time under FCFS.", fine
        )
        meaning = "Estimated response time of the same requests with no proxy."
        self._direct = add("nudge_direct_shadow_response_seconds", meaning, fine)
        self.wait = add("nudge_queue_wait_seconds", "Time spent waiting in the queue.", fine)
        self.service = add("nudge_service_seconds", "Time for which a request used a slot.", fine)
        meaning = "Time from arrival to the first byte of the response body."
        self.first_byte = add("nudge_first_byte_seconds", meaning, fine)
        medium, self._route_of = geometric_edges(0.001, longest, _MEDIUM, slos), route_of
        self._by_route = {
            each: add(
                "nudge_route_response_seconds",
                "Response time for each --route pattern.",
                medium,
                label("route", each),
            )
            for each in dict.fromkeys([*routes, "other"])
        }
        self._other_routes = self._by_route.pop("other")
        self._by_class = [
            add(
                "nudge_class_response_seconds",
                "Response time for each size class.",
                coarse,
                label("class", each.label),
            )
            for each in SizeClass
        ]
        self._by_priority = [
            add("nudge_priority_wait_seconds", "Time spent waiting in the queue.", coarse, priority)
            for priority in (label("priority", each) for each in PRIORITIES)
        ]
        meaning = "The factor by which a size estimate was wrong, where 1 is exact."
        self._error = add("nudge_estimate_error_ratio", meaning, _ERROR_FACTORS)
        self._lateness = add(
            "nudge_lateness_seconds", "Time by which a response missed its deadline.", coarse
        )
        self._gap = add(
            "nudge_handoff_gap_seconds",
            "Time from a slot becoming free to the next request being sent.",
            brief,
        )
        self._lag = add(
            "nudge_event_loop_lag_seconds",
            "Event loop lag, measured as how late a timer fires.",
            brief,
        )

    def count(self, outcome: Outcome) -> None:
        """Count a request that will not come to `finished`, or not yet."""
        self.outcomes[outcome] += 1
        self.timeliness.rejected(outcome)

    def store_refused(self, cause: str) -> None:
        self._store_failure = cause, monotonic()

    @property
    def store_failure(self) -> str:
        """Why the store has lately refused a write, or "" if it has not."""
        cause, when = self._store_failure
        return cause if monotonic() - when < _STORE_FAILURE_LASTS else ""

    def forwarding_dropped(self, peer: str) -> None:
        self._untrusted_peer = peer
        self._drops.append(monotonic())

    @property
    def untrusted_peer(self) -> str:
        """The local address whose forwarding headers have lately been dropped, or ""."""
        until = max(self._drops[-1] + _ONE_DROP_LASTS, self._drops[0] + _SEVERAL_DROPS_LAST)
        return self._untrusted_peer if monotonic() < until else ""

    def finished(self, record: RequestRecord) -> None:
        assert record.outcome
        wait, service = record.wait, record.service
        self.latest_records.append(record)
        self.outcomes[record.outcome] += not record.counted
        self.swaps += record.passed
        self.slot_seconds += service
        if record.recency:
            self.affinity_switches += is_switch(record.recency)
        if record.first_byte is not None:  # It counts even if the client then left the stream.
            self.first_byte.observe(record.first_byte - record.arrived)
        if record.outcome in RESPONDED:
            self.response.observe(response := wait + service)
            if record.first_byte is None:
                self.first_byte.observe(response)
            (self._series_of(record) if self._by_route else self._other_routes).observe(response)
            self._by_class[record.size_class].observe(response)
            self.wait.observe(wait)
            self._by_priority[record.share.priority].observe(wait)
            self.service.observe(service)
            if response > record.deadline:
                self._lateness.observe(response - record.deadline)
            if wait:
                self._gap.observe(record.sent - record.arrived - wait)
            if record.representative:
                self._note_estimate(record.prediction.estimate.size, record.size)
        elif record.disconnected_after is not None:
            self.gave_up += not record.counted

    def shadowed(self, record: RequestRecord, under_fcfs: float) -> None:
        self.shadow.observe(under_fcfs)

    def shadowed_directly(self, record: RequestRecord, with_no_proxy: float) -> None:
        self._direct.observe(with_no_proxy)

    def timer_fired(self, lag: float) -> None:
        """Note the event loop's lag, and sort new observations into buckets meanwhile."""
        self._lag.observe(lag)
        self.histograms.fold()

    def _series_of(self, record: RequestRecord) -> Series:
        method, path = record.features.method, record.features.path
        pattern = self._route_of(method, path).removeprefix(f"{method} ")
        return self._by_route.get(pattern, self._other_routes)

    def _note_estimate(self, estimate: float, size: float) -> None:
        if math.isnan(estimate):
            self.unestimated += 1
            self.latest_errors.append(estimate)
        else:
            ratio = (size + 1e-9) / (estimate + 1e-9)
            self._error.observe(error := ratio if ratio > 1 else 1 / ratio)
            self.latest_errors.append(error)
