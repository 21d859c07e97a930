import asyncio

import pytest
from pydantic import ValidationError

from nudge_scheduler import Gate
from nudge_scheduler.settings.declarations import Settings
from tests.support.client import eventually


async def test_a_slot_is_reserved_for_small_requests(serve, backend, store):
    nudge = await serve(slots=2, reserve=1, x1=1, store=store)
    await nudge.get("/hold/first", size=5)
    first = await backend.held()
    second = await nudge.enqueue("/second", size=5)
    assert await (await nudge.get("/small", size=0.1)).status() == 200
    assert backend.targets == ["/hold/first", "/small"]
    assert (await nudge.status())["reserve"] == 1
    assert (await nudge.metrics())["nudge_slots_reserved"] == 1
    first.respond()
    assert await second.status() == 200


@pytest.mark.slow
async def test_a_large_request_gets_the_reserved_slot_before_it_would_time_out(
    serve, backend, store
):
    nudge = await serve(slots=2, reserve=1, x1=1, queue_timeout="4s", store=store)
    await nudge.get("/hold", size=5)
    first = await backend.held()
    assert await (await nudge.enqueue("/second", size=5)).status() == 200
    first.respond()


async def test_a_gate_reserves_a_slot():
    gate, inside, leave = Gate(slots=2, reserve=1, x1=1), [], asyncio.Event()

    async def work(name, size):
        async with gate.slot(name, size=size):
            inside.append(name)
            await leave.wait()

    async with gate, asyncio.TaskGroup() as tasks:
        for name, size in (("a", 5), ("b", 5), ("c", 0.1)):
            tasks.create_task(work(name, size))
        await eventually(lambda: len(inside) == 2)
        leave.set()
    assert inside == ["a", "c", "b"]


def test_the_reserve_cannot_be_every_slot():
    with pytest.raises(ValidationError, match="--reserve must be under"):
        Settings(backend="http://127.0.0.1:1", slots=2, reserve=2)
