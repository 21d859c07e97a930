"""Keeps one replica and Redis in agreement.

The replica sends a delta of what has changed, and a heartbeat that renews its lease. Changes that
pile up during one call share the next. After any fault the replica resyncs, by sending everything
that it has, so lost replies, restarts and failovers all have the same remedy.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

from pydantic_core import from_json, to_json

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.policy.ranks import slots_for_large
from nudge_scheduler.replicas.allocator import Document, RedisAllocator
from nudge_scheduler.replicas.client import FORMAT, TIMEOUT, RedisClient
from nudge_scheduler.replicas.policy_codec import decode_policy, encode_limits, encode_policy
from nudge_scheduler.replicas.raw_connection import RawConnection
from nudge_scheduler.replicas.store import RedisStore

log = logging.getLogger(__name__)

_HEARTBEAT_INTERVAL = 0.25
_OUTAGE_AFTER = 1.0  # Requests wait out a briefer fault, instead of using a part of the slots.
_RECONNECT_AFTER = 0.05
_POLL_INTERVAL = 0.02  # between heartbeats, while they are the only way to hear of grants


class State(Enum):
    """Whether Redis has a true picture of this replica.

    From any state, a fault or a change in the pool leads to STALE. Sending a resync leads from
    STALE to RESYNCING, and its reply leads from RESYNCING to IN_SYNC.
    """

    STALE = auto()
    RESYNCING = auto()
    IN_SYNC = auto()


class Session:
    """Makes the calls to Redis on behalf of its `allocator`, from `start` until `close`."""

    def __init__(self, dispatcher: Dispatcher, serve_in_outage: bool, lease: float) -> None:
        self.allocator = RedisAllocator(dispatcher, serve_in_outage, self._send, self._mark_stale)
        self.state = State.STALE
        self.faults = 0
        self.service: list[str] = []  # the names that mark the prefix as this service's
        self._dispatcher, self._clock, self._lease = dispatcher, dispatcher.clock, lease
        self._interval = min(_HEARTBEAT_INTERVAL, lease / 8)
        self._connection: RawConnection | None = None
        self._faults_checked = self._turned_away_sent = 0
        self._sequence = 0  # numbers the calls, so that Redis can ignore a repeated or late one
        self._enrolled_as = ""  # the name under which Redis last accepted a resync

    async def start(self, redis: RedisClient, store: RedisStore, jobs: JobService | None) -> None:
        """Return once Redis has admitted this replica. A `Gate` may restart it after `close`."""
        self._redis, self._store, self._jobs = redis, store, jobs
        self._tasks = Tasks()
        self._adopting: asyncio.Task[None] | None = None
        self._failure: StoreUnavailable | None = None  # the latest, if no call has worked since
        self._connection, self._calls_in_flight, self.state = None, 0, State.STALE
        self._next_heartbeat, self._heartbeats = -math.inf, 0
        self._resync_was_last = self._script_unfinished = False

        on_job = jobs.on_job_ended if jobs else lambda job_id: None
        self._tasks.spawn(redis.listen(self.allocator.granted, on_job, self._mark_stale))
        if not await until(lambda: redis.listening or redis.too_full_to_listen, 3 * TIMEOUT):
            cause = str(redis.listen_failure or "no answer in time")
            hint = "; give this Redis user rights to channels" if "NOPERM" in cause else ""
            raise StoreUnavailable(f"cannot subscribe ({cause}){hint}")
        self._replied_at = self._clock.now()
        self._tasks.spawn(redis.follow_master())
        self._tasks.spawn(self._stay_connected())
        self._tasks.every(self._interval / 2, self.tick)
        if not await until(lambda: self._heartbeats, 3 * TIMEOUT):
            raise self._failure or StoreUnavailable("Redis did not admit this replica")

    async def close(self) -> None:
        self._send()  # This lets the shadow hear how the last requests ended.
        await until(lambda: not self._calls_in_flight, TIMEOUT)
        await self._tasks.cancel()
        self.allocator.give_up_on_replies()
        with contextlib.suppress(StoreUnavailable):
            arguments = self._redis.me, self._store.keep_for, to_json(self._large_rules())
            while await self._redis.run("resign", *arguments):
                pass

    def tick(self) -> None:
        """Send a heartbeat if one is due, and declare an outage if Redis has been silent."""
        self._send()
        silent = self._clock.now() - self._replied_at > _OUTAGE_AFTER
        # Silence alone is not enough, because this process's event loop may have stalled.
        if silent and self.state is not State.IN_SYNC and self.allocator.replica.connected:
            log.warning("Redis is unreachable: jobs wait, and requests follow --redis-outage")
            self._store.reachable = False
            self.allocator.set_connected(False)

    async def _stay_connected(self) -> None:
        while True:
            try:
                async with self._redis.raw_connection() as self._connection:
                    self._send()
                    raise await self._connection.fault
            except StoreUnavailable as error:
                earlier, self._failure = self._failure, error
            finally:
                self._connection, self._calls_in_flight = None, 0
            self._note_fault()
            if not earlier:
                log.warning("%s; trying again", self._failure)
            else:
                connected = self.allocator.replica.connected
                await asyncio.sleep(_RECONNECT_AFTER if connected else _HEARTBEAT_INTERVAL)

    def _send(self) -> None:
        """Make whichever call is due. Every reply leads back here."""
        allocator, in_sync = self.allocator, self.state is State.IN_SYNC
        # A departure frees a slot, so it need not wait for the reply to the call before it.
        most_calls = 2 if in_sync and allocator.has_departures else 1
        if not self._connection or self._calls_in_flight >= most_calls:
            return
        heartbeat_due = self._clock.now() >= self._next_heartbeat
        # Resyncs alternate with heartbeats, or the lease could expire while the pool changes.
        after_resync, self._resync_was_last = self._resync_was_last, False
        if not in_sync and not (heartbeat_due and after_resync):
            self._send_resync()
        elif heartbeat_due:
            self._send_heartbeat()
        elif allocator.has_delta or self._script_unfinished:
            self._sequence += 1
            delta = allocator.take_delta()
            if self._script_unfinished:
                delta["reclaim"] = True
            self._call("advance", delta, lambda reply: allocator.take_reply(reply, delta["leave"]))

    def _send_resync(self) -> None:
        redis, pool = self._redis, self._dispatcher.pool
        self.state = State.RESYNCING
        self.allocator.begin_resync()
        delta = self.allocator.take_delta()
        limits = {backend.name: backend.configured_slots for backend in pool.backends}
        large = [each for each in pool.healthy if each.for_large and pool.divided]
        ordinary = [each for each in pool.healthy if each not in large]
        delta["settings"] = {
            "limits": limits,
            **self._described(ordinary),
            "channel": redis.grant_channel,
            "listens_here": not (redis.clustered or redis.too_full_to_listen),
            "format": FORMAT,
            "lease": self._lease * 1e6,
            "returning": self._enrolled_as == redis.me,
        }
        # Redis takes the last two only if it has lost its own.
        stated = to_json(self.service).decode() if self.service else None
        known = {"service": stated, "paused": pool.paused, "secret": self._store.known_secret}
        delta |= {name: value for name, value in known.items() if value}
        if large:
            delta["settings"]["for_large"] = self._described(large)
        self._sequence += 1
        self._call("advance", delta, lambda reply: self._resynced(reply, delta["leave"]))

    def _described(self, backends: list[Backend]) -> Document:
        described: Document = {"backends": [each.name for each in backends]}
        if backends and self._dispatcher.pool.private:
            described["machine"] = backends[0].machine_name
        return described

    def _resynced(self, reply: Document, departures: list[Document]) -> None:
        self._enrolled_as, self._resync_was_last = self._redis.me, True
        if reply.get("data_lost"):
            log.warning(
                "Redis has lost its data. Each replica stores its unfinished jobs again, but ended "
                "jobs, their results and unsent webhooks, and stopped replicas' jobs are gone"
            )
        if self.state is State.RESYNCING:
            self.state = State.IN_SYNC
        if not self.allocator.replica.connected:
            log.info("Redis is back")
            self._store.reachable = True
            self.allocator.set_connected(True)
            self._mark_stale()  # Requests may have started here while that call was in flight.
        self.allocator.take_reply(reply, departures)

    def _send_heartbeat(self) -> None:
        self._next_heartbeat = self._clock.now() + self._interval
        policy, keep_for = encode_policy(self.allocator.proposal), self._store.keep_for
        heartbeat = {"lease": self._lease * 1e6, "policy": policy, "keep_for": keep_for}
        if plan := self.allocator.proposal.slot_plan:
            heartbeat["plan"], heartbeat["changes"] = encode_limits(plan), str(plan.changes)
        if new := self._dispatcher.turned_away - self._turned_away_sent:
            heartbeat["turned_away"], self._turned_away_sent = new, self._dispatcher.turned_away
        self._call("heartbeat", heartbeat, self._lease_renewed)

    def _lease_renewed(self, reply: Document) -> None:
        """Take in what a heartbeat's reply says about the other replicas and the leader."""
        dispatcher, allocator = self._dispatcher, self.allocator
        self._heartbeats += 1
        # This counts from the reply, or a slow Redis would leave no time for any other call.
        self._next_heartbeat = self._clock.now() + self._interval
        if self._redis.too_full_to_listen:
            self._next_heartbeat = self._clock.now() + _POLL_INTERVAL / 2  # Timers are not exact.
            self._clock.call_later(_POLL_INTERVAL, self._send)
        allocator.take_reply(reply)
        allocator.replica.replicas, allocator.replica.leads = reply["replicas"], reply["leads"]
        allocator.turned_away = int(reply["turned_away"])
        for backend in dispatcher.pool.backends:
            backend.slots = reply["limits"].get(backend.name, backend.slots)
        dispatcher.pool.slots_elsewhere = reply["elsewhere"] if dispatcher.pool.private else 0
        dispatcher.pool.machines_elsewhere = dict(reply["machines"])
        policy = decode_policy(text) if (text := reply["policy"]) else allocator.proposal
        if allocator.proposal.split and not (policy.split or policy.observing):
            policy = replace(policy, split=allocator.proposal.split)  # The leader has none to use.
        dispatcher.set_policy(policy)
        dispatcher.pool.recount()
        dispatcher.pause(bool(reply["paused"]))
        idle = not self._adopting or self._adopting.done()
        if self._jobs and idle and (reply["orphans"] or self._store.unsure):
            self._adopting = self._tasks.spawn(self._reconcile(self._jobs))

    async def _reconcile(self, jobs: JobService) -> None:
        """Take the jobs that nobody runs. After a fault, also put back any that Redis has lost."""
        faults = self.faults
        with contextlib.suppress(StoreUnavailable):
            await jobs.adopt()
            if faults != self._faults_checked:
                await jobs.restore_lost()
                self._faults_checked = faults

    def _call(self, script: str, document: Document, then: Callable[[Document], None]) -> None:
        def replied(text: bytes) -> None:
            reply = from_json(text)
            self._replied_at, self._failure = self._clock.now(), None
            if reply["state"] == "ok":
                self._script_unfinished = reply.get("more", False)
                then(reply)
            else:
                self._note_fault()
                # Two calls may hear of the same loss, and only the first must act on it.
                if reply["state"] == "lost" and document["me"] == self._redis.me:
                    self._lease_lost()
            self._calls_in_flight -= 1
            self._send()

        assert self._connection
        self._calls_in_flight += 1
        document["me"], document["sequence"] = self._redis.me, self._sequence
        if self.allocator.proposal.slot_plan or self._dispatcher.policy.slot_plan:
            document["planned"] = True
        if weights := self._dispatcher.pool.weights:
            document["weights"] = weights
        document |= self._large_rules()
        command = self._redis.command(self._connection, script, to_json(document))
        self._connection.send(command, replied, script)

    def _large_rules(self) -> Document:
        """Return the split by size or, under a reserve, the slots that large requests may fill."""
        dispatcher, parameters = self._dispatcher, self._dispatcher.policy.parameters
        if split := dispatcher.policy.split:
            return {"split": split._replace(boundary=0)._asdict()}  # JSON has no infinity.
        if parameters.reserve:
            return {"large_slots": slots_for_large(dispatcher.pool.all_slots, parameters)}
        return {}

    def _lease_lost(self) -> None:
        log.warning("this replica lost its lease: other replicas have taken over its jobs")
        if self._jobs:
            self._jobs.disown_all()
        self.allocator.lease_lost()
        self._redis.renew_identity()

    def _note_fault(self) -> None:
        self.faults += 1
        self._store.unsure = True
        self._mark_stale()
        self.allocator.give_up_on_replies()

    def _mark_stale(self) -> None:
        self.state = State.STALE
        self._clock.call_soon(self._send)
