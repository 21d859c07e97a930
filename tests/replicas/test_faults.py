"""Whatever fails, no acknowledged job is lost, and each has one result."""

import asyncio
import itertools
import random
import re
import signal
import time

import pytest
import trustme
from redis.crc import key_slot

from nudge_scheduler.children import free_port
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, new_id
from tests.replicas.test_access import documented_rights
from tests.replicas.test_shared_queue import agreed
from tests.support.client import eventually
from tests.support.programs import program, run
from tests.support.redis import Network

pytestmark = pytest.mark.slow

DURABLE = "--appendonly", "yes", "--appendfsync", "always"


def connected(expected):
    return lambda status: status["sharing"]["connected"] == expected


@pytest.fixture
def pair(serve_process, backend):
    async def start(store, *flags):
        flags = "--backend", backend.url, "--store", store, *flags
        replicas = await asyncio.gather(*(serve_process(*flags) for _ in range(2)))
        await agreed(replicas)
        return replicas

    return start


async def submit_throughout(replicas, backend, fault):
    """Jobs go in before, during and after the fault, as a client that retries would send them."""
    loop, acknowledged = asyncio.get_running_loop(), []

    def respond(call):  # each run of a job has a result of its own
        body = f"{call.target} {len(backend.calls)}".encode()
        loop.call_later(0.01, lambda: call.writer.is_closing() or call.respond(body=body))

    async def submit(count):
        for n in range(len(acknowledged), len(acknowledged) + count):

            def post(n=n):
                return replicas[n % 2].api.post(
                    "/v1/jobs", json={"path": f"/{n}"}, headers={"Idempotency-Key": str(n)}
                )

            acknowledged.append((await answered(post, 202)).json()["id"])

    backend.handler = respond
    await submit(40)
    await asyncio.gather(fault(), submit(40))
    await submit(20)
    for n, job in enumerate(acknowledged):
        path = f"/v1/jobs/{job}/result?wait=30"
        [result] = {
            (await answered(lambda r=r, path=path: r.api.get(path), 200)).text for r in replicas
        }
        assert result.startswith(f"/{n} ")
    assert (
        len((await answered(lambda: replicas[0].api.get("/v1/jobs?limit=999"), 200)).json()["jobs"])
        == 100
    )
    await agreed(replicas, lambda status: status["slots"]["busy"] == status["queue"]["depth"] == 0)


async def answered(ask, status):
    async def once():
        response = await ask()
        assert response.status_code in (status, 503), response.text
        return response.status_code == status and response

    return await eventually(once, timeout=60)


async def test_a_killed_replicas_slots_and_jobs_are_reclaimed_in_their_positions(
    pair, backend, redis
):
    doomed, survivor = await pair(redis.url, "--lease=3s")
    running = await doomed.submit("/hold")
    await backend.held()
    await doomed.enqueue("/never")
    waiting = await doomed.submit("/first")
    await doomed.depth_becomes(2)
    await survivor.submit("/hold/next")
    last = await survivor.submit("/last")
    doomed.process.kill()
    holder = await backend.held()
    await survivor.depth_becomes(3)
    holder.respond()
    again = await backend.held()
    again.respond(body=again.headers["x-nudge-attempt"].encode())
    for job in (waiting, last):
        assert (await survivor.ended(job))["state"] == "succeeded"
    assert (await survivor.api.get(f"/v1/jobs/{running}/result?wait=30")).text == "2"
    assert backend.targets[1:] == ["/hold/next", "/hold", "/first", "/last"]


async def test_a_replica_paused_past_its_lease_disconnects_and_its_result_is_rejected(
    pair, backend, redis
):
    paused, other = await pair(redis.url, "--lease=2s", "--slots=2")
    job = await paused.submit("/hold")
    late = await backend.held()
    client = await paused.get("/hold")
    request = await backend.held()
    paused.process.send_signal(signal.SIGSTOP)
    try:
        again = await backend.held()
        late.respond(body=b"late")
    finally:
        paused.process.send_signal(signal.SIGCONT)
    assert await client.status() == 503
    await request.disconnected.wait()
    await agreed([paused, other])
    assert (await paused.job(job))["state"] == "running"
    again.respond(body=b"in time")
    assert (await paused.api.get(f"/v1/jobs/{job}/result?wait=30")).text == "in time"
    assert (await paused.proxy.get("/")).status_code == 200


async def test_two_calls_that_hear_of_one_lost_lease_lose_it_once(
    serve, backend, redis, cleanup, caplog
):
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url, slots=2)
    await nudge.get("/hold"), await nudge.get("/hold")
    calls = await backend.held(), await backend.held()
    [me] = redis.ask("hkeys", "{nudge}:turns").split()
    network.delay = 0.2
    redis.ask("set", f"{{nudge}}:lost:{me}", 1)
    redis.ask("hdel", "{nudge}:turns", me)
    for call in calls:
        call.respond()
    await eventually(lambda: redis.ask("hlen", "{nudge}:turns") == "1")
    assert caplog.text.count("lost its lease") == 1


