"""An OTLP/HTTP receiver that decodes the official protobuf messages."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

from tests.support.client import eventually


def _values(attributes):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in attributes}


class Receiver:
    """Keeps the spans that it is sent in `spans`, and the undecoded messages in `raw`."""

    def __init__(self):
        self.spans, self.raw = [], b""
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                assert self.path == "/v1/traces"
                receiver._add(self.rfile.read(int(self.headers["Content-Length"])))
                self.send_response(200)
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def provider(self, service):
        """Return a tracer provider for another program in the trace."""
        provider = TracerProvider(
            resource=Resource({"service.name": service}), shutdown_on_exit=False
        )
        provider.add_span_processor(SimpleSpanProcessor(OTLPSpanExporter(f"{self.url}/v1/traces")))
        return provider

    async def named(self, name, count=1):
        """Wait for this many spans with the name, and return them in the order of their starts."""
        await eventually(lambda: sum(span.name == name for span in self.spans) >= count)
        return sorted((span for span in self.spans if span.name == name), key=lambda s: s.start)

    async def tree(self, count):
        """Wait for this many spans, and return each one's path from the root of their one trace."""
        await eventually(lambda: len(self.spans) >= count)
        assert len({span.trace for span in self.spans}) == 1
        by_id = {span.id: span for span in self.spans}

        def path(span):
            above = f"{path(by_id[span.parent])} > " if span.parent else ""
            return f"{above}{span.service}:{span.name}"

        return sorted(map(path, self.spans))

    def _add(self, message):
        self.raw += message
        for group in ExportTraceServiceRequest.FromString(message).resource_spans:
            self.spans += [
                SimpleNamespace(
                    service=_values(group.resource.attributes)["service.name"],
                    name=span.name,
                    trace=span.trace_id.hex(),
                    id=span.span_id.hex(),
                    parent=span.parent_span_id.hex(),
                    kind=Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_"),
                    start=span.start_time_unix_nano,
                    end=span.end_time_unix_nano,
                    failed=span.status.code == Status.STATUS_CODE_ERROR,
                    attributes=_values(span.attributes),
                )
                for scope in group.scope_spans
                for span in scope.spans
            ]
