"""Finds the waiting request that a free backend should take so as to avoid a change of key."""

import heapq
from collections.abc import Iterable
from typing import Generic

from nudge_scheduler.policy.queue import Heap, QueueEntry, T
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE


class _Group(Generic[T]):
    """The waiting entries that have one key, in the policy's order."""

    __slots__ = ("entries", "late", "on_time")

    def __init__(self) -> None:
        self.entries: dict[int, QueueEntry[T]] = {}  # by arrival number
        self.on_time: Heap = []
        self.late: Heap = []  # An entry moves here when it is found to be unable to be on time.

    def first(self, late: bool, now: float) -> QueueEntry[T] | None:
        for _ in range(DEMOTIONS_AT_ONCE):
            entry = self._front(self.on_time)
            if not (entry and entry.deadline and (entry.demoted or entry.spare_time(now) < 0)):
                return self._front(self.late) if late else entry
            heapq.heappush(self.late, heapq.heappop(self.on_time))
        return None

    def _front(self, heap: Heap) -> QueueEntry[T] | None:
        while heap and heap[0][1] not in self.entries:
            heapq.heappop(heap)
        return self.entries[heap[0][1]] if heap else None


class AffinityIndex(Generic[T]):
    """The waiting entries of all flows, by affinity key. It holds only keys that are waiting."""

    def __init__(self) -> None:
        self._groups: dict[str, _Group[T]] = {}

    def add(self, entry: QueueEntry[T]) -> None:
        if not (group := self._groups.get(entry.affinity_key)):
            group = self._groups[entry.affinity_key] = _Group()
        group.entries[entry.number] = entry
        heapq.heappush(group.on_time, (entry.ordered_at, entry.number))

    def remove(self, entry: QueueEntry[T]) -> None:
        group = self._groups[entry.affinity_key]
        del group.entries[entry.number]
        if not group.entries:
            del self._groups[entry.affinity_key]
        elif len(group.on_time) + len(group.late) > 2 * len(group.entries) + 16:
            for heap in (group.on_time, group.late):
                heap[:] = sorted({pair for pair in heap if pair[1] in group.entries})

    def substitute(
        self, front: QueueEntry[T], warm_keys: Iterable[str], now: float
    ) -> QueueEntry[T] | None:
        """Return the first entry with a warm key, if it may go before `front`, whose key is cold.

        It must be within reach of `front` in the policy's order, so no key starves. It must not
        make `front` miss a deadline. And a late entry passes only another late one.
        """
        groups = (self._groups.get(key) for key in warm_keys)
        firsts = filter(None, (group.first(front.demoted, now) for group in groups if group))
        best = min(firsts, key=lambda entry: (entry.ordered_at, entry.number), default=None)
        if not best or best.ordered_at - front.ordered_at > front.affinity.reach:
            return None
        spare = front.spare_time(now) - front.affinity.cost
        return None if not front.demoted and 0 <= spare < best.size else best
