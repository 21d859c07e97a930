"""Three replicas with every feature on, through kills, stalls, pauses, restarts and a failover.

It runs only when asked: LONG_RUN=1000000 pytest -s tests/runtime/test_long_run.py

`--app` is left out, because it takes the place of `--backend`.
"""

import asyncio
import itertools
import json
import os
import random
import signal
import tempfile
import time
from collections import Counter, defaultdict

import httptools
import pytest

from nudge_scheduler.children import NUDGE, free_port
from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.fetch import fetch
from nudge_scheduler.http.client.messages import Outgoing
from nudge_scheduler.http.client.origin import Origin
from tests.support.client import Client, eventually
from tests.support.webhooks import SECRET

pytestmark = pytest.mark.slow

TOTAL = int(os.environ.get("LONG_RUN", 0))
SLOTS, LARGE_SLOTS, REPLICAS, LEASE, JOB_TIMEOUT = 12, 6, 3, 2, 0.4


class Server:
    """Answers with the request's target. The scripted backend would keep every call.

    The first request for a target under /work/broken gets a 404, and the first under /work/stuck
    outlasts its job's timeout. Servers that share `tried` agree on which request is the first.
    """

    def __init__(self, tried=None):
        self.port, self.connections, self.at_work = free_port(), set(), set()
        self.url, self.peak, self.told = f"http://127.0.0.1:{self.port}", 0, defaultdict(set)
        self.tried, self.hangs_until = tried, 0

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
    """One connection to a `Server`."""

    def __init__(self, server):
        self.server, self.parser, self.body = server, httptools.HttpRequestParser(self), b""

    def connection_made(self, transport):
        self.transport = transport
        self.server.connections.add(transport)

    def connection_lost(self, error):
        self.server.connections.discard(self.transport)
        self.server.at_work.discard(self)

    def eof_received(self):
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
            seconds, status = int(self.target[-1:]) / 2000, 200
            stuck, broken = b"/stuck/" in self.target, b"/broken/" in self.target
            if (stuck or broken) and self.target not in server.tried:
                server.tried.add(self.target)
                seconds, status = (1.9 * JOB_TIMEOUT, 200) if stuck else (seconds, 404)
            seconds = max(seconds, server.hangs_until - time.monotonic())
            asyncio.get_running_loop().call_later(seconds, self.respond, status)
            return
        if self.target == b"/hook":
            job = json.loads(self.body)["data"]
            server.told[job["id"]].add(job["state"])
        self.respond()

    def respond(self, status=200):
        self.server.at_work.discard(self)
        if not self.transport.is_closing():
            head = b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n" % (status, len(self.target))
            self.transport.write(head + self.target)


def read_logs(paths):
    """Return how often each numbered request was logged as answered, and the kinds of line."""
    answers, kinds = Counter(), Counter()
    for path in paths:
        with path.open() as lines:
            for line in map(json.loads, lines):
                kinds.update({line["kind"], line["mode"], line["served_by"]})
                if line["kind"] != "job" and line["client_status"] == 200:
                    answers[line["request_id"]] += 1
    return answers, kinds


