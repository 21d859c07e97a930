"""Clients leave, the backend breaks, stalls and restarts, Redis fills, and the scheduler is killed.

CHAOS_REQUESTS=20000 gives the long form.
"""

import asyncio
import contextlib
import json
import os
import random

import pytest

from nudge_scheduler.children import free_port
from tests.support.client import eventually
from tests.support.webhooks import SECRET, verified

pytestmark = pytest.mark.slow

TOTAL = int(os.environ.get("CHAOS_REQUESTS", 3000))
KILLS_AT = {TOTAL // 10, TOTAL // 5, TOTAL * 3 // 10}
RESTARTS_AT = {TOTAL * 3 // 20, TOTAL // 2}
FULL_FROM, FULL_UNTIL = TOTAL * 4 // 10, TOTAL * 9 // 20
SLOTS = 4


def misbehave(call, rng):
    roll = rng.random()
    if roll < 0.03:
        call.reset()
    elif roll < 0.06:
        call.send(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nhalf")
        call.close()
    elif roll < 0.09:
        call.respond(503)
    elif roll < 0.11:  # no length, so only the manner of closing tells a part from the whole
        cut = roll < 0.10 and call.writer.get_extra_info("ssl_object")
        call.send(b"HTTP/1.1 200 OK\r\n\r\n" + (b"half" if cut else call.target.encode()))
        call.reset() if cut else call.close()
    elif roll < 0.112:
        call.send(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nthen silence")
    else:

        def answer():
            if not call.writer.is_closing():
                call.respond(body=call.target.encode())

        asyncio.get_running_loop().call_later(0.7 if roll > 0.998 else rng.random() * 0.003, answer)


async def exchange(port, message, leave_after=None):
    """The status and body of a whole answer, or None."""
    with contextlib.suppress(OSError, asyncio.IncompleteReadError):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            writer.write(message)
            async with asyncio.timeout(leave_after):
                head = await reader.readuntil(b"\r\n\r\n")
                if b"chunked" in head:
                    chunks = await reader.readuntil(b"0\r\n\r\n")
                    return int(head.split()[1]), b"".join(chunks.split(b"\r\n")[1::2])
                length = int(head.lower().partition(b"content-length:")[2].split()[0])
                return int(head.split()[1]), await reader.readexactly(length)
        finally:
            writer.transport.abort()
    return None


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("authority", "shared"),
    [("http", False), ("https", False), ("https", True)],
    indirect=["authority"],
)
async def test_no_job_is_lost_no_slot_leaks_and_memory_stays_flat(
    serve_process, backends, backend, redis_servers, shared
):
    rng, proxy, api = random.Random(7), free_port(), free_port()
    backend.handler = lambda call: misbehave(call, rng)
    receiver, told, refused = await backends(tls=None), set(), set()

    def receive(call):
        if rng.random() < 0.02 and call.headers["webhook-id"] not in refused:
            refused.add(call.headers["webhook-id"])
            return call.reset()
        told.add(verified(call)["data"]["id"])
        return call.respond()

    receiver.handler = receive
    flags = [
        "--respond-async",
        f"--webhook-allow={receiver.url}",
        f"--webhook-secret={SECRET}",
        f"--backend={backend.url}",
        f"--slots={SLOTS}",
        "--retry-backoff=5ms",
        "--max-attempts=20",
        "--request-timeout=500ms",
        "--stall-timeout=200ms",
    ]
    if redis := shared and redis_servers():
        flags += [f"--store={redis.url}", "--lease=2s"]
    flags += [f"--listen=127.0.0.1:{proxy}", f"--api-listen=127.0.0.1:{api}", "--max-queue=200"]
    nudge = await serve_process(*flags)
    acknowledged, memory, up = {}, [], asyncio.Event()
    up.set()
    plan = iter([(n, rng.random(), rng.expovariate(500)) for n in range(TOTAL)])

    async def client():
        nonlocal nudge
        for n, roll, size in plan:
            await up.wait()
            if n in KILLS_AT:
                up.clear()
                nudge.process.kill()
                nudge.process.wait()
                nudge = await serve_process(*flags)
                up.set()
            if n in RESTARTS_AT:
                await backend.stop()
                await asyncio.sleep(0.3)
                await backend.start()
            if redis and n in (FULL_FROM, FULL_UNTIL):
                redis.ask("config", "set", "maxmemory", int(n == FULL_FROM))
            if n in (TOTAL * 7 // 10, TOTAL - 1):
                memory.append((await nudge.metrics())["process_resident_memory_bytes"])
            leave_after = size if n % 7 == 0 else None
            if roll < 0.5:
                job = json.dumps(
                    {"path": f"/job/{n}", "size": size, "webhook": receiver.url}
                ).encode()
                head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
                port, message = api, head % len(job) + job
                if roll < 0.25:
                    head = b"POST /job/%d HTTP/1.1\r\nHost: h\r\nPrefer: respond-async\r\n" % n
                    port, message = (
                        proxy,
                        head + b"X-Nudge-Webhook: %b\r\n\r\n" % receiver.url.encode(),
                    )
                # Clients come first, so the jobs' part of the queue is often full.
                while (answer := await exchange(port, message, leave_after)) and answer[0] == 429:
                    await asyncio.sleep(0.02)
                if answer and answer[0] == 202:
                    acknowledged[json.loads(answer[1])["id"]] = f"/job/{n}"
            else:
                head = b"POST /request/%d HTTP/1.1\r\nHost: h\r\nX-Nudge-Size: %f\r\n\r\n"
                answer = await exchange(proxy, head % (n, size), leave_after)
                assert not answer or answer[0] != 200 or answer[1] == b"/request/%d" % n

    await asyncio.gather(*(client() for _ in range(16)))
    assert len(acknowledged) > TOTAL / 3
    for job, path in acknowledged.items():
        head = f"GET /v1/jobs/{job}/result?wait=30 HTTP/1.1\r\nHost: localhost\r\n\r\n"
        assert await exchange(api, head.encode()) == (200, path.encode())
    await eventually(lambda: told >= acknowledged.keys(), timeout=120)
    requests = [target for target in backend.targets if target.startswith("/request")]
    assert len(requests) == len(set(requests))

    await nudge.status_becomes(lambda s: s["slots"]["busy"] == s["queue"]["depth"] == 0)
    for _ in range(SLOTS):
        await nudge.get("/hold")
    for call in [await backend.held() for _ in range(SLOTS)]:
        call.respond()
    assert backend.peak == SLOTS
    print(f"{len(acknowledged)} jobs acknowledged; memory {memory[0]:.0f} to {memory[1]:.0f} bytes")
    assert memory[1] < 1.05 * memory[0]
