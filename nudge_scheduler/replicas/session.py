"""Keeps one replica and Redis in agreement, one call at a time.

Changes that pile up during a call share the next. After any fault, the replica restates all that
it has, so that lost replies, restarts and failovers all have the one remedy.
"""

import asyncio
import contextlib
import json
import logging
import math
from time import monotonic
from typing import Any

from pydantic_core import from_json, to_json

from nudge_scheduler.jobs.service import JobService
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Tasks, until
from nudge_scheduler.policy.ranks import RULES, Parameters, Policy
from nudge_scheduler.replicas.dispatcher import SharedDispatcher
from nudge_scheduler.replicas.link import TIMEOUT, Link
from nudge_scheduler.replicas.store import RedisStore

log = logging.getLogger(__name__)

_BEAT = 0.25
_OUTAGE_AFTER = 1.0  # a briefer fault is ridden out, with no local share of slots
_RETRY = 0.05


class Session:
    def __init__(
        self,
        link: Link,
        dispatcher: SharedDispatcher,
        store: RedisStore,
        jobs: JobService,
        lease: float,
    ) -> None:
        self._link = link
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
        self.faults = 0

    async def start(self) -> None:
        self._tasks.spawn(self._link.listen(self._dispatcher.granted, self._jobs.heard_of))
        if not await until(self._link.listening.is_set, 3 * TIMEOUT):
            raise StoreUnavailable(
                "cannot subscribe; does this Redis user have rights to channels?"
            )
        await self._converse()
        self._tasks.spawn(self._run())
        self._tasks.every(self._beat / 2, self._tick)

    async def close(self) -> None:
        await self._tasks.cancel()
        with contextlib.suppress(StoreUnavailable):
            await self._advance()  # so that the shadow hears how the last requests ended
            await self._link.run("resign", self._link.me, self._store.keep_for)

    async def _run(self) -> None:
        dispatcher, failing = self._dispatcher, False
        while True:
            await dispatcher.has_news.wait()
            try:
                await self._converse()
                failing = False
            except StoreUnavailable as error:
                self._doubt()
                if failing:
                    await asyncio.sleep(_RETRY if dispatcher.sharing.connected else _BEAT)
                else:
                    log.warning("%s; trying again", error)
                failing = True

    def _tick(self) -> None:
        self._dispatcher.has_news.set()
        # Only with a fault to show for it: our own event loop may be what stood still.
        silent = monotonic() - self._answered_at > _OUTAGE_AFTER
        if silent and self._dispatcher.must_restate and self._dispatcher.sharing.connected:
            log.warning("Redis is away: jobs wait, and requests follow --redis-outage")
            self._store.reachable = False
            self._dispatcher.set_connected(False)

    async def _converse(self) -> None:
        self._dispatcher.has_news.clear()
        await self._advance()
        if monotonic() >= self._next_beat and not self._dispatcher.must_restate:
            await self._heartbeat()

    async def _advance(self) -> None:
        dispatcher, restating = self._dispatcher, self._dispatcher.must_restate
        news = dispatcher.take_news(everything=restating)
        if not (restating or news["leave"] or news["join"]):
            return
        pool = dispatcher.pool
        if restating:
            news["settings"] = settings = {
                "slots": pool.configured_slots,
                "backends": [backend.origin.url for backend in pool.healthy],
                "channel": self._link.grant_channel,
                "listens_here": not self._link.clustered,
                "lease": self._lease * 1e6,
                "returning": self._enrolled_as == self._link.me,
            }
        self._turn += 1
        if (answer := await self._call("advance", news)) is None:
            return
        if restating:
            self._enrolled_as = self._link.me
            dispatcher.must_restate = settings["slots"] != pool.configured_slots or settings[
                "backends"
            ] != [backend.origin.url for backend in pool.healthy]
        if not dispatcher.sharing.connected:
            log.info("Redis is back")
            self._store.reachable = True
            dispatcher.set_connected(True)
            dispatcher.restate()  # local slots may have been taken while that call was under way
        dispatcher.take_answer(answer)

    async def _heartbeat(self) -> None:
        dispatcher = self._dispatcher
        self._next_beat = monotonic() + self._beat
        policy = json.dumps([dispatcher.proposal.name, dispatcher.proposal.parameters._asdict()])
        beat = {"lease": self._lease * 1e6, "policy": policy, "keep_for": self._store.keep_for}
        if (answer := await self._call("heartbeat", beat)) is None:
            return
        dispatcher.take_answer(answer)
        dispatcher.sharing.replicas, dispatcher.sharing.leads = answer["replicas"], answer["leads"]
        dispatcher.pool.limit_to(answer["limit"])
        dispatcher.policy = _policy(answer["policy"] or policy)
        if (answer["orphans"] or self._store.unsure) and (
            not self._adopting or self._adopting.done()
        ):
            self._adopting = self._tasks.spawn(self._jobs.adopt())

    async def _call(self, script: str, document: dict[str, Any]) -> dict[str, Any] | None:
        document |= {"me": self._link.me, "turn": self._turn}
        answer: dict[str, Any] = from_json(await self._link.run(script, to_json(document)))
        self._answered_at = monotonic()
        if answer["state"] == "ok":
            return answer
        if answer["state"] == "lost":
            log.warning("this replica lost its lease: its jobs have gone to others")
            self._jobs.let_all_go()
            self._dispatcher.lease_lost()
            self._link.renew_identity()
        self._doubt()
        return None

    def _doubt(self) -> None:
        self.faults += 1
        self._store.unsure = True
        self._dispatcher.restate()


def _policy(text: str) -> Policy:
    """The leader may be of a later release, with policies and parameters that we do not know."""
    name, values = json.loads(text)
    known = {field: values[field] for field in Parameters._fields if field in values}
    return Policy(name if name in RULES else "fcfs", Parameters(**known))
