"""What a store of jobs must do. A write that returns is durable."""

from collections.abc import Container
from typing import NamedTuple, Protocol

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result, State


class StoreUnavailable(Exception):
    """The store cannot be used just now. The message says why, and holds no secret."""


def append_piece(body: Body, piece: bytes) -> None:
    """A large body is read back into a temporary file."""
    try:
        body.append(piece)
    except OSError as error:
        body.close()
        raise StoreUnavailable(f"a body could not be buffered: {error.strerror}") from None


class Page(NamedTuple):
    jobs: list[Job]
    cursor: int | None  # where the next page starts


class JobStore(Protocol):
    shared: bool  # whether other processes change it too

    async def add(self, job: Job, request: JobRequest) -> Job:
        """Store a new job. If its idempotency key is taken, return the job that has it instead."""

    async def save(self, job: Job, result: Result | None = None) -> Job | None:
        """Record a change, unless the job has ended. Returns it as stored, or None if not ours."""

    async def adopt(self, known: Container[str] = ()) -> list[Job]:
        """Take the unfinished jobs that no living process has, and return them oldest first.

        Those whose ids are `known` may be left out.
        """

    async def get(self, job_id: str) -> Job | None: ...
    async def find(self, idempotency_key: str) -> Job | None: ...
    async def request(self, job_id: str) -> JobRequest | None: ...
    async def result(self, job_id: str) -> Result | None: ...

    async def page(self, state: State | None, cursor: int | None, limit: int) -> Page:
        """Newest first."""

    async def purge(self, ended_before: float) -> None:
        """But not a job whose webhook is pending."""

    async def claim_webhooks(self, now: float, until: float, limit: int) -> list[Job]:
        """Ended jobs whose webhooks are due. Unless saved, they are due again at `until`."""

    async def save_webhook(self, job: Job) -> None:
        """Record an attempt at one, unless it is settled already."""

    async def read_note(self, name: str) -> bytes | None:
        """Notes keep what the scheduler has learned, across restarts."""

    async def write_note(self, name: str, content: bytes) -> None: ...
    async def close(self) -> None: ...
