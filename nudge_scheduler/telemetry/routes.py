"""Finds the routes whose recent requests have been slowest."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from statistics import fmean

from nudge_scheduler.dispatch.record import RESPONDED, RequestRecord
from nudge_scheduler.telemetry.status import RouteTimes

_WITHIN = 900.0  # seconds
_SHOWN = 6


def slowest_routes(
    records: Iterable[RequestRecord], pattern_of: Callable[[RequestRecord], str], now: float
) -> list[RouteTimes]:
    by_route = defaultdict(list)
    for record in records:
        if record.outcome in RESPONDED and now - (record.ended or 0) < _WITHIN:
            by_route[pattern_of(record)].append(record)
    slowest = sorted(by_route, key=lambda route: -fmean([r.response for r in by_route[route]]))
    return [
        RouteTimes(
            route=route,
            answered=len(by_route[route]),
            wait=fmean([record.wait for record in by_route[route]]),
            service=fmean([record.service for record in by_route[route]]),
            slowest=max(record.response for record in by_route[route]),
        )
        for route in slowest[:_SHOWN]
    ]
