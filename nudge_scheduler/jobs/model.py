"""A job, its states, and the form in which every store keeps it."""

import contextlib
import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from time import time, time_ns
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, TypeAdapter

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import TOKEN
from nudge_scheduler.learning.sizes.extraction import FeatureMap, in_request
from nudge_scheduler.policy.shares import Priority

_CONTENT_FIELD = re.compile(rb"^(content-[a-z]+): *([^\r]*)", re.IGNORECASE | re.MULTILINE)
_ATTEMPTS_KEPT = 50
# One crash says nothing about the jobs that it cut off, so they run again as usual. After two they
# run alone, and only crashes that happen then can fail a job.
CRASHES_TO_ISOLATE, CRASHES_TO_FAIL = 2, 4
_DAMAGED = "The job's record in the store was damaged, so the job was set aside."

# These bounds apply when a record is read, so that a damaged one is noticed there and then.
_Time = Annotated[float, Field(ge=0, lt=2**37)]
_Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0)]


class State(StrEnum):
    """A job's state. It has ended in all but the first two, and can be retried in two of those."""

    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


RETRYABLE = State.FAILED, State.EXPIRED
_NEXT = {
    State.QUEUED: set(State) - {State.SUCCEEDED},
    State.RUNNING: set(State),
}


class JobRequest(NamedTuple):
    """The request that a job sends. It may hold credentials, so it is kept only while needed."""

    target: bytes
    fields: bytes  # whole lines; Host comes first, if the client's own is kept
    body: Body

    @property
    def has_host(self) -> bool:
        return self.fields.startswith(b"Host: ")

    def feature_map(self) -> FeatureMap:
        headers = {name.lower(): value for name, value in _CONTENT_FIELD.findall(self.fields)}
        return in_request(self.target.partition(b"?")[2], headers, self.body.size, self.body.piece)


class Result(NamedTuple):
    """The backend's response to a job, as it is stored. Its body, of `size` bytes, is apart."""

    status: int
    content_type: bytes
    content_encoding: bytes
    size: int
    fields: bytes = b""  # the backend's other end-to-end headers, as whole lines


@dataclass(frozen=True)
class Webhook:
    """The URL to notify when a job ends, and the progress of that delivery."""

    url: str
    state: Literal["pending", "delivered", "failed"] = "pending"
    attempts: _Count = 0
    retry_at: _Time | None = None
    error: str | None = None


@dataclass(frozen=True)
class PastAttempt:
    """One time that a job's request was sent, and how that went."""

    started_at: _Time | None
    finished_at: _Time
    status: int | None
    error: str | None


@dataclass(frozen=True)
class Job:
    """The stored record of a job. Times are Unix seconds.

    A new field needs a default, so that records stored by earlier releases can still be read.
    """

    id: str
    method: Annotated[str, Field(pattern=f"^{TOKEN}$")]
    path: str  # without the query
    created_at: _Time
    max_attempts: int
    state: State = State.QUEUED
    attempts: _Count = 0
    started_at: _Time | None = None
    finished_at: _Time | None = None
    retry_at: _Time | None = None
    deadline: _Time | None = None
    hint: _Seconds | None = None
    features: tuple[float | None, ...] = ()
    estimated_size: _Seconds | None = None
    size_class: Literal["small", "medium", "large", "very_large"] = "medium"
    status: int | None = None
    error: str | None = None
    idempotency_key: str | None = None
    # This hash of the submission tells a repeat from a different request with the same key.
    fingerprint: str | None = None
    caller: str | None = None  # On the proxy port, a repeat must match this digest of its headers.
    priority: Priority = "normal"
    tenant: str = ""  # This is a digest of the tenant's name.
    run_at: _Time | None = None
    webhook: Webhook | None = None
    withheld_headers: tuple[tuple[str, str], ...] = ()  # The result is served without these.
    crashes: int = 0  # how many attempts in a row were cut off by the death of the process
    head_length: int | None = None  # the Content-Length in the response to a HEAD request
    affinity_key: str = ""  # This is a digest too.
    trace_context: tuple[tuple[str, str], ...] = ()  # W3C headers that name its spans' parent
    damaged_record: str | None = None  # what was found in this one's place, a character a byte
    timeout: _Seconds | None = None
    history: tuple[PastAttempt, ...] = ()  # the latest attempts
    retryable: bool = False  # It has failed or expired, and the store still has its request.
    retried_at: _Time | None = None
    earlier_attempts: _Count = 0  # those that were made before that time

    @property
    def ended(self) -> bool:
        return self.state not in _NEXT

    def becomes(self, state: State, **changes: Any) -> "Job":
        """Return a changed copy, or raise ValueError if the job cannot move to `state`."""
        if state not in _NEXT.get(self.state, ()):
            raise ValueError(f"a {self.state} job cannot become {state}")
        changed = object.__new__(Job)  # dataclasses.replace would add a tenth to a job's cost.
        vars(changed).update(vars(self), state=state, **changes)
        return changed

    @property
    def waiting_since(self) -> float:
        return max(self.created_at, self.run_at or 0, self.retried_at or 0)

    def after_attempt(self, now: float, status: int | None, error: str | None) -> "Job":
        """Return a copy whose history has the attempt that is running, if one is."""
        if self.state is not State.RUNNING:
            return self
        history = (*self.history, PastAttempt(self.started_at, now, status, error))
        return self.becomes(self.state, history=history[-_ATTEMPTS_KEPT:])

    def retried(self, now: float) -> "Job":
        """Return an ended job as queued again, with as many attempts ahead as it had at first."""
        return replace(
            self,
            state=State.QUEUED,
            retried_at=now,
            retryable=False,
            earlier_attempts=self.attempts,
            max_attempts=self.attempts + self.max_attempts - self.earlier_attempts,
            crashes=min(self.crashes, CRASHES_TO_ISOLATE),
            webhook=self.webhook and Webhook(self.webhook.url),
            withheld_headers=(),
            finished_at=None,
            deadline=None,
            status=None,
            error=None,
        )

    def encode(self) -> bytes:
        return _CODEC.dump_json(self)

    @staticmethod
    def decode(job_id: str, record: bytes) -> "Job":
        """Read a stored record. A damaged one becomes a failed job, which keeps it as evidence."""
        with contextlib.suppress(ValueError):
            job = _CODEC.validate_json(record)
            if job.id == job_id and job.ended == (job.finished_at is not None):
                return job
        job = Job(job_id, "UNKNOWN", "", time(), 0, damaged_record=record.decode("latin-1"))
        return job.becomes(State.FAILED, finished_at=job.created_at, error=_DAMAGED)


_CODEC = TypeAdapter(Job)


def _random_parts() -> Iterator[str]:
    """Yield random strings. They are drawn in bulk, because each draw releases the GIL."""
    while True:
        digits = secrets.token_hex(16 * 256)
        yield from (digits[start : start + 32] for start in range(0, len(digits), 32))


_RANDOM_PARTS = _random_parts()


def new_id() -> str:
    """Return a job id. Its 128 random bits cannot be guessed, so knowing it can grant access.

    A timestamp comes first, so that the jobs of one commit share a few pages of the store's index.
    """
    return f"{time_ns() // 1_000_000:011x}{next(_RANDOM_PARTS)}"
