"""A request's claim on a slot, from joining the line to its one ending."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.policy.queue import QueueEntry


class Ticket(ABC):
    """A subclass says what the work is. The dispatcher keeps the count of slots true."""

    job_id: str | None = None  # a job outwaits the queue timeout and an outage of all backends
    place: QueueEntry["Ticket"]  # from joining the line until it ends

    def __init__(self, record: RequestRecord) -> None:
        self.record = record
        self.backend: Backend | None = None  # set for exactly as long as a slot is held
        self.patience: asyncio.TimerHandle | None = None

    @abstractmethod
    def start(self) -> None:
        """A slot has been granted."""

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        """Its headers and its address, if it has such."""
        return None

    def stop(self) -> None:  # noqa: B027 - not all work can be cut off
        """The ticket is ending, and its slot is about to go to another."""

    @abstractmethod
    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        """The visit is over and its slot is free. Returns the outcome to record."""