@pytest.mark.skipif(not TOTAL, reason="run with LONG_RUN=1000000")
@pytest.mark.timeout(7200)
async def test_nothing_is_lost_the_limit_holds_and_memory_is_flat(
    children, redis_servers, cleanup, tmp_path, monkeypatch
):
    rng, tried = random.Random(0), set()
    backend, large, receiver = Server(tried), Server(tried), Server()
    for server in (backend, large, receiver):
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
    # pytest's folders may be too long for a socket.
    socket = f"unix:{cleanup.enter_context(tempfile.TemporaryDirectory(dir='/tmp'))}/proxy.sock"
    addresses = [*(f"127.0.0.1:{free_port()}" for _ in range(REPLICAS - 1)), socket]
    urls = [each if each == socket else f"http://{each}" for each in addresses]
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_traceidratio")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.05")
    flags = f"""--backend=dns+http://localhost:{backend.port} --slots=auto --max-slots={SLOTS}
        --lease={LEASE} --redis-wait=1 --affinity=query:pages --route=/work/a/*
        --store=redis+sentinel://127.0.0.1:{sentinel.port}/main --policy=auto --deadline=2s
        --reserve=1 --tenant=header:Authorization --priority=/work/low/*=low --bypass=/health
        --health-path=/probe --respond-async --webhook-allow={receiver.url} --max-attempts=50
        --webhook-secret={SECRET} --retry-backoff=50ms --mode=compare --x2=2ms --hints
        --backend={large.url}#slots={LARGE_SLOTS}&size=large --api-listen=127.0.0.1:0""".split()
    started = []

    async def start(n):
        own = f"--listen={addresses[n]}", f"--request-log={tmp_path}/log-{n}"
        started.append(child := children(*NUDGE, "serve", *flags, *own))
        ready = await asyncio.to_thread(child.expect, r"API (http://\S+),")
        replica = Client(urls[0], ready[1])
        replica.process = child.process
        cleanup.push_async_callback(replica.close)
        return replica

    replicas = [await start(n) for n in range(REPLICAS)]
    origins = [Origin(url) for url in urls]
    numbers, sent, answered, acknowledged = iter(range(TOTAL)), 0, 0, {}
    to_be_logged, timed, operated = set(), [], Counter()

    async def client():
        nonlocal sent, answered
        for number in numbers:
            sent, roll = number, rng.random()
            kind = "broken" if 0.095 < roll < 0.1 else rng.choice(["low", "a", "b"])
            target = f"/work/{kind}/{sent}?pages={rng.randrange(5)}" if roll < 0.99 else "/health"
            fields = f"Authorization: {int(rng.paretovariate(0.3))}\r\nX-Request-Id: {sent}\r\n"
            if roll < 0.1:
                fields += f"Prefer: respond-async\r\nX-Nudge-Webhook: {receiver.url}/hook\r\n"
                fields += "X-Nudge-Delay: 1s\r\n" * (roll < 0.01)
            request = Outgoing(b"GET", target.encode(), None, fields.encode(), Body())
            client_timeout = 0.003 if 0.1 < roll < 0.11 else 30
            origin = rng.choice(origins)
            status, body, _ = await fetch(origin, request, client_timeout)
            if status == 202:
                acknowledged[json.loads(body)["id"]] = target
            elif status == 200:
                answered += 1
                assert body == target.encode()
                if origin is origins[1] and client_timeout > 1:
                    to_be_logged.add(str(number))
            elif client_timeout > 1:
                await asyncio.sleep(0.1)

    async def operate(turn):
        """Use the API port as an operator would. It may refuse while Redis is away."""
        api, job = replicas[1].api, {"method": "GET", "webhook": f"{receiver.url}/hook"}
        operated["listed"] += len((await api.get("/v1/requests")).json()["running"])
        operated["retried"] += (await api.post("/v1/jobs/retry")).json().get("count", 0)
        if sent == TOTAL - 1:
            return
        job |= {"path": f"/work/stuck/{turn}?pages=1", "timeout": JOB_TIMEOUT}
        if (reply := await api.post("/v1/jobs", json=job)).status_code == 202:
            acknowledged[reply.json()["id"]] = job["path"]
            timed.append(reply.json()["id"])
        if (reply := await api.post("/v1/jobs", json={"path": "/", "delay": "1h"})).is_success:
            await api.delete(reply.headers["Location"])
        operated["deleted"] += (await api.delete("/v1/jobs?state=cancelled")).json().get("count", 0)

    def all_succeeded():
        return all("succeeded" in receiver.told[job] for job in list(acknowledged))

    async def operator():
        for turn in itertools.count():
            await operate(turn)
            await asyncio.sleep(2)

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
        assert not backend.at_work | large.at_work
        await replicas[2].api.post("/v1/resume")

    async def restart_backend():
        backend.stop()
        await asyncio.sleep(1)
        await backend.start()

    async def hang():
        """Fill every slot that may be filled, however slowly this machine sends requests."""
        backend.hangs_until = large.hangs_until = time.monotonic() + 1.5
        await asyncio.sleep(1.6)

    async def rotate_log():
        (tmp_path / "log-1").rename(tmp_path / f"log-1.{sent}")
        replicas[1].process.send_signal(signal.SIGUSR1)
        replicas[1].process.send_signal(signal.SIGHUP)
        await eventually((tmp_path / "log-1").exists)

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
            await hang()
            peaks.append((backend.peak, large.peak))
            memory.append((await replicas[1].metrics())["process_resident_memory_bytes"] / 2**20)
            backend.peak = large.peak = 0
            await rotate_log()
            await fault()

    peaks, memory = [], []
    async with asyncio.TaskGroup() as tasks:
        operating = tasks.create_task(operator())
        await asyncio.gather(faults(), *(client() for _ in range(64)))
        memory.append((await replicas[1].metrics())["process_resident_memory_bytes"] / 2**20)
        peaks.append((backend.peak, large.peak))
        print(f"\n{answered:,} answered, {len(acknowledged):,} jobs; peaks {peaks}")
        print("MiB:", [round(each) for each in memory])
        await eventually(all_succeeded, timeout=120)
        operating.cancel()
    failed = {job for job in acknowledged if receiver.told[job] != {"succeeded"}}
    assert failed and all("/broken/" in acknowledged[job] for job in failed)
    for job in rng.sample(sorted(acknowledged), min(len(acknowledged), 2000)):
        assert (await replicas[0].api.get(f"/v1/jobs/{job}/result")).text == acknowledged[job]
    # The others' first attempts met a fault.
    errors = Counter([(await replicas[0].job(job))["history"][0]["error"] for job in timed])
    assert (
        sum(n for error, n in errors.items() if "did not finish in time" in str(error))
        > len(timed) / 2
    )
    assert operated["listed"] and operated["retried"] and operated["deleted"]
    measured = (await replicas[0].status())["measured"]
    for origin in origins:
        origin.close()
    replicas[1].process.terminate()
    assert await asyncio.to_thread(replicas[1].process.wait, 60) == 0
    answers, kinds = read_logs(tmp_path.glob("log-1*"))
    print(f"{dict(operated)}; logged {dict(kinds)}; measured {measured}")
    assert {answers[number] for number in to_be_logged} == {1}
    assert kinds.keys() >= {"queued", "job", "bypassed", "observe", "enforce", large.url}
    assert not [child.output for child in started if "Traceback" in child.output]
    # While Redis is away, each replica may add its share to what was granted before.
    failover = peaks.pop(6)
    assert [max(each) for each in zip(*peaks, strict=True)] == [SLOTS, LARGE_SLOTS]
    assert failover[0] <= 2 * SLOTS and failover[1] <= 2 * LARGE_SLOTS
    assert memory[-1] < 1.05 * memory[len(memory) // 2]
