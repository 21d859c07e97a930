"""Whose turn it is: of those with work waiting, whoever has had the least time for its weight."""

import heapq
import itertools
from typing import Generic, Self, TypeVar


class Account:
    """Slot time over weight: `settled` is measured, and `pending` estimated, for what runs now."""

    __slots__ = ("entry", "pending", "settled", "weight")

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.settled = self.pending = 0.0
        self.entry: tuple[float, int, int, Self] | None = None  # while it has work waiting


T = TypeVar("T", bound=Account)


class FairScheduler(Generic[T]):
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int, T]] = []  # may hold outdated entries
        self._serial = itertools.count()
        self._clock = 0.0  # what the latest to be chosen had settled
        self.awake = 0

    def wake(self, account: T, number: int) -> None:
        """Idleness earns no credit. Equals go in order of `number`."""
        if not account.entry:
            account.settled = max(account.settled, self._clock)
            self.resume(account, number)

    def resume(self, account: T, number: int) -> None:
        self.awake += 1
        self._enter(account, number)

    def sleep(self, account: T) -> int:
        """Returns its number, to `resume` with."""
        assert account.entry
        number, account.entry = account.entry[1], None
        self.awake -= 1
        return number

    def first(self) -> T | None:
        heap = self._heap
        while heap and heap[0][3].entry is not heap[0]:
            heapq.heappop(heap)
        return heap[0][3] if heap else None

    def chose(self, account: T) -> None:
        # Estimates stay out of the clock, or one wild hint would move it for everybody.
        self._clock = max(self._clock, account.settled)

    def unopposed(self, account: T) -> None:
        """It wakes, is chosen and sleeps, with nobody else awake."""
        account.settled = self._clock = max(self._clock, account.settled)

    def charge(self, account: T, estimated: float, measured: float = 0.0) -> None:
        account.pending = max(account.pending + estimated / account.weight, 0.0)
        account.settled += measured / account.weight
        if account.entry:
            self._enter(account, account.entry[1])

    def _enter(self, account: T, number: int) -> None:
        account.entry = account.settled + account.pending, number, next(self._serial), account
        heapq.heappush(self._heap, account.entry)
        if len(self._heap) > 2 * self.awake + 16:
            self._heap = [entry for entry in self._heap if entry[3].entry is entry]
            heapq.heapify(self._heap)
