"""A priority queue of ranks. Every operation costs O(log n) or less, amortised.

A request that cannot be on time is demoted, and waits behind those that can. That happens in two
ways: it reaches the front too late; or a newcomer would be late and it is the largest, which is
Moore and Hodgson's rule for the fewest late requests.
"""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from enum import Enum, auto
from typing import Generic, TypeVar

from nudge_scheduler.policy.classes import OrderingKeys, SizeClass
from nudge_scheduler.policy.heaps import ascending
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE, DeadlineState, Placement, rank

T = TypeVar("T", bound=Hashable)
_LARGE = SizeClass.LARGE
# Demoted requests that have served their penalty get one start in this many. With a larger share,
# overload would make every request late.
OVERDUE_EVERY = 10
SIMILAR_DEADLINES = 1.05  # two deadlines within this ratio count as the same
_NEVER_DEMOTED = DeadlineState(math.inf, 0.0, firm=True)

# Pairs of a sort key and an arrival number. Pairs of entries that have left are dropped lazily.
Heap = list[tuple[float, int]]


class Slot(Enum):
    """Which requests may take the slot that is free."""

    ANY = auto()
    RESERVED = auto()  # the small ones, and large ones that have been deferred for long enough
    SMALL = auto()
    LARGE = auto()


ANY, RESERVED, SMALL, LARGE = Slot  # Looking up an enum member costs as much as several calls.


class QueueEntry(Generic[T]):
    """One waiting item, with all that decides when it is served."""

    __slots__ = (
        "affinity",
        "affinity_key",
        "arrived",
        "deadline",
        "deferred_until",
        "demoted",
        "item",
        "number",
        "ordered_at",
        "ordering_keys",
        "pass_size",
        "rank",
        "size",
    )

    def __init__(
        self, item: T, number: int, ranked: float, placement: Placement, now: float
    ) -> None:
        self.item = item
        self.number = number  # counts arrivals, and breaks ties
        self.rank = ranked
        self.arrived = now
        self.ordered_at = now  # its rank as a time, for comparison with demoted entries
        self.ordering_keys: OrderingKeys = ()
        self.deadline = placement.deadline
        self.demoted = False
        self.size = placement.size
        self.affinity_key, self.affinity = placement.affinity_key, placement.affinity
        self.pass_size = placement.pass_size
        # Until this time it may not take a reserved slot. It is None if the entry is not large.
        self.deferred_until = now + placement.reserve_delay if placement.reserve_delay else None

    def spare_time(self, now: float) -> float:
        """Return how much longer it can wait and still meet its deadline."""
        return self.arrived + self.deadline.slack - now if self.deadline else math.inf

    def may_start(self, now: float, slot: Slot) -> bool:
        if slot is SMALL or slot is LARGE:
            return (self.deferred_until is None) == (slot is SMALL)
        return slot is ANY or now >= (self.deferred_until or 0)


def _penalised(entry: QueueEntry[T]) -> float:
    assert entry.deadline
    return entry.ordered_at + entry.deadline.penalty


def _choose_between(
    on_time: QueueEntry[T], demoted: QueueEntry[T], overdue_passed: int
) -> tuple[QueueEntry[T], int]:
    """Return the one to serve, and how many in a row have now passed an overdue entry."""
    assert demoted.deadline
    if (_penalised(demoted), demoted.number) > (on_time.ordered_at, on_time.number):
        return on_time, overdue_passed
    if demoted.deadline.firm:
        return demoted, overdue_passed
    overdue_passed = (overdue_passed + 1) % OVERDUE_EVERY
    return on_time if overdue_passed else demoted, overdue_passed