async def test_a_job_longer_than_a_lease_runs_once(pair, backend, redis):
    first, second = await pair(redis.url, "--lease=1500ms")
    job = await first.submit("/hold")
    call = await backend.held()
    assert (await second.job(job, wait=4))["state"] == "running"
    call.respond()
    assert ((await second.ended(job))["attempts"], len(backend.calls)) == (1, 1)


async def test_redis_restarts(pair, backend, redis_servers):
    redis = redis_servers(*DURABLE)
    replicas = await pair(redis.url, "--slots=2")

    async def restart():
        redis.kill()
        await replicas[0].status_becomes(connected(False))
        await asyncio.to_thread(redis.start)

    await submit_throughout(replicas, backend, restart)
    assert len(backend.calls) == 100


async def test_replies_are_dropped(pair, backend, redis, cleanup):
    network = await cleanup.enter_async_context(Network(redis.port))
    replicas, rng = await pair(network.url, "--slots=2"), random.Random(1)

    async def start_dropping():
        network.drop = lambda reply: rng.random() < 0.05

    await submit_throughout(replicas, backend, start_dropping)
    assert network.dropped > 20
    assert (len(backend.calls), backend.peak) == (100, 2)


async def test_a_redis_slower_than_the_heartbeat_still_grants(serve, redis, cleanup):
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url, redis_outage="refuse")
    network.delay = 0.3
    for _ in range(2):
        assert (await nudge.proxy.get("/")).status_code == 200


async def test_start_up_survives_losing_its_first_heartbeat(serve, redis, cleanup):
    network = await cleanup.enter_async_context(Network(redis.port))
    network.drop = lambda reply: b'"leads"' in reply and not network.dropped
    nudge = await serve(store=network.url)
    assert ((await nudge.proxy.get("/")).status_code, network.dropped) == (200, 1)


@pytest.fixture
async def watched(redis_servers):
    """A master, its standby, a Sentinel, and a URL that first names a Sentinel that is down."""
    master = redis_servers("--repl-diskless-sync-delay", "0")
    standby = redis_servers("--replicaof", "127.0.0.1", master.port)
    await eventually(lambda: "master_link_status:up" in standby.ask("info"))
    watch = f"sentinel monitor main 127.0.0.1 {master.port} 1\n"
    watch += "sentinel down-after-milliseconds main 1500\n"
    sentinel = redis_servers("--sentinel", config=watch)
    sentinel.child.expect(r"\+slave")
    url = f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}/main"
    return master, standby, sentinel, url


async def test_a_planned_failover_is_followed_while_the_old_master_lives(serve, watched):
    master, standby, sentinel, url = watched
    nudge = await serve(store=url)
    master.ask("acl", "setuser", "default", "-slaveof", "-replicaof")  # so it never steps down
    await eventually(lambda: sentinel.ask("sentinel", "failover", "main") == "OK")
    await asyncio.to_thread(sentinel.child.expect, r"\+switch-master")
    await eventually(lambda: master.ask("pubsub", "channels", "{nudge}:*") == "")
    job = (await answered(lambda: nudge.api.post("/v1/jobs", json={"path": "/"}), 202)).json()["id"]
    await eventually(lambda: standby.ask("hget", f"{{nudge}}:job:{job}", "state") == "succeeded")
    assert master.ask("exists", f"{{nudge}}:job:{job}") == "0"


async def test_sentinel_fails_over(pair, backend, redis_servers, watched):
    master, standby, _, url = watched
    replicas = await pair(url, "--slots=2", "--redis-wait=1")

    async def fail_over():
        master.kill()
        await eventually(lambda: "role:master" in standby.ask("info"))
        standby.ask("config", "set", "repl-diskless-sync-delay", "0")
        await asyncio.to_thread(redis_servers, "--replicaof", "127.0.0.1", standby.port)

    await submit_throughout(replicas, backend, fail_over)


@pytest.fixture
async def cluster(redis_servers):
    """Starts three masters, each with so many standbys."""

    async def start(standbys):
        flags = "--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"
        nodes = [
            redis_servers(*flags, "--cluster-port", free_port()) for _ in range(3 + 3 * standbys)
        ]
        create = "--cluster", "create", *(f"127.0.0.1:{node.port}" for node in nodes)
        made = run(program("redis-cli"), *create, "--cluster-replicas", standbys, "--cluster-yes")
        assert made.returncode == 0, made.stdout

        def settled(node):
            knows_roles = node.ask("cluster", "nodes").count("slave") == 3 * standbys
            return knows_roles and "cluster_state:ok" in node.ask("cluster", "info")

        await eventually(lambda: all(map(settled, nodes)))
        return nodes

    return start


