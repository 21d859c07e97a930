"""Reads the standard OTEL_* variables, and starts tracing only if they ask for it."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from nudge_scheduler.errors import InputError

if TYPE_CHECKING:
    from nudge_scheduler.telemetry.tracing.server import ServerTracing

log = logging.getLogger(__name__)


def start_tracing(routes: Sequence[str], cleanup: AsyncExitStack) -> "ServerTracing | None":
    """Return None if tracing is off. A fault in its setup is logged, and never stops the server."""
    try:
        if not (exporters := requested_exporters(os.environ)):
            return None
        from nudge_scheduler.telemetry.tracing.export import SpanExport
        from nudge_scheduler.telemetry.tracing.server import ServerTracing

        export = SpanExport(exporters)
    except ImportError as error:
        log.warning(
            "tracing is off: the OTEL_* variables ask for it, but the otel extra is not "
            "installed (%s). In a clone, run: pip install '.[otel]'",
            error,
        )
    except Exception as error:  # The SDK and its plug-ins raise many kinds for a bad variable.
        log.warning("tracing is off: %s", error)
    else:
        cleanup.push_async_callback(export.close)
        log.info("tracing is on, with the exporter %s", " and ".join(exporters))
        return ServerTracing(export.provider, routes)
    return None


def requested_exporters(environ: Mapping[str, str]) -> list[str]:
    """Return the entry-point names of the exporters to use. There are none if tracing is off."""
    if environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true":
        return []
    stated = environ.get("OTEL_TRACES_EXPORTER", "").lower().replace(",", " ").split()
    if not stated and _otlp_option(environ, "ENDPOINT")[1]:
        stated = ["otlp"]
    if "none" in stated:
        return []
    return [_otlp_exporter(environ) if name == "otlp" else name for name in dict.fromkeys(stated)]


def _otlp_exporter(environ: Mapping[str, str]) -> str:
    variable, protocol = _otlp_option(environ, "PROTOCOL")
    if protocol.lower() == "grpc":
        return "otlp_proto_grpc"
    if protocol.lower() not in ("", "http/protobuf"):
        raise InputError(f"{variable} must be http/protobuf or grpc, not {protocol!r}")
    variable, endpoint = _otlp_option(environ, "ENDPOINT")
    if endpoint and urlsplit(endpoint).scheme not in ("http", "https"):
        raise InputError(f"{variable} must start with http:// or https://")
    return "otlp_proto_http"


def _otlp_option(environ: Mapping[str, str], option: str) -> tuple[str, str]:
    """Return a variable's name and value. The one for traces overrides the general one."""
    for variable in (f"OTEL_EXPORTER_OTLP_TRACES_{option}", f"OTEL_EXPORTER_OTLP_{option}"):
        if value := environ.get(variable, "").strip():
            break
    return variable, value
