"""The interface between the dispatcher and the work that it schedules."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from nudge_scheduler.clock import Timer
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.policy.queue import QueueEntry


class Traits(NamedTuple):
    """What a request may fail for, other than its backend. No route is equal to a caller."""

    route: Hashable
    caller: Hashable
    content: Hashable


class Ticket(ABC):
    """One request's need for a slot, from its arrival to its end.

    It has two subclasses: a `Relay` sends a request to a backend, and a `Permit` lets code in this
    process run.
    """

    entry: QueueEntry["Ticket"]  # set from its arrival until it ends
    failed_attempts = 0  # These two are set only for a job.
    last_attempt = False

    def __init__(self, record: RequestRecord) -> None:
        self.record = record
        self.job_id: str | None = None  # A job's attempt outlasts queue timeouts and outages.
        self.backend: Backend | None = None  # set for exactly as long as it has a slot
        self.timeout: Timer | None = None  # ends its wait in the queue

    @property
    def traits(self) -> Traits:
        return Traits(self.record.features.path, None, self.job_id)

    @property
    def failure_group(self) -> Hashable:
        """A value that is equal for requests that are likely to succeed or fail alike."""
        return self.traits[:2]

    @abstractmethod
    def start(self) -> None:
        """Begin the work, now that `backend` is set. It must not call the dispatcher back."""

    def caller(self) -> tuple[Mapping[bytes, bytes], str] | None:
        """Return the client's headers and address, if there is a client."""
        return None

    def stop(self) -> None:  # noqa: B027 - not all work can be cut off
        """Cut off the work, because its slot is about to go to another request."""

    @abstractmethod
    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        """Tell whoever is waiting that it has ended. Return the outcome to record."""
