"""However long the queue is, each script does a bounded amount of work.

Work is counted in Redis commands, which unlike time do not depend on the machine's load.
"""

import asyncio
import re

import pytest

from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from tests.support.client import eventually
from tests.support.redis import Network

pytestmark = pytest.mark.slow

WAITING = 3000
MOST_COMMANDS = 6000  # at some 5 microseconds each


class Idle(Ticket):
    """A request with no client, which holds its slot until it is ended."""

    def start(self):
        pass

    def conclude(self, outcome, detail):
        return outcome


def submit(nudge, cleanup, count):
    tickets = [Idle(RequestRecord(Features("", ""), Prediction(UNKNOWN))) for _ in range(count)]
    for ticket in tickets:
        nudge.scheduler.core.dispatcher.submit(ticket)
    cleanup.callback(cancel, nudge, tickets)
    return tickets


def cancel(nudge, tickets):
    for ticket in reversed(tickets):
        nudge.scheduler.core.dispatcher.end(ticket, Outcome.CANCELLED)


@pytest.fixture
async def longest_script(redis):
    """Gives the most commands that any one script has run, as MONITOR shows them."""
    reader, writer = await asyncio.open_connection("127.0.0.1", redis.port)
    writer.write(b"MONITOR\r\n")

    async def count():
        writer.write(b"QUIT\r\n")
        scripts = re.split(rb'(?i)\] "eval', await seen)
        return max(script.count(b" lua] ") for script in scripts)

    await reader.readline()
    seen = asyncio.create_task(reader.read())
    yield count
    seen.cancel()
    writer.close()


@pytest.fixture
async def crowded(serve, redis, cleanup, longest_script):
    """A replica behind a faulty network, and its tickets, of which the first has the only slot."""
    network = await cleanup.enter_async_context(Network(redis.port))
    nudge = await serve(store=network.url, queue_timeout="1h", lease="4s", redis_outage="refuse")
    tickets = submit(nudge, cleanup, WAITING + 1)
    await holds(redis, WAITING + 1)
    await eventually(lambda: tickets[0].backend)
    return nudge, network, tickets


async def holds(redis, count):
    await eventually(lambda: redis.ask("hlen", "{nudge}:tickets") == str(count))


async def test_a_dropped_connection_is_made_good_in_batches(crowded, redis, longest_script):
    nudge, network, tickets = crowded
    network.cut()
    cancel(nudge, tickets[:500])  # the first call to report these is lost
    network.up = True
    await holds(redis, len(tickets) - 500)
    await eventually(lambda: tickets[500].backend)
    cancel(nudge, tickets)
    await holds(redis, 0)
    assert 100 < await longest_script() < MOST_COMMANDS


async def test_a_redis_that_lost_its_data_is_refilled_in_batches(crowded, redis, longest_script):
    _, _, tickets = crowded
    redis.ask("flushall")
    await holds(redis, len(tickets))
    assert [ticket for ticket in tickets if ticket.backend] == tickets[:1]
    assert await longest_script() < MOST_COMMANDS


@pytest.mark.parametrize("may_scan", [True, False])  # SSCAN is not among the rights of every user
async def test_a_dead_replica_is_cleared_away_in_batches(
    crowded, serve, redis, longest_script, may_scan
):
    _, network, _ = crowded
    if not may_scan:
        redis.ask("acl", "setuser", "default", "-sscan")
    survivor = await serve(store=redis.url, slots=2, lease="4s")
    network.cut()
    assert (await survivor.proxy.get("/")).status_code == 200
    await holds(redis, 0)
    await eventually(lambda: redis.ask("hlen", "{nudge}:replicas") == "1")
    assert await longest_script() < MOST_COMMANDS


async def test_a_resumed_queue_fills_many_slots_in_batches(serve, redis, cleanup, longest_script):
    nudge = await serve(store=redis.url, slots=WAITING)
    await nudge.api.post("/v1/pause")
    tickets = submit(nudge, cleanup, WAITING)
    await holds(redis, WAITING)
    await nudge.api.post("/v1/resume")
    await eventually(lambda: all(ticket.backend for ticket in tickets))
    redis.ask("client", "kill", "type", "normal")
    cancel(nudge, tickets)
    await holds(redis, 0)
    assert await longest_script() < MOST_COMMANDS


async def test_a_replica_that_is_unsure_of_its_jobs_reads_them_in_batches(serve, redis):
    store = (await serve(store=redis.url)).scheduler.jobs.store
    fill = """for n = 1, ARGV[2] do redis.call('SADD', '{nudge}:jobs-of:' .. ARGV[1], n) end"""
    redis.ask("eval", fill, 0, store._redis.me, 2 * MOST_COMMANDS)
    redis.ask("config", "resetstat")
    store.unsure = True
    assert await store.adopt() == []
    calls = dict(re.findall(r"cmdstat_(\w+):calls=(\d+)", redis.ask("info", "commandstats")))
    assert int(calls["hget"]) >= 2 * MOST_COMMANDS
    assert int(calls["hget"]) / int(calls["evalsha"]) < 600
