"""The waiting line: heaps of ranks. Every operation costs O(log n) or less, amortised.

A job that cannot be on time yields, and waits behind those that can. That happens in two ways: it
comes to the front too late; or a newcomer would be late and it is the largest, which is Moore and
Hodgson's rule for the fewest late jobs.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from nudge_scheduler.policy.classes import OrderingKeys, SizeClass
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE, DeadlineState, Placement, rank

T = TypeVar("T", bound=Hashable)
_LARGE = SizeClass.LARGE
OVERDUE_EVERY = 10  # the overdue get one start in this many: more, and overload would make all late
_ALIKE = 1.05  # of two deadlines
_HAD_ITS_TURN = DeadlineState(math.inf, 0.0, firm=True)

Heap = list[tuple[float, int]]  # of keys and numbers; may hold those of items that have moved on


class QueueEntry(Generic[T]):
    """One item's standing in the line."""

    __slots__ = (
        "arrived",
        "deferred_until",
        "due",
        "item",
        "late",
        "number",
        "ordering_keys",
        "rank",
        "stamp",
    )

    def __init__(
        self, item: T, number: int, ranked: float, placement: Placement, now: float
    ) -> None:
        self.item = item
        self.number = number  # of its arrival, which breaks ties
        self.rank = ranked
        self.arrived = self.stamp = now  # the stamp is the time as of which it is ordered
        self.ordering_keys: OrderingKeys = ()
        self.due = placement.due
        self.late = False
        self.deferred_until = now + placement.hold if placement.hold else None

    def may_start(self, now: float, reserved: bool) -> bool:
        return not reserved or now >= (self.deferred_until or 0)


