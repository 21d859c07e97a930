"""The waiting line: a heap of ranks. Every operation costs O(log n) or less, amortised."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from nudge_scheduler.policy.classes import SizeClass
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE, Placement, rank

T = TypeVar("T", bound=Hashable)
Place = tuple[float, int]  # rank, then arrival number to break ties
_LARGE = SizeClass.LARGE
_NEVER = math.inf, 0.0


class Line(Generic[T]):
    def __init__(self) -> None:
        self._heap: list[Place] = []  # may hold places of items since removed
        self._items: OrderedDict[int, T] = OrderedDict()  # by arrival number, oldest first
        self._places: dict[T, Place] = {}
        self._demotions: dict[int, tuple[float, float]] = {}  # from when, and by how much
        self._arrivals = 0
        self._position = 0.0
        self._run = 0
        self._last_arrival: float | None = None

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, item: T) -> bool:
        return item in self._places

    def __iter__(self) -> Iterator[T]:
        """In order of arrival."""
        return iter(self._items.values())

    def push(self, item: T, placement: Placement, now: float) -> Place:
        place = self.count_in(placement, now)
        self._insert(item, place)
        if placement.demote_by:
            self._demotions[self._arrivals] = now + placement.slack, placement.demote_by
        return place

    def count_in(self, placement: Placement, now: float) -> Place:
        """The place of an arrival, which counts even if it need not wait."""
        size_class, lead, rule, _, _ = placement
        # One position serves both kinds of rule and only grows, so no change of policy can
        # strand those already waiting.
        if not rule.by_clock:
            self._position += 1
        elif self._last_arrival is not None:
            self._position += now - self._last_arrival
        self._last_arrival = now
        self._arrivals += 1
        place = rank(self._position, self._run, lead, rule.within_run), self._arrivals
        self._run = self._run + 1 if size_class is _LARGE else 0
        return place

    def put_back(self, item: T, place: Place) -> None:
        """Return a popped item to the place it had."""
        self._insert(item, place)
        self._items.move_to_end(place[1], last=False)

    def pop(self, now: float) -> tuple[T, bool]:
        """The next to serve, and whether it leaves an earlier arrival still waiting."""
        demoted = 0
        while True:
            ranked, number = heapq.heappop(self._heap)
            if number not in self._items:
                continue
            late_from, demote_by = self._demotions.pop(number, _NEVER)
            if now <= late_from or demoted == DEMOTIONS_AT_ONCE:
                break
            demoted += 1
            self._insert(self._items[number], (ranked + demote_by, number))
        passed = next(iter(self._items)) < number
        item = self._items.pop(number)
        del self._places[item]
        return item, passed

    def remove(self, item: T) -> None:
        """A removed item still counts as an arrival: its neighbours keep their ranks."""
        _, number = self._places.pop(item)
        del self._items[number]
        self._demotions.pop(number, None)
        if len(self._heap) > 2 * len(self._items) + 16:
            self._heap = list(self._places.values())
            heapq.heapify(self._heap)

    def _insert(self, item: T, place: Place) -> None:
        self._items[place[1]] = item
        self._places[item] = place
        heapq.heappush(self._heap, place)
