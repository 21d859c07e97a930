"""Tracks which affinity keys would be warm at the shadows' simulated backends."""

import heapq
import itertools
from collections import Counter

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.policy.affinity import Affinity, RecentKeys


class QueueKeys:
    """The warm keys of the FCFS shadow, where a request takes the slot that came free first."""

    def __init__(self) -> None:
        self._shape = 0, 0
        self._free: list[tuple[float, int, RecentKeys]] = []  # a heap, by when each slot is free
        self._order = itertools.count()
        self._running: dict[RequestRecord, tuple[RecentKeys, int]] = {}

    def resize(self, backends: int, slots: int) -> None:
        if (backends, slots) != self._shape:
            self._shape, keys = (backends, slots), [RecentKeys() for _ in range(max(backends, 1))]
            self._free = [(0.0, next(self._order), keys[n % len(keys)]) for n in range(slots)]

    def start(self, record: RequestRecord) -> int:
        """Give a request a slot, unless it has one, and return its key's recency there."""
        if record not in self._running:
            keys = heapq.heappop(self._free)[2] if self._free else RecentKeys()
            self._running[record] = keys, keys.use(record.affinity_key)
        return self._running[record][1]

    def end(self, record: RequestRecord, moment: float) -> None:
        if (running := self._running.pop(record, None)) and len(self._free) < self._shape[1]:
            heapq.heappush(self._free, (moment, next(self._order), running[0]))


class MachineKeys:
    """The warm keys of one machine in the no-proxy shadow.

    Some servers regroup the requests that they hold, as Ollama does. The shadow assumes that every
    server does, so a key also counts as warm while another request with it is at the machine.
    """

    def __init__(self) -> None:
        self._recent = RecentKeys()
        self._present: Counter[str] = Counter()

    def start(self, key: str, affinity: Affinity) -> bool:
        """Return True if the key is cold."""
        self._present[key] += 1
        return self._present[key] == 1 and affinity.is_cold(self._recent.use(key))

    def end(self, key: str) -> None:
        self._present[key] -= 1
        if not self._present[key]:
            del self._present[key]
