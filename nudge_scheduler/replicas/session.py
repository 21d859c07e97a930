"""Keeps one replica and Redis in agreement.

Changes that pile up during a call share the next, but a release may follow close behind. After any
fault, the replica restates all that it has, so that lost replies, restarts and failovers all have
the one remedy. Each call carries a bounded batch, so a long queue takes many calls.
"""

import asyncio
import contextlib
import json
import logging
import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from pydantic_core import from_json, to_json

from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.policy.ranks import RULES, LearnedDeadline, Parameters, Policy
from nudge_scheduler.replicas.allocator import SharedDispatcher
from nudge_scheduler.replicas.client import FORMAT, TIMEOUT, RedisClient
from nudge_scheduler.replicas.raw_connection import RawConnection
from nudge_scheduler.replicas.store import RedisStore

log = logging.getLogger(__name__)

_BEAT = 0.25
_OUTAGE_AFTER = 1.0  # a briefer fault is ridden out, with no local share of slots
_RETRY = 0.05
_POLL = 0.02  # between heartbeats, while they are the only way to hear of grants

Document = dict[str, Any]


class Session:
    def __init__(
        self,
        redis: RedisClient,
        dispatcher: SharedDispatcher,
        store: RedisStore,
        jobs: JobService | None,
        lease: float,
    ) -> None:
        self._redis = redis
        self._dispatcher = dispatcher
        self._store = store
        self._jobs = jobs
        self._lease = lease
        self._beat = min(_BEAT, lease / 8)
        self._tasks = Tasks()
        self._turn = 0
        self._enrolled_as = ""
        self._next_beat = self._answered_at = -math.inf
        self._adopting: asyncio.Task[None] | None = None
        self._raw_connection: RawConnection | None = None
        self._calls = 0  # under way
        self._has_beaten = False
        self._failure: StoreUnavailable | None = None  # the latest, if no call has worked since
        self._just_restated = False
        self._work_left = False  # a script stopped at its limit, and must be called again
        self.faults = 0
        dispatcher.tell = self._speak
        dispatcher.restate()

    async def start(self) -> None:
        on_job = self._jobs.heard_of if self._jobs else lambda job_id: None
        redis = self._redis
        self._tasks.spawn(redis.listen(self._dispatcher.granted, on_job, self._dispatcher.restate))
        if not await until(lambda: redis.listening or redis.too_full_to_listen, 3 * TIMEOUT):
            cause = str(redis.listen_failure or "no answer in time")
            hint = "; give this Redis user rights to channels" if "NOPERM" in cause else ""
            raise StoreUnavailable(f"cannot subscribe ({cause}){hint}")
        self._answered_at = monotonic()
        self._tasks.spawn(self._redis.follow_master())
        self._tasks.spawn(self._stay_connected())
        self._tasks.every(self._beat / 2, self._tick)
        if not await until(lambda: self._has_beaten, 3 * TIMEOUT):
            raise self._failure or StoreUnavailable("Redis did not admit this replica")

    async def close(self) -> None:
        self._speak()  # so that the shadow hears how the last requests ended
        await until(lambda: not self._calls, TIMEOUT)
        await self._tasks.cancel()
        with contextlib.suppress(StoreUnavailable):
            while await self._redis.run("resign", self._redis.me, self._store.keep_for):
                pass

    async def _stay_connected(self) -> None:
        while True:
            try:
                async with self._redis.raw_connection() as self._raw_connection:
                    self._speak()
                    raise await self._raw_connection.fault
            except StoreUnavailable as error:
                earlier, self._failure = self._failure, error
            finally:
                self._raw_connection, self._calls = None, 0
            self._doubt()
            if earlier:
                await asyncio.sleep(_RETRY if self._dispatcher.sharing.connected else _BEAT)
            else:
                log.warning("%s; trying again", self._failure)

    def _tick(self) -> None:
        self._speak()
        # Only with a fault to show for it: our own event loop may be what stood still.
        silent = monotonic() - self._answered_at > _OUTAGE_AFTER
        if silent and self._dispatcher.must_restate and self._dispatcher.sharing.connected:
            log.warning("Redis is away: jobs wait, and requests follow --redis-outage")
            self._store.reachable = False
            self._dispatcher.set_connected(False)

    def _speak(self) -> None:
        """Makes whichever call is due. Each answer comes back here."""
        may_follow = self._dispatcher.has_departures and not self._dispatcher.must_restate
        if not self._raw_connection or self._calls >= (2 if may_follow else 1):
            return
        beat_due = monotonic() >= self._next_beat
        just_restated, self._just_restated = self._just_restated, False
        if self._dispatcher.must_restate and not (beat_due and just_restated):  # they take turns
            self._restate()
        elif beat_due:
            self._heartbeat()
        elif self._dispatcher.has_news or self._work_left:
            self._turn += 1
            news = self._dispatcher.take_news()
            if self._work_left:
                news["reclaim"] = True
            self._call("advance", news, self._dispatcher.take_answer)

    def _restate(self) -> None:
        dispatcher, pool = self._dispatcher, self._dispatcher.pool

        def enrolled(answer: Document) -> None:
            self._enrolled_as, self._just_restated = self._redis.me, True
            dispatcher.must_restate = dispatcher.causes_to_restate > causes
            if not dispatcher.sharing.connected:
                log.info("Redis is back")
                self._store.reachable = True
                dispatcher.set_connected(True)
                dispatcher.restate()  # local slots may have been taken during that call
            dispatcher.take_answer(answer)

        dispatcher.begin_restating()
        news, causes = dispatcher.take_news(), dispatcher.causes_to_restate
        news["settings"] = {
            "slots": pool.configured_slots,
            "backends": [backend.name for backend in pool.healthy],
            "channel": self._redis.grant_channel,
            "listens_here": not (self._redis.clustered or self._redis.too_full_to_listen),
            "format": FORMAT,
            "lease": self._lease * 1e6,
            "returning": self._enrolled_as == self._redis.me,
        }
        self._turn += 1
        self._call("advance", news, enrolled)

    def _heartbeat(self) -> None:
        dispatcher, sharing = self._dispatcher, self._dispatcher.sharing
        proposal = dispatcher.proposal
        values = proposal.parameters._asdict() | {"by_route": proposal.learned_deadlines}
        policy = json.dumps([proposal.name, values])

        def renewed(answer: Document) -> None:
            # From the answer, or a slow Redis would leave no turn for anything else.
            self._next_beat, self._has_beaten = monotonic() + self._beat, True
            if self._redis.too_full_to_listen:
                self._next_beat = monotonic() + _POLL / 2  # early, since timers are not exact
                asyncio.get_running_loop().call_later(_POLL, self._speak)
            dispatcher.take_answer(answer)
            sharing.replicas, sharing.leads = answer["replicas"], answer["leads"]
            dispatcher.pool.agree(answer["limit"], answer["elsewhere"])
            dispatcher.policy = _policy(answer["policy"] or policy)
            dispatcher.pause(bool(answer["paused"]))
            self._redis.mixed = answer["mixed"]
            idle = not self._adopting or self._adopting.done()
            if self._jobs and idle and (answer["orphans"] or self._store.unsure):
                self._adopting = self._tasks.spawn(self._jobs.adopt())

        self._next_beat = monotonic() + self._beat
        beat = {"lease": self._lease * 1e6, "policy": policy, "keep_for": self._store.keep_for}
        self._call("heartbeat", beat, renewed)

    def _call(self, script: str, document: Document, then: Callable[[Document], None]) -> None:
        def answered(reply: bytes) -> None:
            answer = from_json(reply)
            self._answered_at, self._failure = monotonic(), None
            if answer["state"] == "ok":
                self._work_left = answer.get("more", False)
                then(answer)
            else:  # two calls may hear of the same loss
                self._refused(answer["state"] == "lost" and document["me"] == self._redis.me)
            self._calls -= 1
            self._speak()

        assert self._raw_connection
        self._calls += 1
        document["me"], document["turn"] = self._redis.me, self._turn
        command = self._redis.command(self._raw_connection, script, to_json(document))
        self._raw_connection.send(command, answered, script)

    def _refused(self, lease_lost: bool) -> None:
        self._doubt()
        if lease_lost:
            log.warning("this replica lost its lease: its jobs have gone to others")
            if self._jobs:
                self._jobs.let_all_go()
            self._dispatcher.lease_lost()
            self._redis.renew_identity()

    def _doubt(self) -> None:
        self.faults += 1
        self._store.unsure = True
        self._dispatcher.restate()
        self._dispatcher.end_timed_out()


def _policy(text: str) -> Policy:
    """The leader may be of a later release, with policies and parameters that we do not know."""
    name, values = json.loads(text)
    known = {field: values[field] for field in Parameters._fields if field in values}
    deadlines = {
        route: LearnedDeadline(*each) for route, each in values.get("by_route", {}).items()
    }
    return Policy(name if name in RULES else "fcfs", Parameters(**known), deadlines)
