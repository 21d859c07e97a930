"""The rules of `--affinity`, for backends on which a change of key is slow.

A request's *key* is the digest of one of its fields, such as the name of a model. A key is *warm*
at a backend if it is among the few that the backend served most recently, and otherwise *cold*.
`replicas/lua/affinity.lua` has the same rules for Redis.
"""

import math
from typing import NamedTuple

REMEMBERED = 64  # keys, for each backend
# A key's recency at a backend is the number of other keys served there since, or one of these.
FORGOTTEN, FIRST_KEY = REMEMBERED, REMEMBERED + 1
KEYS_TRIED = 8  # the warm keys for which a free backend looks in the queue
REACH = 10  # how far a request may move forward, in costs of one change
ASSUMED_COST = 1.0  # seconds, so that the first burst is grouped before anything is measured


class Affinity(NamedTuple):
    """What has been learned about changes of key. Times are in seconds."""

    reach: float = REACH * ASSUMED_COST  # how far a request with a warm key may move forward
    warm_keys: int = 1  # how many keys a backend keeps warm
    cost: float = 0.0  # the time that a cold key adds, or 0 until that has been measured
    cost_range: float = 0.0  # Most changes take within this of `cost`.
    settled: bool = False  # False during the first few dozen requests, unless the cost is known

    def is_cold(self, recency: int) -> bool:
        return recency >= self.warm_keys

    def extra_load(self, size: float, auto_slots: bool) -> float:
        """Return how many more requests a warm backend may have than the least loaded one.

        A fixed limit says that the backend can run so many at once. Under `--slots auto` they may
        only queue inside it, so the extra ones must not take longer than one change would.
        """
        return self.reach / (REACH if auto_slots else 1) / max(size, 1e-6)

    def hides_size(self, size: float, estimate: float) -> bool:
        """Return True if a request with a cold key says too little about its size to learn from."""
        expected = (size - self.cost) / 2 if math.isnan(estimate) else estimate
        return not self.settled or self.cost_range >= expected

    def size_if_warm(self, size: float, estimate: float) -> float:
        """Take the time of the change out of the measured size of a request with a cold key.

        The change is assumed to explain as much of the estimate's error as its range allows.
        Otherwise a slow load that varies by seconds would swamp a size of milliseconds.
        """
        excess = min(size, self.cost) if math.isnan(estimate) else size - estimate
        change = min(max(excess, self.cost - self.cost_range, 0), self.cost + self.cost_range)
        return size - change if size >= change else min(size, estimate)

    def size_elsewhere(self, size: float, estimate: float, recency: int, cold: bool) -> float:
        """Return the size that a request would have had at a backend where its key is `cold`."""
        if cold == self.is_cold(recency):
            return size
        return size + self.cost if cold else self.size_if_warm(size, estimate)


class RecentKeys(list[str]):
    """The keys that one backend has served, latest first."""

    def use(self, key: str) -> int:
        """Note that a request with this key has started, and return the key's recency."""
        if key in self:
            recency = self.index(key)
            del self[recency]
        else:
            recency = FORGOTTEN if self else FIRST_KEY
            del self[REMEMBERED - 1 :]
        self.insert(0, key)
        return recency


def is_switch(recency: int) -> bool:
    """Return True if a request started on a backend that last served another key."""
    return 0 < recency < FIRST_KEY
