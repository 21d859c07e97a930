"""The backends, as far as the line cares: their slots, and whether they take work."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field


@dataclass(eq=False)
class Backend:
    name: str
    busy: int = 0
    healthy: bool = True
    starting: bool = False  # it is out, but known to be on its way
    trouble: str = ""  # what it did last that was wrong; completes "it ..."
    failures: Counter[str] = field(default_factory=Counter)  # by cause
    last_turn: int = 0


class Pool:
    def __init__(self, backends: Iterable[Backend], slots: int) -> None:
        self.busy = 0
        self._turns = 0
        self.private = False  # other replicas have backends of their own, and not these
        self.slots_elsewhere = 0
        self.paused = False
        self.on_resize: Callable[[int], None] = lambda slots: None
        self.configure(backends, slots)

    def configure(self, backends: Iterable[Backend], slots: int) -> None:
        self.configured_slots = self.slots_each = slots
        self.backends = list(backends)
        self.recount()

    def agree(self, slots: int, backends_elsewhere: int) -> None:
        """On the fewest slots that any replica allows."""
        elsewhere = slots * backends_elsewhere if self.private else 0
        if (slots, elsewhere) != (self.slots_each, self.slots_elsewhere):
            self.slots_each, self.slots_elsewhere = slots, elsewhere
            self.recount()

    def recount(self) -> None:
        self.healthy = [backend for backend in self.backends if backend.healthy]
        self.on_resize(0 if self.paused else self.slots + self.slots_elsewhere)

    @property
    def slots(self) -> int:
        return len(self.healthy) * self.slots_each

    def vacancy(self, limit: int) -> Backend | None:
        """The least busy backend with fewer than `limit` requests. Equals take turns."""
        best = None
        if self.paused:
            return None
        for backend in self.healthy:
            if backend.busy < limit and (
                best is None or (backend.busy, backend.last_turn) < (best.busy, best.last_turn)
            ):
                best = backend
        return best

    def occupy(self, backend: Backend) -> None:
        backend.busy += 1
        self.busy += 1
        backend.last_turn = self._turns = self._turns + 1

    def vacate(self, backend: Backend) -> None:
        backend.busy -= 1
        self.busy -= 1
