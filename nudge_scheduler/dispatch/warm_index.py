"""Keeps track of which affinity keys are warm at which backends."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Generic, TypeVar

from nudge_scheduler.policy.affinity import KEYS_TRIED, RecentKeys

B = TypeVar("B", bound=Hashable)


class WarmIndex(Generic[B]):
    """Each backend's recent keys, and each warm key's backends. Both are bounded by the pool."""

    def __init__(self) -> None:
        self.warm_keys = 1  # how many a backend keeps
        self._recent: dict[B, RecentKeys] = {}
        self._backends: dict[str, dict[B, None]] = {}

    def rebuild(self, backends: Iterable[B], warm_keys: int) -> None:
        """Forget every backend but these, and take so many of each one's keys to be warm."""
        self._recent = {each: self._recent.get(each) or RecentKeys() for each in backends}
        self._backends, self.warm_keys = {}, warm_keys
        for backend, keys in self._recent.items():
            for key in keys[:warm_keys]:
                self._backends.setdefault(key, {})[backend] = None

    def backends_with(self, key: str) -> Collection[B]:
        return self._backends.get(key, ())

    def keys_to_try(self, backend: B) -> Sequence[str]:
        """Return the warm keys for which a free backend looks in the queue."""
        return self._recent[backend][: min(self.warm_keys, KEYS_TRIED)]

    def use(self, backend: B, key: str) -> int:
        """Note that a request with this key has started, and return the key's recency."""
        keys, warm_keys = self._recent[backend], self.warm_keys
        oldest = keys[warm_keys - 1] if len(keys) >= warm_keys else None
        if (recency := keys.use(key)) >= warm_keys:
            self._backends.setdefault(key, {})[backend] = None
            if oldest:
                del (others := self._backends[oldest])[backend]
                if not others:
                    del self._backends[oldest]
        return recency
