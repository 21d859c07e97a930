"""The record of one request, which is all that telemetry and learning ever see of it."""

import math
from enum import Enum, StrEnum, auto
from typing import Any, Protocol

from msgspec import Struct

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate, SizeClass
from nudge_scheduler.policy.shares import EVERYONE, Share
from nudge_scheduler.visit import Visit


class Outcome(StrEnum):
    """How a request ended. The values are the labels of nudge_requests_total."""

    OK = "ok"  # the backend responded in full
    BACKEND_ERROR = "backend_error"  # it responded in full, and reported a failure of its own
    BAD_GATEWAY = "bad_gateway"
    REQUEST_TIMEOUT = "request_timeout"
    QUEUE_TIMEOUT = "queue_timeout"
    LATE = "late"  # rejected, because it could not have met its deadline
    QUEUE_FULL = "queue_full"
    NO_BACKEND = "no_backend"
    UNAVAILABLE = "unavailable"  # while stopping, or short of buffers, connections or a store
    BAD_REQUEST = "bad_request"
    TOO_LARGE = "too_large"
    CANCELLED = "cancelled"
    EXPIRED = "expired"
    RETRIED = "retried"  # an attempt at a job that will have another


OK = Outcome.OK  # Looking up an enum member costs as much as several calls.
RESPONDED = frozenset({OK, Outcome.BACKEND_ERROR})
NO_ROOM = frozenset({Outcome.QUEUE_FULL, Outcome.NO_BACKEND, Outcome.UNAVAILABLE})  # on arrival


class ResponseKind(Enum):
    """What the start of a response says. `backends/failures.py` derives it from the status."""

    SUCCESS = auto()
    OVERLOADED = auto()  # The backend has turned the request away as too many.
    ERROR = auto()


_SUCCESS = ResponseKind.SUCCESS


class RequestRecord(Struct, eq=False):
    """What is known about one request, or one attempt at a job. Times are monotonic seconds."""

    features: Features
    prediction: Prediction
    size_class: SizeClass = SizeClass.MEDIUM
    arrived: float = 0.0
    started: float | None = None  # when it was given a slot
    sent: float = 0.0  # when it was written to its backend
    first_byte: float | None = None  # of its response's body, if that came before the last
    ended: float | None = None
    passed: bool = False  # it started while an earlier arrival was still waiting
    concurrency_at_start: int = 0  # the other requests at its backend as it started
    machine: str = ""  # where it ran, under --slots auto
    work: float | None = None  # under --slots auto, how long it would have taken there alone
    computing: float = 1.0  # under --slots auto, the part of that time that it is on the cores
    set_apart: bool = False  # it ran on a backend for large requests, beside ordinary ones
    yielded_share: float = 0.0  # the most of its time there that a low priority can have cost it
    streams: bool = False  # its response has begun, with no stated length
    served_by: Backend | None = None  # set when its slot is released
    status: int | None = None  # for logs and jobs; the dispatcher never reads it
    response_kind: ResponseKind | None = None  # None until a response begins
    outcome: Outcome | None = None  # None until it ends
    counted: bool = False  # its outcome was counted before it ended
    share: Share = EVERYONE
    live: bool = True  # a client is waiting for it, which is not so for a job
    observed: bool = False  # it arrived while nothing was being held, as under --mode observe
    affinity_key: str = ""  # a digest; empty without --affinity, or if the request has no key
    recency: int = 0  # of that key at its backend as it started; see `policy/affinity.py`
    trace: Any = None  # the parent of its spans, which only `telemetry/tracing` interprets
    visit: Visit | None = None  # its client's side; set for a job, or if there is a request log
    # These three count from its arrival.
    deadline: float = math.inf
    start_within: float = math.inf
    disconnected_after: float | None = None
    rejectable: bool = True  # False if its deadline is only an unconfirmed guess

    def note_disconnect(self, now: float) -> None:
        """Record that the client left. After a response has begun, that is not a timeout."""
        if self.live and self.disconnected_after is None and self.response_kind is None:
            self.disconnected_after = now - self.arrived

    @property
    def response(self) -> float:
        """The response time, from arrival to the end."""
        return 0.0 if self.ended is None else self.ended - self.arrived

    @property
    def time_to_first_byte(self) -> float | None:
        """From arrival to the first byte of the response's body, or None if none came."""
        if self.first_byte is not None:
            return self.first_byte - self.arrived
        return self.response if self.outcome in RESPONDED else None

    @property
    def on_time(self) -> bool:
        return self.outcome is OK and (self.deadline == math.inf or self.response <= self.deadline)

    @property
    def answered(self) -> bool:
        """True if it has ended, and its client got a response that was no failure or rejection."""
        left_a_stream = self.outcome is Outcome.CANCELLED and self.response_kind is _SUCCESS
        responded = self.outcome is OK and self.response_kind is not ResponseKind.OVERLOADED
        return (responded or left_a_stream) and self.disconnected_after is None

    @property
    def excused(self) -> bool:
        """True if fair shares or a deadline may have delayed it on purpose."""
        return self.share is not EVERYONE or self.response > self.deadline

    @property
    def estimate(self) -> Estimate:
        return self.prediction.estimate

    @property
    def service(self) -> float:
        """The time for which it had a slot."""
        return 0.0 if self.started is None or self.ended is None else self.ended - self.started

    @property
    def size(self) -> float:
        """Its measured size, without the time that it lost to others on the same machine.

        Nothing says whether a backend for large requests really yields its cores to the ordinary
        ones. So there the size is known only within a range, whose point nearest the estimate is
        taken.
        """
        size = self.service if self.work is None else self.work
        if self.yielded_share:
            return min(max(size * (1 - self.yielded_share), self.estimate.size), size)
        return size

    @property
    def wait(self) -> float:
        """The time that it spent in the queue."""
        left = self.ended if self.started is None else self.started
        return 0.0 if left is None else left - self.arrived

    def service_until(self, now: float) -> float:
        return 0.0 if self.started is None else now - self.started

    @property
    def representative(self) -> bool:
        """True if its service time shows its size. Errors tend to be quick or cut short.

        A request that was finished for a client that had left does count. Otherwise, under
        overload, only the quick ones would be learned from.
        """
        if self.outcome is OK:
            return self.response_kind is _SUCCESS or self.response_kind is None
        finished_in_vain = self.disconnected_after is not None and not self.streams
        return finished_in_vain and self.response_kind is _SUCCESS


class QueueObserver(Protocol):
    """Follows every request in the queue. On Redis, that includes other replicas' requests."""

    def arrived(self, record: RequestRecord) -> None: ...
    def finished(self, record: RequestRecord) -> None: ...
