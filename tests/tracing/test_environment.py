"""The OTEL_* variables, tracing that is off, and collectors that fail."""

import asyncio
import logging
import socket
import sys

import pytest

from nudge_scheduler.telemetry.tracing import export
from nudge_scheduler.telemetry.tracing.environment import requested_exporters
from tests.support.client import eventually
from tests.support.programs import nudge as run_nudge
from tests.support.programs import refusal

TRACEPARENT = f"00-{'ab' * 16}-{'cd' * 8}-01"
URL = "http://collector.test"


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    ("variables", "exporters"),
    [
        ({}, []),
        ({"SERVICE_NAME": "a", "EXPORTER_OTLP_ENDPOINT": " "}, []),
        ({"EXPORTER_OTLP_METRICS_ENDPOINT": URL}, []),
        ({"EXPORTER_OTLP_ENDPOINT": URL, "SDK_DISABLED": "TRUE"}, []),
        ({"EXPORTER_OTLP_ENDPOINT": URL, "TRACES_EXPORTER": "none"}, []),
        ({"EXPORTER_OTLP_TRACES_ENDPOINT": URL}, ["otlp_proto_http"]),
        ({"TRACES_EXPORTER": "console, otlp"}, ["console", "otlp_proto_http"]),
        ({"TRACES_EXPORTER": "otlp", "EXPORTER_OTLP_PROTOCOL": "grpc"}, ["otlp_proto_grpc"]),
    ],
)
def test_the_variables_choose_the_exporters(variables, exporters):
    assert requested_exporters({f"OTEL_{k}": v for k, v in variables.items()}) == exporters


@pytest.mark.parametrize(
    ("variable", "value", "advice"),
    [
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", "Install opentelemetry-exporter-otlp-proto-grpc"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", "must be http/protobuf or grpc"),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "collector.test:4318", "must start with http://"),
        ("OTEL_TRACES_EXPORTER", "oltp", "names 'oltp', which is not installed"),
        ("OTEL_TRACES_EXPORTER", "otlp", "pip install '.[otel]'"),
    ],
)
async def test_a_fault_in_the_setup_is_one_warning(
    serve, backend, monkeypatch, caplog, variable, value, advice
):
    monkeypatch.setenv(variable, value)
    monkeypatch.setattr(export, "entry_points", lambda **_: [])
    if value == "otlp":  # This stands for the missing extra.
        monkeypatch.delitem(sys.modules, export.__name__)
        monkeypatch.setitem(sys.modules, "opentelemetry.sdk.resources", None)
    nudge = await serve()
    await nudge.proxy.get("/a", headers={"traceparent": TRACEPARENT})
    assert backend.calls[0].headers["traceparent"] == TRACEPARENT
    [warning] = warnings_in(caplog)
    assert advice in warning


async def test_the_service_name_and_the_sampler(serve, backend, receiver, monkeypatch):
    monkeypatch.setenv("OTEL_SERVICE_NAME", "front")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_always_off")
    nudge = await serve()
    await nudge.proxy.get("/unsampled")
    await nudge.submit("/unsampled")
    await eventually(lambda: len(backend.calls) == 2)
    await nudge.proxy.put("/sampled", headers={"traceparent": TRACEPARENT})
    await receiver.named("PUT")
    assert {(span.service, span.trace) for span in receiver.spans} == {("front", "ab" * 16)}
    assert [int(call.headers["traceparent"][-2:], 16) & 1 for call in backend.calls] == [0, 0, 1]


@pytest.mark.slow
async def test_the_console_exporter_and_the_propagators(serve_process, backend, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_EXPORTER", "console")
    monkeypatch.setenv("OTEL_PROPAGATORS", "baggage")
    nudge = await serve_process(f"--backend={backend.url}")
    await nudge.proxy.get("/a")
    await eventually(lambda: '"url.path": "/a"' in nudge.child.output)
    assert "traceparent" not in backend.calls[0].headers


@pytest.mark.slow
async def test_a_propagator_that_is_not_installed_is_named(backend, monkeypatch):
    monkeypatch.setenv("OTEL_PROPAGATORS", "nonesuch")
    result = run_nudge("serve", f"--backend={backend.url}", timeout=60)
    assert "OTEL_PROPAGATORS: Propagator nonesuch not found" in refusal(result)


@pytest.mark.slow
async def test_with_tracing_off_none_of_it_is_imported(serve_process, backend, monkeypatch):
    """FastAPI imports OpenTelemetry's API by itself, so only the rest can be ruled out here."""
    monkeypatch.delenv("OTEL_EXPORTER_OTLP_ENDPOINT")
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    nudge = await serve_process(f"--backend={backend.url}")
    await nudge.proxy.get("/a", headers={"traceparent": TRACEPARENT})
    await nudge.ended(await nudge.submit("/b"))
    assert [call.headers.get("traceparent") for call in backend.calls] == [TRACEPARENT, None]
    imported = [line.rpartition("|")[2].strip() for line in nudge.child.output.splitlines()]
    assert {name for name in imported if name.startswith("nudge") and "tracing" in name} == {
        "nudge_scheduler.telemetry.tracing",
        "nudge_scheduler.telemetry.tracing.environment",
    }
    assert not [n for n in imported if n.startswith(("opentelemetry.sdk", "opentelemetry.exp"))]


@pytest.mark.slow
@pytest.mark.parametrize("collector", ["refuses", "hangs"])
async def test_a_failing_collector_holds_up_nothing(serve_process, backend, monkeypatch, collector):
    """An export may take an hour here, so anything that waited for one would never finish."""
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if collector == "hangs":
            port.listen()
        monkeypatch.setenv(
            "OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{port.getsockname()[1]}"
        )
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "3600")
        monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "8")
        monkeypatch.setenv("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "4")
        nudge = await serve_process(f"--backend={backend.url}")
        for _ in range(100):
            assert (await nudge.proxy.get("/a")).status_code == 200
        nudge.process.terminate()
        assert await asyncio.to_thread(nudge.process.wait, 60) == 0
    assert "the last spans are lost" in nudge.child.output
    assert 2 <= nudge.child.output.count("tracing: ") <= 5, nudge.child.output
