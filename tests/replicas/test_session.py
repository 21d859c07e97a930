"""`Session` and `RedisAllocator` on a fake clock. Each test plays the part of Redis."""

import asyncio
import contextlib
import json
from collections import deque
from types import SimpleNamespace

import pytest

from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks
from nudge_scheduler.policy.ranks import Parameters, Policy
from nudge_scheduler.replicas import session as session_module
from nudge_scheduler.replicas.policy_codec import encode_policy
from nudge_scheduler.replicas.session import Session, State
from tests.support.dispatch import Harness

REPLY = {"state": "ok", "grants": [], "depth": 0, "clients": 0, "busy": {}}
HEARTBEAT_REPLY = {
    "replicas": 2,
    "leads": False,
    "limits": {},
    "elsewhere": 0,
    "machines": {},
    "policy": None,
    "paused": False,
    "turned_away": False,
    "orphans": False,
}


class FakeRedis:
    """Stands in for `RedisClient` and its connection. Calls wait until the test replies."""

    listening, clustered, too_full_to_listen, grant_channel = True, False, False, "grants"

    def __init__(self):
        self.me, self.calls, self.up = "first name", deque(), asyncio.Event()
        self.up.set()

    def renew_identity(self):
        self.me = "second name"

    async def listen(self, *callbacks):
        pass

    async def follow_master(self):
        pass

    @contextlib.asynccontextmanager
    async def raw_connection(self):
        await self.up.wait()
        self.fault = asyncio.get_running_loop().create_future()
        yield self

    def command(self, connection, script, argument):
        return json.loads(argument)

    def send(self, document, on_reply, script):
        self.calls.append((script, document, on_reply))


async def run_ready_tasks():
    for _ in range(3):
        loop = asyncio.get_running_loop()
        loop.call_soon((iteration := loop.create_future()).set_result, None)
        await iteration


class Replica(Harness):
    """One of two replicas, which share a backend with two slots."""

    def __init__(self, serve_in_outage):
        def allocator(dispatcher):
            self.session = Session(dispatcher, serve_in_outage, lease=10)
            return self.session.allocator

        super().__init__(slots=2, allocator=allocator, queue_timeout=30)
        self.allocator, self.redis = self.session.allocator, FakeRedis()
        self.store = SimpleNamespace(keep_for=60, reachable=True, unsure=False, known_secret=b"")

    def reply(self, **fields):
        """Reply to the oldest call, and return what that call sent."""
        self.clock.advance()
        script, document, on_reply = self.redis.calls.popleft()
        usual = REPLY | HEARTBEAT_REPLY if script == "heartbeat" else REPLY
        on_reply(json.dumps(usual | fields).encode())
        return document

    def reply_to_all(self):
        self.clock.advance()
        documents = []
        while self.redis.calls:
            documents.append(self.reply())
            self.clock.advance()
        return documents

    def grant_for(self, request_id):
        return f"{request_id} 0 {self.backends[0].name}"

    def join(self, name, granted=False, **options):
        """Submit a request, and have Redis queue it with its name as its rank."""
        ticket = self.submit(name, **options)
        self.clock.advance()
        [arrival] = self.redis.calls[0][1]["join"]
        ticket.id = arrival["id"]
        self.reply(ranks={ticket.id: name}, grants=[self.grant_for(ticket.id)] * granted)
        return ticket

    async def disconnect(self):
        self.redis.up.clear()
        self.redis.calls.clear()
        self.redis.fault.set_result(StoreUnavailable("Redis: the connection was closed"))
        await run_ready_tasks()

    async def reconnect(self):
        self.redis.up.set()
        await run_ready_tasks()

    def tick_after(self, seconds):
        self.clock.advance(seconds)
        self.session.tick()


