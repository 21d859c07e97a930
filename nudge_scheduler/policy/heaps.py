"""Reads a heap in order without changing it."""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T", bound=tuple[Any, ...])

# A reader that goes further is skipping outdated items, and sorting is several times as fast then.
_WALKED = 500


def ascending(heap: Sequence[T]) -> Iterator[T]:
    """Yield the items from the least. The first few are cheap, however long the heap is."""
    frontier = [(heap[0], 0)] if heap else []
    for _ in range(min(len(heap), _WALKED)):
        item, at = heapq.heappop(frontier)
        yield item
        for child in range(2 * at + 1, min(2 * at + 3, len(heap))):
            heapq.heappush(frontier, (heap[child], child))
    yield from sorted(heap)[_WALKED:]
