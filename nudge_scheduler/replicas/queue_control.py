"""Lets the API inspect, pause and resume the queue that is shared through Redis."""

import math
from collections.abc import Sequence
from typing import Any

from pydantic_core import from_json

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.jobs.forecast import SURVEYED, Survey, Waiter
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.replicas.store import RedisStore


class RedisQueueControl:
    """Pauses the shared queue, and surveys it for forecasts of when jobs will start."""

    def __init__(self, dispatcher: Dispatcher, store: RedisStore) -> None:
        self._dispatcher, self._store = dispatcher, store

    async def pause(self, paused: bool) -> None:
        await self._store.run("pause", int(paused))
        self._dispatcher.pause(paused)

    async def survey(self) -> Survey:
        depth, newest, tickets = await self._store.run("survey", SURVEYED)
        return Survey([_waiter(from_json(each)) for each in tickets if each], depth, int(newest))

    async def arrivals(self, job_ids: Sequence[str]) -> list[int | None]:
        return [
            each and int(each) for each in await self._store.run("read_jobs", "arrival", *job_ids)
        ]


def _waiter(ticket: dict[str, Any]) -> Waiter:
    """Convert a stored ticket, whose fields are described in lua/queue.lua."""
    flow, late = ticket.get("flow"), ticket.get("late")
    share = Share(int(flow[0]), flow[1:], ticket.get("weight", 1.0)) if flow else EVERYONE
    size = math.nan if ticket.get("unsized") else float(ticket.get("cost", "nan"))
    return Waiter(
        bool(late), float(ticket["rank"]), ticket["number"], share, size, ticket.get("job")
    )
