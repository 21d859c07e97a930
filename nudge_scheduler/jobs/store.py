"""The contract that the SQLite and Redis job stores both implement."""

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

    async def page(self, state: State | None, cursor: int | None, limit: int) -> Page:
        """Return up to `limit` jobs, newest first."""

    async def purge(self, ended_before: float) -> None:
        """Delete the jobs that ended before this time, except those with a pending webhook."""

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        """Return ended jobs whose webhooks are due. Unless saved, each is due again at `until`."""

    async def save_webhook(self, job: Job) -> None:
        """Record a delivery attempt, unless the webhook is settled. No retry settles it."""

    async def read_note(self, name: str) -> bytes | None:
        """Return a note: a named value, such as learned sizes, that survives a restart."""

    async def write_note(self, name: str, content: bytes) -> None: ...

    async def secret(self, proposed: bytes) -> bytes:
        """Return the store's secret, which becomes `proposed` if it has none yet."""

    async def close(self) -> None: ...
