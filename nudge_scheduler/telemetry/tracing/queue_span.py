"""The span for a request's time in the queue, which is made afterwards from its record."""

import math
from time import monotonic, time_ns

from opentelemetry import trace
from opentelemetry.context import Context

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.policy.shares import PRIORITIES
from nudge_scheduler.version import __version__

Attributes = dict[str, str | int | float | bool]


def tracer_of(provider: trace.TracerProvider) -> trace.Tracer:
    return provider.get_tracer("nudge_scheduler", __version__)


class Timestamps:
    """Converts monotonic seconds to Unix nanoseconds. Spans that share one line up exactly."""

    def __init__(self) -> None:
        self._offset = time_ns() - int(monotonic() * 1e9)

    def at(self, moment: float) -> int:
        return self._offset + int(moment * 1e9)


def add_queue_span(
    tracer: trace.Tracer, parent: Context, record: RequestRecord, timestamps: Timestamps
) -> None:
    attributes: Attributes = {
        "nudge.size_class": record.size_class.label,
        "nudge.priority": PRIORITIES[record.share.priority],
        "nudge.swapped": record.passed,
    }
    if math.isfinite(record.estimate.size):
        attributes["nudge.estimated_size"] = float(record.estimate.size)
    if record.started is None and record.outcome:
        attributes["nudge.outcome"] = record.outcome.value
    start = timestamps.at(record.arrived)
    span = tracer.start_span("queue", parent, attributes=attributes, start_time=start)
    span.end(timestamps.at(record.arrived + record.wait))
