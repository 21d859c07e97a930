"""Adds the queue span to the trace of an app that uses the middleware or a gate."""

from opentelemetry import trace
from opentelemetry.context import Context

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.telemetry.tracing.queue_span import Timestamps, add_queue_span, tracer_of


class AppTracing:
    """Uses the app's global tracer provider, and so its sampler and its exporters."""

    def __init__(self, reports: Reports) -> None:
        self._reports = reports
        self._tracer: trace.Tracer | None = None

    def follow(self, record: RequestRecord) -> None:
        """Make the app's current span, if it is recording one, the parent of the queue span."""
        if (span := trace.get_current_span()).is_recording():
            record.trace = span
            if not self._tracer:
                self._tracer = tracer_of(trace.get_tracer_provider())
                self._reports.add_prompt_listener(self._finished)

    def _finished(self, record: RequestRecord) -> None:
        if self._tracer and record.trace is not None:
            parent, record.trace = trace.set_span_in_context(record.trace, Context()), None
            add_queue_span(self._tracer, parent, record, Timestamps())
