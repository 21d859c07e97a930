import contextlib
import os

import pytest

from tests.support.otlp import Receiver


@pytest.fixture(autouse=True)
def receiver(monkeypatch):
    """Turns tracing on. As an automatic fixture, it outlasts the schedulers that send to it."""
    for name in [name for name in os.environ if name.startswith("OTEL_")]:
        monkeypatch.delenv(name)
    with contextlib.closing(Receiver()) as receiver:
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
        monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "10")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield receiver