@pytest.mark.parametrize("planned", [False, True])
async def test_a_cluster_fails_over_from_the_one_node_we_were_given(
    serve, backend, cluster, planned
):
    nodes = await cluster(standbys=1)
    [master] = [node for node in nodes if node.ask("exists", "{nudge}:format") == "0"]
    following = f"master_port:{master.port}\nmaster_link_status:up"
    [standby] = await eventually(lambda: [n for n in nodes if following in n.ask("info")])
    nudge = await serve(store=f"redis+cluster://127.0.0.1:{master.port}", lease="60s")
    jobs = [await nudge.submit("/hold"), await nudge.submit("/waiting")]
    call = await backend.held()
    await eventually(lambda: all(job in standby.ask("keys", "*") for job in jobs))

    if not planned:
        master.kill()
    # FORCE, or the cluster would take 15 s to agree that the master is dead.
    assert standby.ask("cluster", "failover", *([] if planned else ["force"])) == "OK"
    await eventually(lambda: "role:master" in standby.ask("info"))
    call.respond()
    await answered(lambda: nudge.api.get(f"/v1/jobs/{jobs[1]}/result?wait=30"), 200)
    await answered(lambda: nudge.proxy.get("/after"), 200)
    await eventually(
        lambda: standby.ask("hget", f"{{nudge}}:job:{jobs[0]}", "state") == "succeeded"
    )
    assert backend.targets == ["/hold", "/waiting", "/after"]


async def test_a_three_node_cluster(pair, backend, cluster):
    nodes = await cluster(standbys=0)
    replicas = await pair(f"redis+cluster://127.0.0.1:{nodes[0].port}")

    async def proxy_too():
        answers = await asyncio.gather(*(replicas[n % 2].proxy.get("/proxied") for n in range(20)))
        assert {answer.status_code for answer in answers} == {200}

    await submit_throughout(replicas, backend, proxy_too)
    assert (len(backend.calls), backend.peak) == (120, 1)
    assert all("trying again" not in nudge.child.output for nudge in replicas)


async def test_a_cluster_is_resharded_under_traffic(pair, backend, cluster):
    nodes = await cluster(standbys=0)
    [source] = [node for node in nodes if node.ask("exists", "{nudge}:format") == "0"]
    target = next(node for node in nodes if node is not source)
    first = int(re.search(r"myself.* (\d+)-\d+", source.ask("cluster", "nodes"))[1])
    # Resharding takes a node's lowest slots, so the queue is given one of those.
    prefix = next(f"n{n}" for n in itertools.count() if key_slot(b"n%d" % n) == first)
    for node in nodes:
        node.ask("acl", "setuser", "app", *documented_rights("nudge"), "allkeys", "allchannels")
    url = f"redis+cluster://app:word@127.0.0.1:{nodes[0].port}"
    replicas = await pair(url, f"--redis-prefix={prefix}")

    async def reshard():
        ends = [node.ask("cluster", "myid") for node in (source, target)]
        command = (
            f"--cluster reshard 127.0.0.1:{source.port} --cluster-from {ends[0]} "
            f"--cluster-to {ends[1]} --cluster-slots 1 --cluster-pipeline 1 --cluster-yes"
        )
        done = await asyncio.to_thread(run, program("redis-cli"), *command.split())
        assert done.returncode == 0, done.stdout[-500:] + done.stderr

    await submit_throughout(replicas, backend, reshard)
    assert (source.ask("dbsize"), len(backend.calls), backend.peak) == ("0", 100, 1)


@pytest.mark.parametrize("outage", ["share", "refuse"])
async def test_while_cut_off_from_redis(serve, backend, redis, cleanup, outage):
    network = await cleanup.enter_async_context(Network(redis.port))
    a, b = [
        await serve(store=network.url, slots=4, redis_outage=outage, lease="2s") for _ in range(2)
    ]
    await agreed([a, b])
    job = await a.submit("/hold")
    call = await backend.held()
    await a.job_becomes(job, "running")
    network.cut()
    await a.status_becomes(connected(False))
    call.respond(body=b"held")
    assert (await a.api.post("/v1/jobs", json={"path": "/"})).status_code == 503
    if outage == "refuse":
        assert (await a.proxy.get("/")).status_code == 503
    else:
        await a.get("/hold"), await a.get("/hold")
        await backend.held(), await backend.held()
        third = await a.enqueue("/third")  # past its share of two
    await asyncio.sleep(2)  # longer than a lease, which nobody loses when all were cut off
    network.up = True
    assert (await answered(lambda: b.api.get(f"/v1/jobs/{job}/result?wait=30"), 200)).text == "held"
    assert outage == "refuse" or await third.status() == 200
    await b.status_becomes(lambda status: status["slots"]["busy"] == (outage == "share") * 2)