class RankedQueue(Generic[T]):
    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self.numbers = numbers or itertools.count(1)
        self._open: Heap = []
        self._large: Heap = []  # those that a reserve may hold back
        self._late: Heap = []
        self._late_large: Heap = []
        self._by_size: Heap = []  # those that may yet be on time: the largest, then the newest
        self._backlog = 0  # their work
        self._late_passed = 0
        self._by_number: OrderedDict[int, QueueEntry[T]] = OrderedDict()  # oldest first
        self._places: dict[T, QueueEntry[T]] = {}
        self._latest_of: dict[int, QueueEntry[T]] = {}  # each kin, while it waits
        self._position = 0.0
        self._epoch = 0.0  # the time at position 0
        self._run = 0
        self._last_arrival: float | None = None
        self.displaced: T | None = None  # whoever yielded at the latest push

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, item: T) -> bool:
        return item in self._places

    def __iter__(self) -> Iterator[T]:
        """In order of arrival."""
        return (place.item for place in self._by_number.values())

    def __reversed__(self) -> Iterator[T]:
        return (place.item for place in reversed(self._by_number.values()))

    def places(self) -> list[QueueEntry[T]]:
        return list(self._by_number.values())

    def push(
        self, item: T, placement: Placement, now: float, ordering_keys: OrderingKeys = ()
    ) -> QueueEntry[T]:
        """However parameters and estimates move, nobody passes its own kin."""
        place = self.count_arrival(item, placement, now)
        place.ordering_keys = ordering_keys
        for key in ordering_keys:
            if (twin := self._latest_of.get(key)) and twin.rank > place.rank:
                place.rank = twin.rank
            self._latest_of[key] = place
        if placement.rule.by_clock:
            place.stamp = place.rank + self._epoch
        self._insert(place)
        self.displaced = self._make_room(place, place.due) if place.due and place.due.work else None
        return place

    def count_arrival(self, item: T, placement: Placement, now: float) -> QueueEntry[T]:
        """The place of an arrival, which counts even if it need not wait."""
        rule = placement.rule
        # One position serves both kinds of rule and only grows, so no change of policy can
        # strand those already waiting.
        if not rule.by_clock:
            self._position += 1
        elif self._last_arrival is not None:
            self._position += now - self._last_arrival
        if not rule.by_clock or self._last_arrival is None:
            self._epoch = now - self._position
        self._last_arrival = now
        lead = placement.lead - placement.usual_lead
        ranked = rank(self._position, self._run, lead, rule.within_run)
        self._run = self._run + 1 if placement.size_class is _LARGE else 0
        return QueueEntry(item, next(self.numbers), ranked, placement, now)

    def requeue(self, place: QueueEntry[T]) -> None:
        """Return a popped item to the place it had. It has had its turn, and keeps it."""
        place.due, place.late = place.due and _HAD_ITS_TURN, False
        self._insert(place)
        self._by_number.move_to_end(place.number, last=False)

    def pop(self, now: float, reserved: bool = False) -> tuple[T, bool] | None:
        """The next to serve, and whether it leaves an earlier arrival still waiting.

        If the free slot is `reserved`, there may be nobody for it until `held_until`.
        """
        if picked := self.pick(now, reserved):
            self.remove(picked[0])
        return picked

    def pick(self, now: float, reserved: bool) -> tuple[T, bool] | None:
        """The same, for a caller that will `remove` it once its work has begun."""
        place = self.choose(now, reserved)
        return (place.item, next(iter(self._by_number)) < place.number) if place else None

    def choose(self, now: float, reserved: bool) -> QueueEntry[T] | None:
        if self._open and not (self._large or self._late or self._late_large):
            place = self._by_number.get(self._open[0][1])
            if place and not place.due:  # the usual case, and a slot stands idle meanwhile
                return place
        place = self._first(self._open, self._large, now, reserved)
        for _ in range(DEMOTIONS_AT_ONCE):
            if not (place and place.due and now > place.arrived + place.due.slack):
                break
            self._yield(place, place.due)
            place = self._first(self._open, self._large, now, reserved)
        if (self._late or self._late_large) and (
            late := self._first(self._late, self._late_large, now, reserved)
        ):
            return self._whose_turn(place, late) if place else late
        return place

    @property
    def deferred_until(self) -> float:
        """When the first of the large may take even a reserved slot."""
        fronts = self._front(self._large), self._front(self._late_large)
        return min((p.deferred_until for p in fronts if p and p.deferred_until), default=math.inf)

    def remove(self, item: T) -> None:
        """A removed item still counts as an arrival: its neighbours keep their ranks."""
        place = self._places.pop(item)
        del self._by_number[place.number]
        for key in place.ordering_keys:
            if self._latest_of.get(key) is place:
                del self._latest_of[key]
        if place.due and not place.late:
            self._backlog -= place.due.work
        self._front(self._open)  # tidies now what the next choice would have to
        most = 2 * len(self._places) + 16
        for heap in (self._open, self._large, self._late, self._late_large, self._by_size):
            if len(heap) > most:
                heap[:] = {entry for entry in heap if abs(entry[1]) in self._by_number}
                heapq.heapify(heap)

    def _first(self, small: Heap, large: Heap, now: float, reserved: bool) -> QueueEntry[T] | None:
        place = self._front(small)
        if large and (other := self._front(large)) and other.may_start(now, reserved):
            return other if not place or large[0] < small[0] else place
        return place

    def _whose_turn(self, on_time: QueueEntry[T], late: QueueEntry[T]) -> QueueEntry[T]:
        assert late.due
        if (late.stamp + late.due.back, late.number) > (on_time.stamp, on_time.number):
            return on_time
        if not late.due.firm:
            self._late_passed = (self._late_passed + 1) % OVERDUE_EVERY
            return on_time if self._late_passed else late
        return late

    def _make_room(self, newcomer: QueueEntry[T], due: DeadlineState) -> T | None:
        ahead, self._backlog = self._backlog, self._backlog + due.work
        heapq.heappush(self._by_size, (-due.work, -newcomer.number))
        if ahead <= due.room:
            return None
        largest = self._front(self._by_size)
        assert largest and largest.due
        if largest.due.allowance > _ALIKE * due.allowance:  # or a short one would buy a way past
            return None
        self._yield(largest, largest.due)
        return largest.item

    def _yield(self, place: QueueEntry[T], due: DeadlineState) -> None:
        place.late = True
        self._backlog -= due.work
        heap = self._late if place.deferred_until is None else self._late_large
        heapq.heappush(heap, (place.stamp + due.back, place.number))

    def _front(self, heap: Heap) -> QueueEntry[T] | None:
        while heap:
            place = self._by_number.get(abs(heap[0][1]))
            if place and place.late == (heap is self._late or heap is self._late_large):
                return place
            heapq.heappop(heap)
        return None

    def _insert(self, place: QueueEntry[T]) -> None:
        self._by_number[place.number] = self._places[place.item] = place
        heap = self._open if place.deferred_until is None else self._large
        heapq.heappush(heap, (place.rank, place.number))
