"""Under Sentinel and Redis Cluster, no acknowledged job is lost, and each has one result."""

import asyncio
import itertools
import re
import signal

import pytest
from redis.crc import key_slot

from nudge_scheduler.children import free_port
from tests.replicas.helpers import (
    answered,
    documented_rights,
    submit_throughout,
)
from tests.support.client import eventually
from tests.support.programs import program, run

pytestmark = pytest.mark.slow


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
async def test_a_cluster_fails_over_from_the_only_node_in_the_url(serve, backend, cluster, planned):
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


async def test_a_cluster_waits_for_the_standby_of_the_queues_own_node(serve, cluster):
    nodes = await cluster(standbys=1)
    [master] = [node for node in nodes if node.ask("exists", "{nudge}:format") == "0"]
    following = f"master_port:{master.port}\nmaster_link_status:up"
    [standby] = await eventually(lambda: [n for n in nodes if following in n.ask("info")])
    nudge = await serve(store=f"redis+cluster://127.0.0.1:{nodes[0].port}")
    await answered(lambda: nudge.api.post("/v1/jobs", json={"path": "/"}), 202)
    standby.child.process.send_signal(signal.SIGSTOP)
    refused = await nudge.api.post("/v1/jobs", json={"path": "/"})
    standby.kill()
    assert (refused.status_code, "0 of 1" in refused.text) == (503, True)
