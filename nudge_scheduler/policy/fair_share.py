"""Weighted fair queuing: the account that has used the least slot time for its weight goes next."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Generic, Self, TypeVar

from nudge_scheduler.policy.heaps import ascending


class Account:
    """The slot time that one tenant or priority has used, divided by its weight."""

    __slots__ = ("entry", "pending", "settled", "weight")

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.settled = 0.0  # measured, for requests that have ended
        self.pending = 0.0  # estimated, for requests that are running
        self.entry: tuple[float, int, int, Self] | None = None  # in the heap, while it is active


T = TypeVar("T", bound=Account)
Item = TypeVar("Item")


class FairScheduler(Generic[T]):
    """Orders the active accounts, which are those that have a request waiting."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int, T]] = []  # may hold outdated entries
        self._serial = itertools.count()
        self._virtual_time = 0.0  # the settled time of the latest account to be chosen
        self.active = 0

    def activate(self, account: T, number: int, handicap: float = 0.0) -> None:
        """Add an account. It gets no credit for being idle, and ties go in order of `number`."""
        if not account.entry:
            account.settled = max(account.settled, self._virtual_time + handicap / account.weight)
            self.resume(account, number)

    def resume(self, account: T, number: int) -> None:
        """Undo `deactivate`, for an account that was only being skipped."""
        self.active += 1
        self._enter(account, number)

    def deactivate(self, account: T) -> int:
        """Remove an account, and return the number to `resume` it with."""
        assert account.entry
        number, account.entry = account.entry[1], None
        self.active -= 1
        return number

    def first(self) -> T | None:
        heap = self._heap
        while heap and heap[0][3].entry is not heap[0]:
            heapq.heappop(heap)
        return heap[0][3] if heap else None

    def upcoming(
        self, items_of: Callable[[T], Iterator[tuple[Item, float]]], most: int
    ) -> Iterator[tuple[Item, float]]:
        """Merge the accounts' items in the order of their turns, without changing anything.

        Each item comes with its estimated cost. The order is right for the first `most`.
        """
        active = (entry for entry in ascending(self._heap) if entry[3].entry is entry)
        turns = [(*entry, items_of(entry[3])) for entry in itertools.islice(active, most)]
        while turns:
            used, number, serial, account, items = heapq.heappop(turns)
            if item := next(items, None):
                yield item
                used += item[1] / account.weight
                heapq.heappush(turns, (used, number, serial, account, items))

    def chose(self, account: T) -> None:
        # Estimates are left out, or one client's wild size hint would move the time for everybody.
        self._virtual_time = max(self._virtual_time, account.settled)

    def choose_unopposed(self, account: T) -> None:
        """Activate, choose and deactivate an account in one step, while no other is active."""
        account.settled = self._virtual_time = max(self._virtual_time, account.settled)

    def charge(self, account: T, estimated: float, measured: float = 0.0) -> None:
        account.pending = max(account.pending + estimated / account.weight, 0.0)
        account.settled += measured / account.weight
        if account.entry:
            self._enter(account, account.entry[1])

    def _enter(self, account: T, number: int) -> None:
        account.entry = account.settled + account.pending, number, next(self._serial), account
        heapq.heappush(self._heap, account.entry)
        if len(self._heap) > 2 * self.active + 16:
            self._heap = [entry for entry in self._heap if entry[3].entry is entry]
            heapq.heapify(self._heap)
