"""The spans of `nudge serve`: one for each request, and one for each attempt at a job.

Spans leave out queries, headers and addresses, which may hold a secret, a tenant's name or an
affinity key. They also leave out job ids, because knowing one grants access to the job.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http import HTTPMethod
from time import monotonic

from opentelemetry import context, trace
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.http.head import Fields, index_of, lines, parse_lines
from nudge_scheduler.http.scheme import stated_scheme
from nudge_scheduler.learning.sizes.routes import compile_path, without_parameters
from nudge_scheduler.telemetry.tracing.propagation import extract, inject
from nudge_scheduler.telemetry.tracing.queue_span import (
    Attributes,
    Timestamps,
    add_queue_span,
    tracer_of,
)

_METHODS = frozenset({*HTTPMethod.__members__, "QUERY"})
_PATH = re.compile(rb"/[^?#]{0,1023}")
_JOB_ID = re.compile(r"^(/(?:_nudge|v1)/jobs/)[0-9a-f]{43}")
_FAILURES = frozenset(
    {Outcome.BACKEND_ERROR, Outcome.BAD_GATEWAY, Outcome.REQUEST_TIMEOUT, Outcome.TOO_LARGE}
)
# Jobs are stored with this format, so that they outlast a change of OTEL_PROPAGATORS.
_STORED_FORMAT = TraceContextTextMapPropagator()


class ServerSpan:
    """The span of one HTTP request. Its owner sets the public attributes, and then calls `end`."""

    def __init__(
        self, tracer: trace.Tracer, name: str, attributes: Attributes, headers: Fields
    ) -> None:
        self.status: int | None = None  # None if no response has begun
        self.outcome: str | None = None
        self.cut_off = False  # True if a response began but could not be finished
        self.queued: RequestRecord | None = None
        self._tracer, self._timestamps = tracer, Timestamps()
        parent, start = extract(headers), self._timestamps.at(monotonic())
        self._span = tracer.start_span(
            name, parent, trace.SpanKind.SERVER, attributes, start_time=start
        )
        self._context = trace.set_span_in_context(self._span, parent)

    def propagate(self, headers: Fields) -> Fields:
        """Return the headers that make a backend's span a child of this one."""
        return inject(headers, self._context)

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """Let `ServerTracing.context_for_job` find this span, here and in tasks started here."""
        token = context.attach(self._context)
        try:
            yield
        finally:
            context.detach(token)

    def end(self, moment: float) -> None:
        span = self._span
        if not span.is_recording():
            return
        if self.queued:
            add_queue_span(self._tracer, self._context, self.queued, self._timestamps)
        failed = self.cut_off or (self.status or 0) >= 500
        _describe_ending(span, self.status, self.outcome, failed)
        span.end(self._timestamps.at(moment))


class ServerTracing:
    """Makes the server's spans. `routes` are the patterns of `--route`."""

    def __init__(self, provider: trace.TracerProvider, routes: Sequence[str]) -> None:
        self._tracer = tracer_of(provider)
        self._routes = [(compile_path(route), route) for route in routes]
        stated = os.environ.get("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "").split(",")
        self._methods = frozenset(filter(None, map(str.strip, stated))) or _METHODS
        self.trusts: Callable[[str], bool] = lambda peer: False  # whose word on the scheme counts

    def start_request(
        self, method: str, target: bytes, headers: Fields, peer: str, route: str | None = None
    ) -> ServerSpan:
        """Start a request's span. `route` is given for API routes, which have fixed names."""
        known = method in self._methods
        claimed = ((name.lower(), value) for name, value in headers)
        attributes: Attributes = {
            "http.request.method": method if known else "_OTHER",
            "url.scheme": stated_scheme(index_of(claimed)) if self.trusts(peer) else "http",
        }
        if method and not known:
            attributes["http.request.method_original"] = method[:32]
        if found := _PATH.match(target):
            path = found[0].decode("latin-1")
            attributes["url.path"] = _JOB_ID.sub(r"\1REDACTED", without_parameters(path))
            route = route or next((name for p, name in self._routes if p.fullmatch(path)), None)
        name = method if known else "HTTP"
        if route:
            attributes["http.route"], name = route, f"{name} {route}"
        return ServerSpan(self._tracer, name, attributes, headers)

    def context_for_job(self, header_lines: bytes) -> tuple[tuple[tuple[str, str], ...], bytes]:
        """Return the trace context and the header lines to store for a job being submitted.

        The submission's span is the parent of everything that follows. An attempt's span would be
        a poor parent for the backend's, because it is lost if the process dies during the attempt.
        A job whose own headers name another trace stays in that trace.
        """
        headers = parse_lines(header_lines)
        own, parent = extract(headers), context.get_current()
        if _trace_id(own) in (trace.INVALID_TRACE_ID, _trace_id(parent)):
            header_lines = lines(inject(headers, parent))
        else:
            parent = own
        stored: dict[str, str] = {}
        _STORED_FORMAT.inject(stored, parent)
        return tuple(stored.items()), header_lines

    def attempt_finished(self, record: RequestRecord) -> None:
        """Add the spans for an attempt at a job. This is a listener of `Reports`."""
        if record.trace is None:
            return
        (stored, attempt), timestamps = record.trace, Timestamps()
        parent = _STORED_FORMAT.extract(dict(stored), context.Context())
        add_queue_span(self._tracer, parent, record, timestamps)
        if record.started is None:
            return
        span = self._tracer.start_span(
            "job attempt",
            parent,
            trace.SpanKind.CONSUMER,
            {"nudge.job.attempt": attempt},
            start_time=timestamps.at(record.started),
        )
        outcome, status = record.outcome, record.status
        failed = outcome in _FAILURES or outcome is Outcome.RETRIED or (status or 0) >= 400
        _describe_ending(span, status, outcome, failed)
        span.end(timestamps.at(record.started + record.service))


def _trace_id(within: context.Context) -> int:
    return trace.get_current_span(within).get_span_context().trace_id


def _describe_ending(
    span: trace.Span, status: int | None, outcome: str | None, failed: bool
) -> None:
    if status:
        span.set_attribute("http.response.status_code", status)
    if outcome:
        span.set_attribute("nudge.outcome", str(outcome))
    if failed:
        span.set_status(trace.StatusCode.ERROR)
        cause = status if (status or 0) >= 400 else outcome
        span.set_attribute("error.type", str(cause or "_OTHER"))
