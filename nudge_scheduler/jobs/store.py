"""The contract that the SQLite and Redis job stores both implement."""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State


class StoreUnavailable(Exception):
    """The store cannot be used just now. The message says why, and holds no secret."""


class StoreRefused(StoreUnavailable):
    """The store is within reach but cannot keep a write, as when it is full. That tends to last."""


class JobMissing(Exception):
    """The store has no record of an unfinished job, so it has lost data."""


class JobFilter(NamedTuple):
    """Selects jobs. By default it matches all of them."""

    state: State | None = None
    path: str = ""  # a prefix
    tenant: str | None = None  # a digest
    since: float = 0.0  # These two apply to the time at which a job was submitted.
    until: float = math.inf

    def matches(self, job: Job) -> bool:
        """Apply all but `state`, since a damaged job is listed under the state that it had."""
        in_time = self.since <= job.created_at < self.until
        return in_time and job.path.startswith(self.path) and self.tenant in (None, job.tenant)


class Census(NamedTuple):
    """How many jobs the store has."""

    by_state: dict[State, int]
    any_retried: bool  # whether some of the queued ones wait for `take_retried`


class Page(NamedTuple):
    """One page of a job listing."""

    jobs: list[Job]
    cursor: int | None  # where the next page starts


class JobStore(Protocol):
    """Keeps jobs with their requests and results. A write is durable once it returns."""

    shared: bool  # whether other processes change it too

    async def add(self, job: Job, request: JobRequest) -> Job:
        """Store a new job. If its idempotency key is taken, return the job that has it instead."""

    async def save(
        self, job: Job, result: Result | None = None, content: Body | None = None
    ) -> Job | None:
        """Record a change, unless the stored job has ended. `content` is the result's body.

        The request is deleted if the job has succeeded or been cancelled.

        Return the job as stored, or None if this process no longer owns it. Raise `JobMissing`
        if there is no such job.
        """

    async def restore(self, job: Job, request: JobRequest | None) -> None:
        """Store a missing job again, without its idempotency key if a newer job has taken that."""

    async def missing(self, job_ids: Sequence[str]) -> list[str]:
        """Return the ids of those of these jobs that the store has lost."""

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        """Take the unfinished jobs that no living process has, and return them oldest first.

        Those whose ids are `known` may be left out. A damaged one has failed, but is not yet saved.
        """

    async def get(self, job_id: str) -> Job | None: ...
    async def find(self, idempotency_key: str) -> Job | None: ...
    async def request(self, job_id: str) -> JobRequest | None: ...
    async def result(self, job_id: str) -> Result | None: ...

    async def content(self, job_id: str, start: int, end: int) -> Body | None:
        """Return a range of a result's body. The caller must close it."""

    async def page(self, wanted: JobFilter, cursor: int | None, limit: int) -> Page:
        """Return up to `limit` jobs, newest first.

        The cost hardly grows with the store, unless common conditions seldom coincide.
        """

    async def census(self) -> Census: ...

    async def retry(self, jobs: Sequence[Job], now: float) -> list[Job]:
        """Queue these ended jobs again, and return them as stored.

        One that has changed since it was read, or that has no request, is left out. The others
        lose their results and unsent webhooks, and belong to no process until they are taken.
        """

    async def take_retried(self, count: int) -> list[Job]:
        """Take over the oldest of the jobs that `retry` has queued."""

    async def delete(self, jobs: Sequence[Job], state: State) -> int:
        """Delete those of these jobs that are still in this final state. Return their number."""

    async def purge(self, ended_before: float) -> None:
        """Delete the jobs that ended before this time, except those with a pending webhook."""

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        """Return ended jobs whose webhooks are due. Unless saved, each is due again at `until`."""

    async def save_webhook(self, job: Job) -> None:
        """Record a delivery attempt, unless the webhook is settled or the job has been retried.

        With no further delivery due, the webhook is settled.
        """

    async def read_note(self, name: str) -> bytes | None:
        """Return a note: a named value, such as learned sizes, that survives a restart."""

    async def write_note(self, name: str, content: bytes) -> None: ...

    async def secret(self, proposed: bytes) -> bytes:
        """Return the store's secret, which becomes `proposed` if it has none yet."""

    async def close(self) -> None: ...
