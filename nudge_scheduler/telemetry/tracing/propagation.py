"""Reads and writes the trace context in HTTP headers, in the formats of OTEL_PROPAGATORS."""

import re

from opentelemetry import propagate
from opentelemetry.context import Context

from nudge_scheduler.http.head import TOKEN, Fields

_NAME, _VALUE = re.compile(TOKEN), re.compile(r"[ -~]*")


def extract(fields: Fields) -> Context:
    carrier: dict[str, list[str]] = {}
    for name, value in fields:
        carrier.setdefault(name.lower().decode("latin-1"), []).append(value.decode("latin-1"))
    return propagate.extract(carrier, Context())


def inject(fields: Fields, context: Context) -> Fields:
    """Return the headers with `context` in place of the trace context that they had."""
    carrier: dict[str, str] = {}
    propagate.inject(carrier, context)
    if any(name.lower() == b"baggage" for name, _ in fields):
        carrier.pop("baggage", None)  # The client's baggage is forwarded unchanged.
    # Some propagators make headers from a client's decoded baggage, which may hold line breaks.
    added = {
        name.lower().encode(): value.encode()
        for name, value in carrier.items()
        if _NAME.fullmatch(name) and _VALUE.fullmatch(value)
    }
    replaced = {*added, b"tracestate"} if b"traceparent" in added else set(added)
    return [*(field for field in fields if field[0].lower() not in replaced), *added.items()]
