import asyncio

import pytest

from tests.replicas.helpers import agreed
from tests.support.redis import Network


@pytest.fixture
def pair(serve_process, backend):
    """Starts two replicas in processes, and waits until each knows of the other."""

    async def start(store, *flags):
        flags = "--backend", backend.url, "--store", store, *flags
        replicas = await asyncio.gather(*(serve_process(*flags) for _ in range(2)))
        await agreed(replicas)
        return replicas

    return start


@pytest.fixture
async def network(redis, cleanup):
    """A relay in front of `redis`, which a test can delay or cut."""
    return await cleanup.enter_async_context(Network(redis.port))
