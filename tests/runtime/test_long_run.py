"""Three replicas with every feature on, through kills, stalls, pauses, restarts and a failover.

It runs only when asked: LONG_RUN=1000000 pytest -s tests/runtime/test_long_run.py
"""

import asyncio
import json
import os
import random
import signal

import httptools
import pytest

from nudge_scheduler.children import free_port
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.fetch import fetch
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin
from tests.support.client import eventually
from tests.support.webhooks import SECRET

pytestmark = pytest.mark.slow

TOTAL = int(os.environ.get("LONG_RUN", 0))
SLOTS, REPLICAS, LEASE = 12, 3, 2


class Server:
    """Answers with the request's target. The scripted backend would keep every call."""

    def __init__(self):
        self.port, self.connections, self.at_work = free_port(), set(), set()
        self.url, self.peak, self.told = f"http://127.0.0.1:{self.port}", 0, {}

    async def start(self):
        loop = asyncio.get_running_loop()
        self._listener = await loop.create_server(
            lambda: Conversation(self), "127.0.0.1", self.port
        )

    def stop(self):
        self._listener.close()
        for each in list(self.connections):
            each.abort()


class Conversation(asyncio.Protocol):
    def __init__(self, server):
        self.server, self.parser, self.body = server, httptools.HttpRequestParser(self), b""

    def connection_made(self, transport):
        self.transport = transport
        self.server.connections.add(transport)

    def connection_lost(self, error):
        self.server.connections.discard(self.transport)
        self.server.at_work.discard(self)

    def data_received(self, data):
        self.parser.feed_data(data)

    def on_url(self, url):
        self.target, self.body = url, b""

    def on_body(self, body):
        self.body += body

    def on_message_complete(self):
        server = self.server
        if self.target.startswith(b"/work"):
            server.at_work.add(self)
            server.peak = max(server.peak, len(server.at_work))
            asyncio.get_running_loop().call_later(int(self.target[-1:]) / 2000, self.respond)
            return
        if self.target == b"/hook":
            job = json.loads(self.body)["data"]
            server.told[job["id"]] = job["state"]
        self.respond()

    def respond(self):
        self.server.at_work.discard(self)
        if not self.transport.is_closing():
            head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(self.target)
            self.transport.write(head + self.target)


@pytest.mark.skipif(not TOTAL, reason="run with LONG_RUN=1000000")
@pytest.mark.timeout(7200)
async def test_nothing_is_lost_the_limit_holds_and_memory_is_flat(
    serve_process, redis_servers, cleanup, tmp_path, monkeypatch
):
    rng, backend, receiver = random.Random(0), Server(), Server()
    for server in (backend, receiver):
        await server.start()
        cleanup.callback(server.stop)
    quick = "--save", "", "--repl-diskless-sync-delay", "0"
    master = redis_servers(*quick)
    standby = redis_servers(*quick, "--replicaof", "127.0.0.1", master.port)
    await eventually(lambda: "master_link_status:up" in standby.ask("info"))
    watch = f"sentinel monitor main 127.0.0.1 {master.port} 1\n"
    sentinel = redis_servers(
        "--sentinel", config=watch + "sentinel down-after-milliseconds main 3000\n"
    )
    sentinel.child.expect(r"\+slave")
    ports = [free_port() for _ in range(REPLICAS)]
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_traceidratio")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.05")
    flags = f"""--backend=dns+http://localhost:{backend.port} --slots=auto --max-slots={SLOTS}
        --lease={LEASE} --redis-wait=1 --affinity=query:pages --route=/work/a/*
        --store=redis+sentinel://127.0.0.1:{sentinel.port}/main --policy=auto --deadline=2s
        --reserve=1 --tenant=header:Authorization --priority=/work/low/*=low --bypass=/health
        --health-path=/probe --respond-async --webhook-allow={receiver.url} --max-attempts=50
        --webhook-secret={SECRET} --retry-backoff=50ms --request-log={tmp_path}/log""".split()

    def start(n):
        return serve_process(*flags, f"--listen=127.0.0.1:{ports[n]}")

    replicas = [await start(n) for n in range(REPLICAS)]
    origins = [Origin(each.proxy_url) for each in replicas]
    numbers, sent, answered, acknowledged = iter(range(TOTAL)), 0, 0, {}

    async def client():
        nonlocal sent, answered
        for sent in numbers:
            roll, kind = rng.random(), rng.choice(["low", "a", "b"])
            target = f"/work/{kind}/{sent}?pages={rng.randrange(5)}" if roll < 0.99 else "/health"
            fields = f"Authorization: {int(rng.paretovariate(0.3))}\r\n"
            if roll < 0.1:
                fields += f"Prefer: respond-async\r\nX-Nudge-Webhook: {receiver.url}/hook\r\n"
                fields += "X-Nudge-Delay: 1s\r\n" * (roll < 0.01)
            request = Outgoing(b"GET", target.encode(), None, fields.encode(), Body())
            client_timeout = 0.003 if 0.1 < roll < 0.11 else 30
            status, body, _ = await fetch(rng.choice(origins), request, client_timeout)
            if status == 202:
                acknowledged[json.loads(body)["id"]] = target
            elif status == 200:
                answered += 1
                assert body == target.encode()
            elif client_timeout > 1:
                await asyncio.sleep(0.1)

    async def kill(n):
        replicas[n].process.kill()
        replicas[n].process.wait()
        replicas[n] = await start(n)

    async def stall():
        replicas[2].process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(2 * LEASE)
        replicas[2].process.send_signal(signal.SIGCONT)

    async def pause():
        await replicas[1].api.post("/v1/pause")
        await asyncio.sleep(2)
        assert not backend.at_work
        await replicas[2].api.post("/v1/resume")

    async def restart_backend():
        backend.stop()
        await asyncio.sleep(1)
        await backend.start()

    async def fail_over():
        master.kill()
        await asyncio.to_thread(sentinel.child.expect, r"\+switch-master")
        redis_servers(*quick, "--replicaof", "127.0.0.1", standby.port)

    async def faults():
        """Replica 1 lives throughout, and leads once replica 0 has been killed."""
        plan = [lambda: kill(0), pause, stall, restart_backend, lambda: kill(2), fail_over]
        plan += [restart_backend, lambda: kill(0), pause, stall]
        for step, fault in enumerate(plan, 1):
            while sent < TOTAL * step / (len(plan) + 1):
                await asyncio.sleep(0.1)
            peaks.append(backend.peak)
            memory.append((await replicas[1].metrics())["process_resident_memory_bytes"] / 2**20)
            backend.peak = 0
            await fault()

    peaks, memory = [], []
    await asyncio.gather(faults(), *(client() for _ in range(64)))
    memory.append((await replicas[1].metrics())["process_resident_memory_bytes"] / 2**20)
    print(f"\n{answered:,} answered, {len(acknowledged):,} jobs; peaks {[*peaks, backend.peak]}")
    print("MiB:", [round(each) for each in memory])
    await eventually(lambda: receiver.told.keys() >= acknowledged.keys(), timeout=120)
    assert {receiver.told[job] for job in acknowledged} == {"succeeded"}
    for job in rng.sample(sorted(acknowledged), min(len(acknowledged), 2000)):
        assert (await replicas[0].api.get(f"/v1/jobs/{job}/result")).text == acknowledged[job]
    for origin in origins:
        origin.close()
    # While Redis is away, each replica may add its share to what was granted before.
    failover = peaks.pop(6)
    assert (max(*peaks, backend.peak), failover <= 2 * SLOTS) == (SLOTS, True)
    assert memory[-1] < 1.05 * memory[len(memory) // 2]
