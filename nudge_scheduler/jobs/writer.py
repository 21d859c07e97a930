"""Writes one job's changes to the store, in the background and until the store has them."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, Result
from nudge_scheduler.jobs.store import JobMissing, JobStore, StoreRefused, StoreUnavailable
from nudge_scheduler.jobs.unsaved import UnsavedResults
from nudge_scheduler.loop import Tasks

_RETRY_AFTER = 0.5


class WriterContext(Protocol):
    """What the writers of one process share."""

    store: JobStore
    saves: Tasks
    unsaved: UnsavedResults

    def store_failed(self, error: StoreUnavailable) -> None: ...


class JobWriter:
    """Saves the latest version of a job. Changes that are made during one write share the next.

    `on_finished` is called once the stored job has ended, or belongs to another process. If the
    store has lost the job, it is stored again, with its `request` if that is in memory.
    """

    def __init__(
        self,
        context: WriterContext,
        job: Job,
        request: JobRequest | None,
        on_finished: Callable[[], None],
    ) -> None:
        self.unfinished = job  # the latest version that has not ended
        self._context, self._latest, self._request = context, job, request
        self._on_finished: Callable[[], None] | None = on_finished
        self._result: Result | None = None
        self._content: Body | None = None
        self._tried: asyncio.Event | None = None
        self._writing = False

    def write(self, job: Job, result: Result | None = None, content: Body | None = None) -> None:
        """Start to save the job. The writer closes `content`, which is the result's body."""
        self._latest = job
        if job.ended:
            self._result, self._content = result, content
            self._context.unsaved.add(self, result.size if result else 0)
        else:
            self.unfinished = job
        if not self._writing:
            self._writing = True
            self._context.saves.spawn(self._write())

    async def tried(self) -> None:
        """Wait until the latest version is stored, or a write has failed."""
        if self._writing:
            self._tried = self._tried or asyncio.Event()
            await self._tried.wait()

    def stop(self) -> None:
        self._on_finished = None  # This also breaks a reference cycle.

    async def _write(self) -> None:
        context, written, stored = self._context, None, None
        try:
            while written is not self._latest and self._on_finished:
                job = self._latest
                try:
                    stored = await self._save(job)
                except StoreUnavailable as error:
                    context.store_failed(error)
                    context.unsaved.failed(self, refused=isinstance(error, StoreRefused))
                    self._report_tried()  # A full disk must not leave a slot idle.
                    await asyncio.sleep(_RETRY_AFTER)
                else:
                    written = job
        finally:
            self._writing = False
            self._report_tried()
            if self._content:
                self._content.close()
            context.unsaved.remove(self)
        if (stored is None or stored.ended) and self._on_finished:
            self._on_finished()

    async def _save(self, job: Job) -> Job | None:
        store, result, content = self._context.store, self._result, self._content
        while True:
            try:
                return await store.save(job, result, content)
            except JobMissing:
                await store.restore(self.unfinished, self._request)

    def _report_tried(self) -> None:
        if self._tried:
            self._tried.set()
            self._tried = None
