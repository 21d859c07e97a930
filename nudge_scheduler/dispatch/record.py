"""The record of one pass through the line. It is all that telemetry ever sees."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate, SizeClass
from nudge_scheduler.policy.shares import EVERYONE, Share


class Outcome(StrEnum):
    OK = "ok"  # the backend answered in full, with a status under 500
    BACKEND_ERROR = "backend_error"  # likewise, with 500 or more
    BAD_GATEWAY = "bad_gateway"
    REQUEST_TIMEOUT = "request_timeout"
    QUEUE_TIMEOUT = "queue_timeout"
    LATE = "late"  # refused, since it could not have met its deadline
    QUEUE_FULL = "queue_full"
    NO_BACKEND = "no_backend"
    UNAVAILABLE = "unavailable"  # we are stopping, or short of buffers, connections or a store
    BAD_REQUEST = "bad_request"
    TOO_LARGE = "too_large"
    CANCELLED = "cancelled"
    EXPIRED = "expired"
    RETRIED = "retried"  # an attempt at a job that will have another


OK = Outcome.OK  # looking up a member takes as long as several calls
RESPONDED = frozenset({OK, Outcome.BACKEND_ERROR})


@dataclass(slots=True, eq=False)
class RequestRecord:
    """Times are monotonic seconds."""

    features: Features
    prediction: Prediction
    size_class: SizeClass = SizeClass.MEDIUM
    arrived: float = 0.0
    started: float | None = None
    sent: float = 0.0
    ended: float | None = None
    passed: bool = False  # started while an earlier arrival still waited
    concurrency_at_start: int = 0  # the requests that its backend already had as it started
    streams: bool = False  # its answer has begun, with no length
    served_by: Backend | None = None  # set as its slot is given back
    status: int | None = None
    outcome: Outcome | None = None
    counted: bool = False  # its outcome was counted before it ended
    share: Share = EVERYONE
    live: bool = True  # a client is waiting for it, as none is for a job
    deadline: float = math.inf  # these three count from its arrival
    start_within: float = math.inf
    disconnected_after: float | None = None
    rejectable: bool = True  # False if its deadline is only an unconfirmed guess

    def note_disconnect(self, now: float) -> None:
        """One that comes after the answer has begun is no sign of impatience."""
        if self.live and self.disconnected_after is None and self.status is None:
            self.disconnected_after = now - self.arrived

    @property
    def response(self) -> float:
        return 0.0 if self.ended is None else self.ended - self.arrived

    @property
    def on_time(self) -> bool:
        return self.outcome is OK and self.response <= self.deadline

    @property
    def estimate(self) -> Estimate:
        return self.prediction.estimate

    @property
    def service(self) -> float:
        """How long it held a slot."""
        return 0.0 if self.started is None or self.ended is None else self.ended - self.started

    @property
    def wait(self) -> float:
        left = self.ended if self.started is None else self.started
        return 0.0 if left is None else left - self.arrived

    def service_until(self, now: float) -> float:
        return 0.0 if self.started is None else now - self.started

    @property
    def representative(self) -> bool:
        """Whether its time says anything of its size. Errors tend to be quick or cut short.

        One that was finished for a client who had left does count, or under overload we would
        learn only of the quick.
        """
        in_vain = self.disconnected_after is not None and self.status and not self.streams
        return bool(self.outcome is OK or in_vain) and (self.status or 0) < 400


class Observer(Protocol):
    def arrived(self, record: RequestRecord) -> None: ...
    def finished(self, record: RequestRecord) -> None: ...
