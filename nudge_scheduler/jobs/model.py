"""A job, its states, and the form in which every store keeps it."""

import contextlib
import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from time import time, time_ns
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, TypeAdapter

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.head import TOKEN
from nudge_scheduler.learning.sizes.extraction import FeatureMap, in_request
from nudge_scheduler.policy.shares import Priority

_CONTENT_FIELD = re.compile(rb"^(content-[a-z]+): *([^\r]*)", re.IGNORECASE | re.MULTILINE)
_DAMAGED = "The job's record in the store was damaged, so the job was set aside."

# These bounds apply when a record is read, so that a damaged one is noticed there and then.
_Time = Annotated[float, Field(ge=0, lt=2**37)]
_Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0)]


class State(StrEnum):
    """A job's state. Every state but queued and running is final."""

    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


_NEXT = {
    State.QUEUED: set(State) - {State.SUCCEEDED},
    State.RUNNING: set(State),
}


class JobRequest(NamedTuple):
    """The request that a job sends. It may contain credentials, so it is deleted at the end."""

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