@pytest.fixture
async def replica(request, monkeypatch):
    """A replica that Redis has admitted. Only the test calls `tick`."""
    replica, tasks = Replica(serve_in_outage=getattr(request, "param", True)), Tasks()

    async def until(condition, timeout):
        await run_ready_tasks()
        replica.first_calls = replica.reply_to_all() or getattr(replica, "first_calls", [])
        return condition()

    monkeypatch.setattr(tasks, "every", lambda interval, chore: None)
    monkeypatch.setattr(session_module, "Tasks", lambda: tasks)
    monkeypatch.setattr(session_module, "until", until)
    await replica.session.start(replica.redis, replica.store, None)
    yield replica
    await tasks.cancel()


async def test_a_replica_begins_with_a_resync_and_then_a_heartbeat(replica):
    resync, heartbeat = replica.first_calls
    assert resync["settings"]["limits"] == {replica.backends[0].name: 2}
    assert (resync["settings"]["returning"], heartbeat["lease"]) == (False, 10e6)
    assert (replica.session.state, replica.allocator.replica.replicas) == (State.IN_SYNC, 2)


async def test_a_request_starts_only_on_a_grant_and_only_once(replica):
    ticket = replica.join("a")
    assert replica.started == []
    for _ in range(2):
        replica.allocator.granted(replica.grant_for(ticket.id))
    assert (replica.started, replica.pool.busy) == (["a"], 1)


async def test_arrivals_share_a_call_and_a_departure_does_not_wait_for_its_reply(replica):
    running = replica.join("a", granted=True)
    replica.submit("b"), replica.submit("c")
    replica.clock.advance()
    replica.finish(running)
    (_, arrivals, _), (_, departures, _) = replica.redis.calls
    assert (len(arrivals["join"]), replica.allocator.depth) == (2, 2)
    assert [(each["id"], each["outcome"]) for each in departures["leave"]] == [(running.id, "ok 0")]
    assert departures["sequence"] == arrivals["sequence"] + 1


@pytest.mark.parametrize(
    ("status", "job", "early"), [(404, False, 1), (503, False, 0), (200, True, 0)]
)
async def test_redis_hears_once_of_a_free_slot_and_before_a_client_is_answered(
    replica, status, job, early
):
    ticket = replica.join("a", granted=True, job=job)
    replica.dispatcher.release(ticket, status)
    assert len(replica.redis.calls) == early
    ticket.record.status = status
    replica.finish(ticket)
    left = [each for call in replica.reply_to_all() for each in call["leave"]]
    assert [(each["id"], each["outcome"]) for each in left] == [(ticket.id, f"ok {status}")]


async def test_a_grant_for_a_request_that_has_ended_is_ignored(replica):
    ticket = replica.join("a")
    replica.dispatcher.end(ticket, Outcome.CANCELLED)
    replica.allocator.granted(replica.grant_for(ticket.id))
    assert replica.started == []


@pytest.mark.parametrize("granted", [False, True])
async def test_redis_decides_between_a_timeout_and_a_grant(replica, granted):
    ticket = replica.join("a")
    replica.clock.advance(30)
    assert ticket.outcomes == []
    assert "lease" in replica.reply()  # A heartbeat is due by now, and goes first.
    verdict = {"grants": [replica.grant_for(ticket.id)]} if granted else {"expired": [ticket.id]}
    assert replica.reply(**verdict)["expire"] == [{"id": ticket.id, "outcome": "queue_timeout 0"}]
    expected = (["a"], []) if granted else ([], [Outcome.QUEUE_TIMEOUT])
    assert (replica.started, ticket.outcomes) == expected


async def test_a_timeout_does_not_wait_for_a_reply_that_will_never_come(replica):
    ticket = replica.join("a")
    replica.clock.advance(30)
    await replica.disconnect()
    assert ticket.outcomes == [Outcome.QUEUE_TIMEOUT]


async def test_after_a_fault_everything_is_sent_again_with_running_requests_first(replica):
    waiting, running = replica.join("waiting"), replica.join("running", granted=True)
    await replica.disconnect()
    assert (replica.session.state, replica.session.faults) == (State.STALE, 1)
    assert replica.store.unsure
    await replica.reconnect()
    assert replica.session.state is State.RESYNCING
    resync = replica.reply()
    assert (replica.session.state, resync["settings"]["returning"]) == (State.IN_SYNC, True)
    assert [(each["id"], each["rank"], each.get("backend")) for each in resync["join"]] == [
        (running.id, "running", replica.backends[0].name),
        (waiting.id, "waiting", None),
    ]


