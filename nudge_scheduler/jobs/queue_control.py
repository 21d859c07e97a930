"""Lets the API inspect and pause the queue."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Protocol

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.jobs.forecast import SURVEYED, Survey, Surveyor, Waiter
from nudge_scheduler.jobs.store import JobStore

_PAUSED = "paused"


class QueueControl(Surveyor, Protocol):
    """The API's view of the whole queue, whether it is local or shared by replicas."""

    async def pause(self, paused: bool) -> None:
        """Pause or resume the queue. The setting survives a restart."""


async def was_paused(store: JobStore) -> bool:
    return bool(await store.read_note(_PAUSED))


class LocalQueueControl:
    """The `QueueControl` of a standalone scheduler, whose queue is in this process."""

    def __init__(
        self, dispatcher: Dispatcher, store: JobStore, ticket_of: Callable[[str], Ticket | None]
    ) -> None:
        self._dispatcher, self._store, self._ticket_of = dispatcher, store, ticket_of

    async def pause(self, paused: bool) -> None:
        await self._store.write_note(_PAUSED, b"yes" * paused)
        self._dispatcher.pause(paused)

    async def survey(self) -> Survey:
        queue = self._dispatcher.queue
        oldest = []
        for ticket in islice(queue, SURVEYED):
            entry, record = ticket.entry, ticket.record
            order = entry.demoted, entry.rank, entry.number
            share = self._dispatcher.flow_info_of(ticket).share
            oldest.append(Waiter(*order, share, record.estimate.size, ticket.job_id))
        newest = next(reversed(queue.entries)).entry.number if queue else 0
        return Survey(oldest, len(queue), newest)

    async def arrivals(self, job_ids: Sequence[str]) -> list[int | None]:
        return [ticket.entry.number if ticket else None for ticket in map(self._ticket_of, job_ids)]
