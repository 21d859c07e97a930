"""Keeps jobs from starting faster than the store takes their results."""

import asyncio
from collections.abc import Callable, Hashable

# One result may be too large for the room that is left, which the jobs after it would make.
_FAILURES_TO_PARK = 3


class UnsavedResults:
    """The endings of jobs that this process has yet to store, with the sizes of their results.

    While those exceed `most_bytes`, a job that gets a slot waits in it, since the store is only
    slow. While the store is `failing`, the job gives its slot back and is *parked*, so that proxied
    requests go on.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._sizes: dict[Hashable, int] = {}
        self._failed: set[Hashable] = set()
        self._parked: dict[Hashable, Callable[[], None]] = {}
        self._changed = asyncio.Event()

    @property
    def any_failed(self) -> bool:
        return bool(self._failed)

    @property
    def failing(self) -> bool:
        return len(self._failed) >= (1 if self._bytes > self._most_bytes else _FAILURES_TO_PARK)

    @property
    def holds_jobs_back(self) -> bool:
        return self._bytes > self._most_bytes or self.failing

    def add(self, job: Hashable, size: int) -> None:
        self._sizes[job] = size
        self._bytes += size

    def failed(self, job: Hashable, refused: bool) -> None:
        """Note a failed write. A store that is merely out of reach may be back in a moment."""
        if job in self._sizes and (refused or self.holds_jobs_back):
            self._failed.add(job)
            self._changed.set()

    def remove(self, job: Hashable) -> None:
        self._bytes -= self._sizes.pop(job, 0)
        self._failed.discard(job)
        self._changed.set()
        if self._parked and not self.failing:
            parked, self._parked = self._parked, {}
            for resume in parked.values():
                resume()

    async def wait_for_room(self) -> bool:
        """Return True once a job may start, or False once it should be parked."""
        while self.holds_jobs_back and not self.failing:
            self._changed.clear()
            await self._changed.wait()
        return not self.failing

    def park(self, job: Hashable, resume: Callable[[], None]) -> None:
        self._parked[job] = resume

    def unpark(self, job: Hashable) -> None:
        self._parked.pop(job, None)