async def test_a_resync_removes_requests_whose_departure_was_lost(replica):
    ended, kept = replica.join("ended", granted=True), replica.join("kept")
    replica.finish(ended)
    await replica.disconnect()
    await replica.reconnect()
    assert replica.reply(cursor="0", found=[ended.id, kept.id])["scan"] == "0"
    assert [each["id"] for each in replica.reply()["leave"]] == [ended.id]


async def test_a_change_during_a_resync_needs_another(replica):
    replica.dispatcher.pool_changed()
    replica.clock.advance()
    replica.dispatcher.pool_changed()
    assert ["settings" in call for call in replica.reply_to_all()] == [True, True]
    assert replica.session.state is State.IN_SYNC


async def test_a_pool_that_keeps_changing_does_not_hold_up_the_heartbeat(replica):
    replica.clock.advance(1)
    for expected in ("settings", "lease", "settings"):
        replica.dispatcher.pool_changed()
        replica.clock.advance()
        replica.dispatcher.pool_changed()
        assert expected in replica.reply()


async def test_silence_without_a_fault_is_no_outage(replica):
    replica.tick_after(5)
    assert replica.allocator.replica.connected


async def test_in_an_outage_requests_use_this_replicas_part_of_the_slots_and_jobs_wait(replica):
    job = replica.join("job", job=True)
    first, _ = replica.join("first"), replica.join("second")
    await replica.disconnect()
    replica.tick_after(0.9)
    assert (replica.started, replica.store.reachable) == ([], True)
    replica.tick_after(0.2)
    assert (replica.started, replica.store.reachable) == (["first"], False)
    assert replica.dispatcher.admit() is None
    assert replica.dispatcher.admit(job=True) is Outcome.UNAVAILABLE
    replica.finish(first)
    assert replica.finish_all() == ["first", "second"]

    await replica.reconnect()
    replica.reply_to_all()
    assert (replica.session.state, replica.store.reachable) == (State.IN_SYNC, True)
    replica.allocator.granted(replica.grant_for(job.id))
    assert replica.started == ["first", "second", "job"]


@pytest.mark.parametrize("replica", [False], indirect=True)
async def test_a_replica_that_may_not_serve_in_an_outage_starts_and_admits_nothing(replica):
    replica.join("a")
    await replica.disconnect()
    replica.tick_after(2)
    assert (replica.started, replica.dispatcher.admit()) == ([], Outcome.UNAVAILABLE)


async def test_a_lost_lease_ends_running_requests_and_asks_again_for_the_rest(replica):
    running, waiting = replica.join("running", granted=True), replica.join("waiting")
    replica.tick_after(0.25)
    replica.reply(state="lost")
    assert (running.outcomes, waiting.outcomes) == ([Outcome.UNAVAILABLE], [])
    resync = replica.reply()
    assert (resync["me"], resync["settings"]["returning"]) == ("second name", False)
    [arrival] = resync["join"]
    assert arrival["rank"] == "waiting"
    replica.allocator.granted(replica.grant_for(waiting.id))
    assert not waiting.backend  # That grant was made under the lost lease.
    replica.allocator.granted(replica.grant_for(arrival["id"]))
    assert waiting.backend


async def test_a_heartbeat_brings_the_shared_limit_the_pause_and_the_leaders_policy(replica):
    policy = encode_policy(Policy("nudge-k", Parameters(k=3, max_delay=7)))
    replica.tick_after(0.25)
    replica.reply(limits={replica.backends[0].name: 1}, paused=True, policy=policy)
    name, parameters = replica.dispatcher.policy.name, replica.dispatcher.policy.parameters
    assert (name, parameters.k, parameters.max_delay) == ("nudge-k", 3, 7)
    assert (replica.pool.slots, replica.pool.paused) == (1, True)
