"""The backends as the dispatcher sees them: their slots, and whether they take requests."""

from collections import Counter
from collections.abc import Callable, Iterable
from enum import Enum, auto


class BackendState(Enum):
    """Whether a backend takes requests and, if not, why. `backends/health.py` changes it."""

    HEALTHY = auto()
    UNREACHABLE = auto()  # until a health probe succeeds
    EJECTED = auto()  # for a while, after too many consecutive failures
    # The rest apply only to our own worker processes.
    STARTING = auto()
    BLOCKED = auto()  # in a background task
    STUCK = auto()  # in a request that we gave up on, so the process is being replaced
    STOPPED = auto()


# A backend in one of these states will be back soon, so its absence is not an outage.
RETURNING = frozenset({BackendState.STARTING, BackendState.BLOCKED, BackendState.STUCK})


class Backend:
    """Something that runs requests. A slot is room for one request at it."""

    def __init__(self, name: str, slots: int) -> None:
        self.name = name
        self.configured_slots = slots
        self.slots = slots  # the limit in force, which another replica's lower setting reduces
        self.busy = 0  # slots that this process has taken
        self.state = BackendState.HEALTHY
        self.trouble = ""  # its latest failure, in words that complete "it ..."
        self.failures: Counter[str] = Counter()  # by cause
        self.last_used = 0  # the number of the latest start on it

    @property
    def healthy(self) -> bool:
        return self.state is BackendState.HEALTHY


class Pool:
    """All the backends, with totals of their slots. Call `recount` after changing a backend."""

    def __init__(self, on_resize: Callable[[int], None], private: bool = False) -> None:
        self.backends: list[Backend] = []
        self.healthy: list[Backend] = []
        self.slots = 0  # on healthy backends
        self.busy = 0
        self.paused = False
        self.private = private  # True if each replica has backends of its own, as under --app
        self.slots_elsewhere = 0  # on other replicas' private backends
        self._on_resize = on_resize
        self._starts = 0

    def set_backends(self, backends: Iterable[Backend]) -> None:
        self.backends = list(backends)
        self.recount()

    def recount(self) -> None:
        self.healthy = [backend for backend in self.backends if backend.healthy]
        self.slots = sum(backend.slots for backend in self.healthy)
        self._on_resize(0 if self.paused else self.slots + self.slots_elsewhere)

    def vacancy(self, sharers: int = 1) -> Backend | None:
        """Return the least busy backend that has a free slot. Ties go to the least recently used.

        While Redis is away, `sharers` replicas each use an equal part of every backend's slots.
        """
        best = None
        if self.paused:
            return None
        for backend in self.healthy:
            if backend.busy * sharers < backend.slots and (
                best is None or (backend.busy, backend.last_used) < (best.busy, best.last_used)
            ):
                best = backend
        return best

    def occupy(self, backend: Backend) -> None:
        backend.busy += 1
        self.busy += 1
        backend.last_used = self._starts = self._starts + 1

    def vacate(self, backend: Backend) -> None:
        backend.busy -= 1
        self.busy -= 1
