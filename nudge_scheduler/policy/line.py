"""The waiting line: heaps of ranks. Every operation costs O(log n) or less, amortised."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from nudge_scheduler.policy.classes import Kin, SizeClass
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE, Placement, rank

T = TypeVar("T", bound=Hashable)
_LARGE = SizeClass.LARGE


class Place(Generic[T]):
    """One item's standing in the line."""

    __slots__ = ("demote_by", "held_until", "item", "kin", "late_from", "number", "rank", "ranked")

    def __init__(
        self, item: T, number: int, ranked: float, placement: Placement, now: float
    ) -> None:
        self.item = item
        self.number = number  # of its arrival, which breaks ties
        self.rank = self.ranked = ranked  # now, and on arrival
        self.kin: Kin = ()
        self.demote_by = placement.demote_by
        self.late_from = now + placement.slack if placement.demote_by else math.inf
        self.held_until = now + placement.hold if placement.hold else None


Heap = list[tuple[float, int]]  # of ranks and numbers; may hold those of items since removed


class Line(Generic[T]):
    def __init__(self) -> None:
        self._open: Heap = []
        self._large: Heap = []  # those that a reserve may hold back
        self._by_number: OrderedDict[int, Place[T]] = OrderedDict()  # oldest first
        self._places: dict[T, Place[T]] = {}
        self._latest_of: dict[int, Place[T]] = {}  # each kin, while it waits
        self._arrivals = 0
        self._position = 0.0
        self._run = 0
        self._last_arrival: float | None = None

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, item: T) -> bool:
        return item in self._places

    def __iter__(self) -> Iterator[T]:
        """In order of arrival."""
        return (place.item for place in self._by_number.values())

    def push(self, item: T, placement: Placement, now: float, kin: Kin = ()) -> Place[T]:
        """However parameters and estimates move, nobody passes its own kin."""
        place = self.count_in(item, placement, now)
        place.kin = kin
        for key in kin:
            if (twin := self._latest_of.get(key)) and twin.ranked > place.rank:
                place.rank = place.ranked = twin.ranked
            self._latest_of[key] = place
        self._insert(place)
        return place

    def count_in(self, item: T, placement: Placement, now: float) -> Place[T]:
        """The place of an arrival, which counts even if it need not wait."""
        rule = placement.rule
        # One position serves both kinds of rule and only grows, so no change of policy can
        # strand those already waiting.
        if not rule.by_clock:
            self._position += 1
        elif self._last_arrival is not None:
            self._position += now - self._last_arrival
        self._last_arrival = now
        self._arrivals += 1
        ranked = rank(
            self._position, self._run, placement.lead - placement.usual_lead, rule.within_run
        )
        self._run = self._run + 1 if placement.size_class is _LARGE else 0
        return Place(item, self._arrivals, ranked, placement, now)

    def put_back(self, place: Place[T]) -> None:
        """Return a popped item to the place it had. It has had its turn, and keeps it."""
        place.rank, place.late_from = place.ranked, math.inf
        self._insert(place)
        self._by_number.move_to_end(place.number, last=False)

    def pop(self, now: float, reserved: bool = False) -> tuple[T, bool] | None:
        """The next to serve, and whether it leaves an earlier arrival still waiting.

        If the free slot is `reserved`, there may be nobody for it until `held_until`.
        """
        demoted = 0
        while True:
            heap, place = self._open, self._front(self._open)
            if self._large and (large := self._front(self._large)):
                may = not reserved or now >= (large.held_until or 0)
                if may and (not place or self._large[0] < heap[0]):
                    heap, place = self._large, large
            if not place:
                return None
            if now <= place.late_from or demoted == DEMOTIONS_AT_ONCE:
                break
            demoted += 1
            place.rank, place.late_from = place.rank + place.demote_by, math.inf
            heapq.heapreplace(heap, (place.rank, place.number))
        heapq.heappop(heap)
        passed = next(iter(self._by_number)) < place.number
        self._forget(place)
        return place.item, passed

    @property
    def held_until(self) -> float:
        """When the first of the large may take even a reserved slot."""
        place = self._front(self._large)
        return place.held_until if place and place.held_until else math.inf

    def remove(self, item: T) -> None:
        """A removed item still counts as an arrival: its neighbours keep their ranks."""
        self._forget(self._places[item])
        for heap in (self._open, self._large):
            if len(heap) > 2 * len(self._places) + 16:
                heap[:] = {entry for entry in heap if entry[1] in self._by_number}
                heapq.heapify(heap)

    def _front(self, heap: Heap) -> Place[T] | None:
        while heap:
            ranked, number = heap[0]
            if (place := self._by_number.get(number)) and place.rank == ranked:
                return place
            heapq.heappop(heap)
        return None

    def _insert(self, place: Place[T]) -> None:
        self._by_number[place.number] = self._places[place.item] = place
        heap = self._open if place.held_until is None else self._large
        heapq.heappush(heap, (place.rank, place.number))

    def _forget(self, place: Place[T]) -> None:
        del self._by_number[place.number], self._places[place.item]
        for key in place.kin:
            if self._latest_of.get(key) is place:
                del self._latest_of[key]
