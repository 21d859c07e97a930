import pytest

from nudge_scheduler import NudgeMiddleware
from tests.support.apps import ScriptedApp, served
from tests.support.client import eventually


@pytest.fixture
def app():
    return ScriptedApp()


@pytest.fixture
def wrap(app, cleanup):
    """Serves an app behind the middleware. Afterwards no slot or buffer may be in use."""

    async def start(inner=app, outer=lambda app: app, **settings):
        middleware = NudgeMiddleware(inner, mount="/_nudge", **settings)
        embedded = middleware._queue
        cleanup.push_async_callback(embedded.stop)
        cleanup.push_async_callback(
            eventually,
            lambda: not (embedded.dispatcher.running or embedded.core.limits.budget.used),
        )
        client = await cleanup.enter_async_context(served(outer(middleware)))
        client.queue = embedded
        return client

    return start
