"""A request as its client saw it: who sent it, and what came back.

A `RequestRecord` describes only what joined the queue, and only the backend's side of it. An access
log needs the rest too. Visits are made only while there is a request log.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from time import monotonic
from typing import NamedTuple


class Sender(NamedTuple):
    """What identifies a request. Both values are short, and printable ASCII."""

    request_id: str | None = None
    client: str | None = None
    new_id: bytes = b""  # an id that the scheduler made up, and has to pass to the backend


class Kind(StrEnum):
    """The way that a request took. The values are those of `kind` in the request log."""

    QUEUED = "queued"
    JOB = "job"
    BYPASSED = "bypassed"
    REJECTED = "rejected"  # before it joined the queue
    OTHER = "other"  # The scheduler answered it, or its client left before it was queued.


@dataclass(slots=True, eq=False)
class Visit:
    """Follows one response to the client, and calls `on_end` when it is over."""

    sender: Sender
    method: str = ""
    target: bytes = b""
    arrived: float = 0.0
    observed: bool = False  # as in a record
    on_end: Callable[["Visit"], None] | None = None  # None once it has ended
    kind: Kind = Kind.OTHER
    served_by: str | None = None  # for a bypassed request, whose record is never reported
    status: int | None = None
    body_bytes: int = 0
    outcome: str = ""  # set if the scheduler gave up on it, or its client did
    own_response: bool = False  # The response is the scheduler's error, and not the backend's.
    ended: float | None = None

    def sent(self, status: int, body_bytes: int) -> None:
        """Note that the head, and so much more of the body, have gone to the connection."""
        if self.on_end:
            self.status = status
            self.body_bytes += body_bytes

    def rejected(self, outcome: str) -> None:
        """Note that an error response is about to be sent."""
        if self.on_end:
            self.outcome, self.own_response = outcome, True
            if self.kind is Kind.OTHER:
                self.kind = Kind.REJECTED

    def end(self, outcome: str = "") -> None:
        """Only the first call counts. `outcome` is given if the response is incomplete."""
        on_end, self.on_end = self.on_end, None
        if on_end:
            self.outcome, self.ended = self.outcome or outcome, monotonic()
            on_end(self)
