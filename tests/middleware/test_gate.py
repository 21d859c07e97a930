import asyncio
import random
import sys
import threading

import pytest
from fastapi import FastAPI

from nudge_scheduler import Gate, Refused
from tests.support.apps import served
from tests.support.client import eventually, parse_metrics
from tests.support.programs import run


def idle(gate):
    status = gate.status()
    return status["slots"]["busy"] == status["queue"]["depth"] == 0


async def enter(gate, order, name, size=None):
    async with gate.slot(name, size):
        order.append(name)


@pytest.mark.slow
async def test_small_work_passes_large_work(store):
    order = []
    async with Gate(x1=1, store=store) as gate, asyncio.TaskGroup() as group, gate.slot():
        for name, size in (("large", 5), ("small", "200ms"), ("second small", 0.2)):
            group.create_task(enter(gate, order, name, size))
        await eventually(lambda: gate.status()["queue"]["depth"] == 3)
    assert order == ["small", "large", "second small"]
    assert parse_metrics(gate.metrics())["nudge_swaps_total"] == 1


async def test_sizes_are_learned_by_name():
    gate = Gate()
    for _ in range(40):
        await enter(gate, [], "render")
    assert [route["route"] for route in gate.status()["estimates"]["routes"]] == ["render"]


async def test_rejections():
    gate = Gate(max_queue=1, queue_timeout="50ms")
    async with gate.slot():
        errors = await asyncio.gather(*(enter(gate, [], "") for _ in "ab"), return_exceptions=True)
    assert [error.outcome for error in errors] == ["queue_timeout", "queue_full"]
    assert (type(errors[1]), str(errors[1])) == (Refused, "The queue is full.")
    with pytest.raises(ValueError, match="not a duration"):
        gate.slot(size=-1)


@pytest.mark.parametrize("cancel_first", [False, True])
async def test_cancellation_at_the_very_moment_of_the_grant(cancel_first):
    gate, order = Gate(), []
    async with gate.slot():
        doomed, following = (asyncio.create_task(enter(gate, order, name)) for name in "ab")
        await eventually(lambda: gate.status()["queue"]["depth"] == 2)
        if cancel_first:
            doomed.cancel()
    doomed.cancel()
    await following
    assert (order, doomed.cancelled(), idle(gate)) == (["b"], True, True)


@pytest.mark.slow
async def test_no_slot_leaks_whenever_callers_fail_or_are_cancelled(store):
    rng, inside, peak = random.Random(1), set(), 0

    async def work(n):
        nonlocal peak
        async with gate.slot():
            inside.add(n)
            peak = max(peak, len(inside))
            try:
                for _ in range(n % 4):
                    await asyncio.sleep(0)
                return 1 / (n % 5)
            finally:
                inside.remove(n)

    async with Gate(slots=3, store=store) as gate:
        tasks = []
        for n in range(2000):
            tasks.append(asyncio.create_task(work(n)))
            if rng.random() < 0.3:
                rng.choice(tasks[-8:]).cancel()
            if rng.random() < 0.5:
                await asyncio.sleep(0)
        ends = {type(end) for end in await asyncio.gather(*tasks, return_exceptions=True)}
        assert ends == {float, ZeroDivisionError, asyncio.CancelledError}
        await eventually(lambda: idle(gate))
    assert 1 < peak <= 3


async def test_a_thread_that_outlives_its_timeout_keeps_the_slot():
    gate, begun, go = Gate(), threading.Event(), threading.Event()
    with pytest.raises(TimeoutError):
        async with gate.slot():
            work = asyncio.create_task(asyncio.to_thread(lambda: (begun.set(), go.wait(30))))
            await eventually(begun.is_set)  # A timeout would cancel work that had not started.
            await asyncio.wait_for(work, 0.05)
    await asyncio.sleep(0.05)
    assert not idle(gate)
    go.set()
    await eventually(lambda: idle(gate))


def test_one_gate_serves_one_event_loop_after_another():
    gate = Gate()
    for _ in range(2):
        asyncio.run(enter(gate, [], ""))
    assert gate.status()["outcomes"]["ok"] == 2


async def test_one_gate_does_not_serve_two_event_loops_at_once():
    async with Gate() as gate:
        with pytest.raises(RuntimeError, match="one event loop"):
            await asyncio.to_thread(asyncio.run, enter(gate, [], ""))


async def test_its_page_can_be_mounted():
    gate, app = Gate(slots=7), FastAPI()
    app.mount("/_nudge", gate.page)
    async with served(app) as client:
        assert (await client.status())["slots"]["total"] == 7


@pytest.mark.slow
def test_importing_it_loads_neither_numba_nor_redis():
    program = (
        "import sys, nudge_scheduler as n; n.Gate(policy='auto'); n.NudgeMiddleware(0, mount='/a');"
        "print({'numba', 'redis', 'numpy'} & sys.modules.keys())"
    )
    assert run(sys.executable, "-c", program).stdout == "{'numpy'}\n"


async def test_one_user_leaving_does_not_stop_it_for_the_others(store):
    gate = Gate(store=store)

    async def use():
        async with gate, gate.slot():
            await asyncio.sleep(0.01)

    await asyncio.gather(use(), use(), use())
    assert gate.status()["outcomes"]["ok"] == 3
