"""Sets up the OpenTelemetry SDK, so that a failing collector delays nothing and logs little."""

import asyncio
import logging
import math
import threading
from collections.abc import Sequence
from importlib.metadata import entry_points

from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter

from nudge_scheduler.errors import InputError
from nudge_scheduler.loop import until
from nudge_scheduler.version import __version__

log = logging.getLogger(__name__)

_SHUTDOWN_TIMEOUT = 2.0
_QUIET_BETWEEN_MESSAGES = 60.0
_NOT_INSTALLED = {
    "otlp_proto_http": "the OTLP exporter is not installed. In a clone, run: pip install '.[otel]'",
    "otlp_proto_grpc": (
        "the gRPC exporter is not installed. Install opentelemetry-exporter-otlp-proto-grpc, or "
        "set OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf and use the collector's HTTP port (4318)"
    ),
}


class SpanExport:
    """A tracer provider whose spans are sent in batches, from a background thread.

    It is not made the global provider, which would have FastAPI trace every scrape and probe.
    """

    def __init__(self, exporters: Sequence[str]) -> None:
        loaded = [_load_exporter(name) for name in exporters]
        self.provider = TracerProvider(resource=_resource(), shutdown_on_exit=False)
        for exporter in loaded:
            self.provider.add_span_processor(BatchSpanProcessor(exporter))
        self._sdk_log, self._handler = logging.getLogger("opentelemetry"), _ThrottledHandler()
        self._sdk_log.addHandler(self._handler)
        self._sdk_log.propagate = False

    async def close(self) -> None:
        """Send the remaining spans, but give up on them after a short time."""
        await asyncio.sleep(0)  # The last requests' spans end in callbacks that are already due.
        # The SDK can block for 30 s here. Python would wait for an executor's thread at exit.
        thread = threading.Thread(target=self.provider.shutdown, daemon=True)
        thread.start()
        await until(lambda: not thread.is_alive(), _SHUTDOWN_TIMEOUT)
        if thread.is_alive():
            log.warning("tracing: the collector is not responding, so the last spans are lost")
        else:
            self._sdk_log.removeHandler(self._handler)
            self._sdk_log.propagate = True


class _ThrottledHandler(logging.Handler):
    """Passes on one message a minute from each of the SDK's loggers.

    The SDK logs every retry, every dropped span, and every malformed header from a client.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._last_logged: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        since = record.created - self._last_logged.get(record.name, -math.inf)
        if not 0 <= since < _QUIET_BETWEEN_MESSAGES:
            self._last_logged[record.name] = record.created
            cause = f" {record.exc_info[1]!r}" if record.exc_info else ""
            log.warning("tracing: %.500s%s", record.getMessage(), cause)


def _load_exporter(name: str) -> SpanExporter:
    for entry in entry_points(group="opentelemetry_traces_exporter", name=name):
        exporter: SpanExporter = entry.load()()
        return exporter
    unknown = f"OTEL_TRACES_EXPORTER names {name!r}, which is not installed. Try otlp or console"
    raise InputError(_NOT_INSTALLED.get(name, unknown))


def _resource() -> Resource:
    resource = Resource.create()
    if str(resource.attributes.get("service.name")).startswith("unknown_service"):
        resource = resource.merge(Resource({"service.name": "nudge-scheduler"}))
    return Resource({"service.version": __version__}).merge(resource)