class RankedQueue(Generic[T]):
    """One flow's waiting items, served by rank. `FairQueue` holds one of these for each flow."""

    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self._numbers = numbers or itertools.count(1)
        # An entry is in one of four heaps. Those that the reserve may defer are kept apart.
        self._on_time: Heap = []
        self._on_time_large: Heap = []
        self._demoted: Heap = []
        self._demoted_large: Heap = []
        self._by_size: Heap = []  # entries that may still be on time: largest first, then newest
        self._backlog = 0  # the sum of their work
        self._overdue_passed = 0
        self._by_number: dict[int, QueueEntry[T]] = {}
        self._latest_with_key: dict[int, QueueEntry[T]] = {}
        self._position = 0.0
        self._epoch = 0.0  # the time at position 0
        self._run = 0  # large arrivals in a row
        self._last_arrival: float | None = None
        self.displaced: T | None = None  # the item that the latest push demoted, if any

    def __len__(self) -> int:
        return len(self._by_number)

    def push(
        self, item: T, placement: Placement, now: float, ordering_keys: OrderingKeys = ()
    ) -> QueueEntry[T]:
        """Add an item. It never passes one with the same ordering key, whatever the estimates."""
        entry = self.count_arrival(item, placement, now)
        entry.ordering_keys = ordering_keys
        for key in ordering_keys:
            if (earlier := self._latest_with_key.get(key)) and earlier.rank > entry.rank:
                entry.rank = earlier.rank
            self._latest_with_key[key] = entry
        if placement.rule.by_clock:
            entry.ordered_at = entry.rank + self._epoch
        self._insert(entry)
        deadline = entry.deadline
        self.displaced = self._make_room(entry, deadline) if deadline and deadline.work else None
        return entry

    def count_arrival(self, item: T, placement: Placement, now: float) -> QueueEntry[T]:
        """Rank an arrival without adding it. One that starts at once still affects later ranks."""
        rule = placement.rule
        # One position serves both kinds of rule and only grows, so no change of policy can
        # leave those already waiting behind every newcomer.
        if not rule.by_clock:
            self._position += 1
        elif self._last_arrival is not None:
            self._position += now - self._last_arrival
        if not rule.by_clock or self._last_arrival is None:
            self._epoch = now - self._position
        self._last_arrival = now
        ranked = rank(self._position, self._run, placement.offset, rule.within_run)
        self._run = self._run + 1 if placement.size_class is _LARGE else 0
        return QueueEntry(item, next(self._numbers), ranked, placement, now)

    def requeue(self, entry: QueueEntry[T]) -> None:
        """Put back an entry that had started. It keeps its rank, and can no longer be demoted."""
        entry.deadline, entry.demoted = entry.deadline and _NEVER_DEMOTED, False
        self._insert(entry)

    def choose(self, now: float, slot: Slot) -> QueueEntry[T] | None:
        """Return the entry to serve next, without removing it.

        If only a reserved slot is free, there may be no entry for it until `deferred_until`.
        """
        if self._on_time and not (self._on_time_large or self._demoted or self._demoted_large):
            entry = self._by_number.get(self._on_time[0][1])
            # The usual case is kept short, since a slot is idle.
            if entry and not entry.deadline and slot is not LARGE:
                return entry
        entry = self._first(self._on_time, self._on_time_large, now, slot)
        for _ in range(DEMOTIONS_AT_ONCE):
            if not (entry and entry.deadline and now > entry.arrived + entry.deadline.slack):
                break
            self._demote(entry, entry.deadline)
            entry = self._first(self._on_time, self._on_time_large, now, slot)
        if (self._demoted or self._demoted_large) and (
            demoted := self._first(self._demoted, self._demoted_large, now, slot)
        ):
            if not entry:
                return demoted
            entry, self._overdue_passed = _choose_between(entry, demoted, self._overdue_passed)
        return entry

    def upcoming(self, now: float, most: int) -> Iterator[QueueEntry[T]]:
        """Yield what `choose` would return in turn, right for the first `most`. Nothing changes."""
        on_time = self._in_order(self._on_time, self._on_time_large, demoted=False)
        first_demoted = self._in_order(self._demoted, self._demoted_large, demoted=True)
        late = [
            (_penalised(entry), entry.number) for entry in itertools.islice(first_demoted, most)
        ]
        entry, overdue_passed = next(on_time, None), self._overdue_passed
        while entry or late:
            for _ in range(DEMOTIONS_AT_ONCE):
                if not (entry and entry.spare_time(now) < 0):
                    break
                heapq.heappush(late, (_penalised(entry), entry.number))
                entry = next(on_time, None)
            chosen = self._by_number[late[0][1]] if late else entry
            assert chosen
            if entry and late:
                chosen, overdue_passed = _choose_between(entry, chosen, overdue_passed)
            yield chosen
            if chosen is entry:
                entry = next(on_time, None)
            else:
                heapq.heappop(late)

    @property
    def deferred_until(self) -> float:
        """The time at which the first large entry may take even a reserved slot."""
        fronts = self._front(self._on_time_large), self._front(self._demoted_large)
        return min((e.deferred_until for e in fronts if e and e.deferred_until), default=math.inf)

    def remove(self, entry: QueueEntry[T]) -> None:
        """Remove an entry. It still counts as an arrival, so its neighbours keep their ranks."""
        del self._by_number[entry.number]
        for key in entry.ordering_keys:
            if self._latest_with_key.get(key) is entry:
                del self._latest_with_key[key]
        if entry.deadline and not entry.demoted:
            self._backlog -= entry.deadline.work
        self._front(self._on_time)  # This cleans up now, so that the next handoff need not.
        most = 2 * len(self._by_number) + 16
        large = self._on_time_large, self._demoted_large
        for heap in (self._on_time, self._demoted, self._by_size, *large):
            if len(heap) > most:
                heap[:] = {pair for pair in heap if abs(pair[1]) in self._by_number}
                heapq.heapify(heap)

    def _first(self, small: Heap, large: Heap, now: float, slot: Slot) -> QueueEntry[T] | None:
        entry = None if slot is LARGE else self._front(small)
        if large and (other := self._front(large)) and other.may_start(now, slot):
            return other if not entry or large[0] < small[0] else entry
        return entry

    def _in_order(self, small: Heap, large: Heap, demoted: bool) -> Iterator[QueueEntry[T]]:
        waiting = self._by_number

        def current(heap: Heap) -> Iterator[tuple[float, int]]:
            return (p for p in ascending(heap) if (e := waiting.get(p[1])) and e.demoted == demoted)

        # An entry that was put back may still have its earlier pair, which is equal to its new one.
        pairs = itertools.groupby(heapq.merge(current(small), current(large)))
        return (waiting[number] for (_, number), _ in pairs)

    def _make_room(self, newcomer: QueueEntry[T], deadline: DeadlineState) -> T | None:
        """If the newcomer would be late, demote the largest entry and return its item."""
        ahead, self._backlog = self._backlog, self._backlog + deadline.work
        heapq.heappush(self._by_size, (-deadline.work, -newcomer.number))
        if ahead <= deadline.room:
            return None
        largest = self._front(self._by_size)
        assert largest and largest.deadline
        # A client must not be able to push others back by stating a short deadline.
        if largest.deadline.allowance > SIMILAR_DEADLINES * deadline.allowance:
            return None
        self._demote(largest, largest.deadline)
        return largest.item

    def _demote(self, entry: QueueEntry[T], deadline: DeadlineState) -> None:
        entry.demoted = True
        self._backlog -= deadline.work
        heap = self._demoted if entry.deferred_until is None else self._demoted_large
        heapq.heappush(heap, (entry.ordered_at + deadline.penalty, entry.number))

    def _front(self, heap: Heap) -> QueueEntry[T] | None:
        while heap:
            entry = self._by_number.get(abs(heap[0][1]))
            if entry and entry.demoted == (heap is self._demoted or heap is self._demoted_large):
                return entry
            heapq.heappop(heap)
        return None

    def _insert(self, entry: QueueEntry[T]) -> None:
        self._by_number[entry.number] = entry
        heap = self._on_time if entry.deferred_until is None else self._on_time_large
        heapq.heappush(heap, (entry.rank, entry.number))
