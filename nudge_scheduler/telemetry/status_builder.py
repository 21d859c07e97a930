"""Gathers the status from the parts that know it."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.policy.ranks import RULES
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.status import (
    Advice,
    Arrivals,
    BackendStatus,
    Bypassed,
    Estimates,
    Overview,
    Percentiles,
    Queue,
    Recent,
    RouteEstimate,
    Running,
    SloMisses,
    Slots,
    Status,
    TailPoint,
    TenantStatus,
    Thresholds,
)
from nudge_scheduler.version import __version__

_CURVE_POINTS = 60
_ROUTES_SHOWN = _TENANTS_SHOWN = 8


class StatusBuilder:
    def __init__(self, dispatcher: Dispatcher, control: ControlLoop, metrics: Metrics) -> None:
        self._dispatcher = dispatcher
        self._control = control
        self._metrics = metrics
        self.stopping = False
        self.own_advice: list[Advice] = []
        self.line_advice: list[Advice] = []  # only the replica that leads has any
        self.pattern_of: Callable[[RequestRecord], str] = lambda record: ""
        self.name_of: Callable[[str], str] = lambda tenant: ""
        self._recent: deque[RequestRecord] = deque(maxlen=2000)
        dispatcher.reports.listeners.append(self._recent.append)
        self.borrowed: Overview | None = None

    def overview(self) -> Overview:
        seen = self._metrics.timeliness
        return Overview(
            arrivals=Arrivals(
                on_time=seen.on_time,
                missed=seen.arrivals - seen.on_time,
                fcfs_on_time=seen.on_time_under_fcfs,
                fcfs_missed=seen.arrivals - seen.on_time_under_fcfs,
                lateness=_percentiles(np.sort(seen.lateness)) if seen.lateness else None,
            ),
            advice=self.line_advice,
            load=self._control.load,
            auto=self._control.controller.explain(),
            recent=self._summary(),
        )

    def status(self) -> Status:
        dispatcher = self._dispatcher
        dispatcher.reports.flush()
        pool, parameters = dispatcher.pool, dispatcher.policy.parameters
        overview, bypass = self.borrowed or self.overview(), self._metrics.bypass
        return Status(
            **dict(overview.model_copy(update={"advice": self.own_advice + overview.advice})),
            running=self._running(),
            tenants=self._tenants(),
            bypassed=Bypassed(
                requests=bypass.requests,
                websockets=bypass.websockets,
                limit=bypass.bound,
                total=bypass.outcomes.total(),
            ),
            sharing=dispatcher.sharing,
            version=__version__,
            stopping=self.stopping,
            paused=pool.paused,
            policy=dispatcher.policy.name,
            parameters={
                name: getattr(parameters, name) for name in RULES[dispatcher.policy.name].uses
            },
            estimates=self._estimates(),
            thresholds=Thresholds(x1=parameters.x1 or None, x2=parameters.x2, x3=parameters.x3),
            slots=Slots(total=pool.slots, busy=dispatcher.busy),
            deadline=dispatcher.policy.shortest_deadline,
            learned_deadlines={
                route: each.seconds for route, each in dispatcher.policy.learned_deadlines.items()
            },
            reserve=int(parameters.reserve),
            queue=Queue(
                depth=dispatcher.depth, limit=dispatcher.limits.max_queue, held=dispatcher.held
            ),
            backends=[
                BackendStatus(
                    url=b.name,
                    healthy=b.healthy,
                    trouble=b.trouble if dispatcher.held or not b.healthy else None,
                    busy=dispatcher.busy_at(b),
                    slots=pool.slots_each,
                )
                for b in pool.backends
            ],
            outcomes={outcome.value: count for outcome, count in self._metrics.outcomes.items()},
            swaps=self._metrics.swaps,
        )

    def _running(self) -> list[Running]:
        now, shown = monotonic(), []
        for ticket in heapq.nsmallest(
            100, self._dispatcher.running, lambda t: t.record.started or 0
        ):
            method = ticket.record.features.method
            shown.append(
                Running(
                    method=method,
                    route=self.pattern_of(ticket.record).removeprefix(f"{method} "),
                    seconds=ticket.record.service_until(now),
                    backend=ticket.backend.name if ticket.backend else "",
                    job=bool(ticket.job_id),
                )
            )
        return shown

    def _tenants(self) -> list[TenantStatus]:
        waiting, times = self._dispatcher.backlog.waiting, defaultdict[str, float](float)
        for record in self._recent:
            times[record.share.tenant] += record.service
        heaviest = [name for name, _ in waiting.most_common(_TENANTS_SHOWN // 2)]
        heaviest += heapq.nlargest(_TENANTS_SHOWN, times, times.__getitem__)
        total = sum(times.values()) or 1
        return [
            TenantStatus(
                name=self.name_of(name), waiting=waiting[name], slot_share=times[name] / total
            )
            for name in list(dict.fromkeys(heaviest))[:_TENANTS_SHOWN]
            if any(heaviest)
        ]

    def _estimates(self) -> Estimates:
        errors = np.array(self._metrics.recent_errors)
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
                for (route, present), model in self._control.estimator.busiest(_ROUTES_SHOWN)
            ],
        )

    def _summary(self) -> Recent | None:
        real, fcfs = np.sort(self._metrics.recent.latest())
        if not (count := len(real)):
            return None

        def over(t: float) -> tuple[int, int]:
            ours, theirs = (count - int(times.searchsorted(t, "right")) for times in (real, fcfs))
            return ours, theirs

        misses = {slo: over(slo) for slo in self._metrics.slos}
        tail = {t: over(t) for t in np.linspace(0, max(real[-1], fcfs[-1]), _CURVE_POINTS).tolist()}
        return Recent(
            count=count,
            response=_percentiles(real),
            fcfs=_percentiles(fcfs),
            slos=[SloMisses(slo=t, misses=a, fcfs_misses=b) for t, (a, b) in misses.items()],
            tail=[TailPoint(t=t, response=a / count, fcfs=b / count) for t, (a, b) in tail.items()],
        )


def _percentiles(ascending: NDArray[np.float64]) -> Percentiles:
    p50, p99, p999 = (
        ascending[math.ceil(share * len(ascending)) - 1] for share in (0.5, 0.99, 0.999)
    )
    return Percentiles(mean=ascending.mean(), p50=p50, p99=p99, p999=p999)
