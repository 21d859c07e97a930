"""The middleware and the gate add only a queue span, to the app's own trace."""

import asyncio
import sys

import pytest
from fastapi import FastAPI
from opentelemetry import trace

from nudge_scheduler import Gate, NudgeMiddleware, Refused
from tests.support.apps import served
from tests.support.programs import run


@pytest.fixture
def provider(receiver, monkeypatch):
    """The app's global provider. The real one can be set only once in a process."""
    provider = receiver.provider("app")
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    yield provider
    provider.shutdown()


async def test_the_middleware_joins_the_apps_trace(provider, receiver, store):
    app = FastAPI(telemetry={"tracer_provider": provider, "operation_spans": False})
    app.add_middleware(NudgeMiddleware, slots=1, **({"store": store} if "redis" in store else {}))
    app.get("/work")(lambda: "done")
    async with served(app) as client:
        await client.proxy.get("/work")
        assert await receiver.tree(2) == ["app:GET /work", "app:GET /work > app:queue"]


async def test_a_gate_joins_the_callers_trace(provider, receiver):
    async def call():
        with provider.get_tracer("test").start_as_current_span("call"), pytest.raises(Refused):
            async with gate.slot():
                pass

    async with Gate(slots=1, queue_timeout=0.01) as gate, gate.slot():  # This slot has no span.
        await asyncio.create_task(call())
    assert await receiver.tree(2) == ["app:call", "app:call > app:queue"]
    [queue] = await receiver.named("queue")
    assert queue.attributes["nudge.outcome"] == "queue_timeout"
    assert queue.end > queue.start


UNTRACED_APP = """
import asyncio, sys
from nudge_scheduler import Gate, NudgeMiddleware

async def app(scope, receive, send):
    async with Gate(slots=1).slot():
        await send({"type": "http.response.start", "status": 200})

async def receive():
    return {"type": "http.request"}

async def send(message):
    print(message["status"])

scope = {"type": "http", "method": "GET", "path": "/", "headers": []}
asyncio.run(NudgeMiddleware(app, slots=1)(scope, receive, send))
print([name for name in sys.modules if "opentelemetry" in name])
"""


def test_opentelemetry_is_not_imported_unless_the_app_has_done_so():
    result = run(sys.executable, "-c", UNTRACED_APP)
    assert result.stdout.split() == ["200", "[]"], result.stderr
