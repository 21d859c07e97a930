"""Lets a job that may have crashed the process run with no other job beside it."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable


class IsolationLock:
    """A first-come, first-served readers-writer lock over the jobs of one process.

    A job holds it from joining the queue until its attempt is over. Ordinary jobs share it. A job
    that holds it exclusively is the only one that can be blamed if the process then crashes.
    """

    def __init__(self) -> None:
        self._holders: set[Hashable] = set()
        self._exclusive = False
        self._waiting: OrderedDict[Hashable, tuple[bool, Callable[[], None]]] = OrderedDict()

    def acquire(self, job: Hashable, exclusive: bool, on_acquired: Callable[[], None]) -> None:
        """Call `on_acquired` now if the lock is available, and otherwise when it becomes so."""
        if self._waiting or not self._take(job, exclusive):
            self._waiting[job] = exclusive, on_acquired
        else:
            on_acquired()

    def release(self, job: Hashable) -> None:
        """Give up the lock, or the wait for it. Does nothing if the job has neither."""
        self._holders.discard(job)
        self._waiting.pop(job, None)
        if self._waiting:
            # The caller may be inside the dispatcher, or may be about to release the others too.
            asyncio.get_running_loop().call_soon(self._grant)

    def _take(self, job: Hashable, exclusive: bool) -> bool:
        if self._holders and (exclusive or self._exclusive):
            return False
        self._holders.add(job)
        self._exclusive = exclusive
        return True

    def _grant(self) -> None:
        while self._waiting:
            job, (exclusive, on_acquired) = next(iter(self._waiting.items()))
            if not self._take(job, exclusive):
                return
            del self._waiting[job]
            on_acquired()