async def test_a_password_and_tls(serve, redis_servers, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "redis.pem"
    )
    redis_servers(
        config=f"requirepass s3c/ret\ntls-port {port}\ntls-cert-file {pem}\n"
        f"tls-key-file {pem}\ntls-auth-clients no\n"
    )
    nudge = await serve(store=f"rediss://:s3c%2Fret@127.0.0.1:{port}/2?ssl_ca_certs={ca}")
    assert (await nudge.ended(await nudge.submit("/")))["state"] == "succeeded"
    for url, cause in [
        (f"rediss://:s3c-wrong@127.0.0.1:{port}?ssl_ca_certs={ca}", "password"),
        (f"rediss://:s3c%2Fret@127.0.0.1:{port}", "certificate"),
        (f"redis://:s3c/ret@127.0.0.1:{port}", "must be"),
        (f"redis://:s3c@127.0.0.1:{free_port()}", "connecting"),
    ]:
        with pytest.raises(InputError, match=cause) as refusal:
            await serve(store=url)
        assert "s3c" not in str(refusal.value)


async def test_start_up_warns_of_losses_and_rejects_a_newer_format(serve, redis_servers, caplog):
    await serve(store=redis_servers(*DURABLE).url)
    assert "Redis" not in caplog.text
    risky = redis_servers("--maxmemory-policy", "allkeys-lru")
    await (await serve(store=risky.url)).stop()
    assert "allkeys-lru" in caplog.text
    assert "appendonly" in caplog.text
    risky.ask("set", "{nudge}:format", "3")
    with pytest.raises(InputError, match="format 3"):
        await serve(store=risky.url)


async def test_no_202_until_a_redis_replica_has_the_job(serve, redis):
    nudge = await serve(store=redis.url, redis_wait=1)
    response = await nudge.api.post("/v1/jobs", json={"path": "/"})
    assert (response.status_code, "0 of 1" in response.json()["detail"]) == (503, True)


async def test_when_redis_forgets_everything_the_limit_and_the_order_hold(serve, backend, redis):
    a, b = [await serve(store=redis.url, policy="fcfs") for _ in range(2)]
    for _ in range(20):
        await a.proxy.get("/earlier")
    await a.get("/hold")
    holder = await backend.held()
    await b.enqueue("/old")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "1")
    redis.ask("flushall")
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == "2")
    new = await a.get("/new")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "2")
    holder.respond()
    assert await new.status() == 200
    assert (backend.targets[21:], backend.peak) == (["/old", "/new"], 1)


async def test_a_request_stays_late_when_redis_forgets_it(serve, backend, redis):
    nudge = await serve(
        store=redis.url, policy="boost", gamma=1, max_boost="1ms", demote_after="60s"
    )
    await nudge.get("/hold")
    holder = await backend.held()
    late = await nudge.enqueue("/late", size=57)
    await asyncio.sleep(3)
    await nudge.enqueue("/in-time", size=1)
    redis.ask("flushall")
    await eventually(lambda: redis.ask("zcard", "{nudge}:line") == "2")
    holder.respond()
    assert await late.status() == 200
    assert backend.targets[1:] == ["/in-time", "/late"]


async def test_redis_forgets_its_scripts_or_stands_still(serve, backend, redis):
    nudge = await serve(store=redis.url, redis_outage="refuse")
    redis.ask("script", "flush")
    assert (await nudge.proxy.get("/")).status_code == 200
    redis.child.process.send_signal(signal.SIGSTOP)
    try:
        waiting = await nudge.enqueue("/waiting")
        await nudge.status_becomes(connected(False))
    finally:
        redis.child.process.send_signal(signal.SIGCONT)
    assert await waiting.status() == 200


async def test_an_ejected_backend_is_granted_no_more(serve, backends, redis):
    bad, good = await backends(), await backends()
    bad.handler = lambda call: call.respond(503)
    nudge = await serve(store=redis.url, backend=[bad.url, good.url], health_interval="1h")
    for _ in range(20):
        await nudge.proxy.get("/")
    assert (len(bad.calls), len(good.calls)) == (5, 15)


async def test_slots_left_by_an_expired_queue_are_freed(serve, backend, redis):
    redis.ask("hset", "{nudge}:busy", backend.url, 1)
    assert (await (await serve(store=redis.url)).proxy.get("/")).status_code == 200


async def test_a_job_that_was_given_to_us_as_its_save_was_rejected_still_runs(serve, redis):
    nudge = await serve(store=redis.url)
    store, job = nudge.scheduler.jobs.store, Job(new_id(), "GET", "/", time.time(), 3)
    await store.add(job, JobRequest(b"/", b"", Body()))  # ours, with nothing to run it
    assert await store.save(Job(new_id(), "GET", "/", time.time(), 3)) is None
    assert (await nudge.ended(job.id))["state"] == "succeeded"
