"""The contract that the SQLite and Redis job stores both implement."""

from collections.abc import Container
from typing import NamedTuple, Protocol

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State


class StoreUnavailable(Exception):
    """The store cannot be used just now. The message says why, and holds no secret."""


def append_piece(body: Body, piece: bytes) -> None:
    """Append to a body that is being read back, and report a full disk as `StoreUnavailable`."""
    try:
        body.append(piece)
    except OSError as error:
        body.close()
        raise StoreUnavailable(f"a body could not be buffered: {error.strerror}") from None


class Page(NamedTuple):
    """One page of a job listing."""

    jobs: list[Job]
    cursor: int | None  # where the next page starts


class JobStore(Protocol):
    """Keeps jobs with their requests and results. A write is durable once it returns."""

    shared: bool  # whether other processes change it too

    async def add(self, job: Job, request: JobRequest) -> Job:
        """Store a new job. If its idempotency key is taken, return the job that has it instead."""

    async def save(self, job: Job, result: Result | None = None) -> Job | None:
        """Record a change, unless the stored job has ended.

        Return the job as stored, or None if this process no longer owns it.
        """

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        """Take the unfinished jobs that no living process has, and return them oldest first.

        Those whose ids are `known` may be left out.
        """

    async def get(self, job_id: str) -> Job | None: ...
    async def find(self, idempotency_key: str) -> Job | None: ...
    async def request(self, job_id: str) -> JobRequest | None: ...
    async def result(self, job_id: str) -> Result | None: ...

    async def page(self, state: State | None, cursor: int | None, limit: int) -> Page:
        """Return up to `limit` jobs, newest first."""

    async def purge(self, ended_before: float) -> None:
        """Delete the jobs that ended before this time, except those with a pending webhook."""

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        """Return ended jobs whose webhooks are due. Unless saved, each is due again at `until`."""

    async def save_webhook(self, job: Job) -> None:
        """Record a delivery attempt, unless the webhook is already delivered or failed."""

    async def read_note(self, name: str) -> bytes | None:
        """Return a note: a named value, such as learned sizes, that survives a restart."""

    async def write_note(self, name: str, content: bytes) -> None: ...
    async def close(self) -> None: ...
