"""The backends as the dispatcher sees them: their slots, and whether they take requests."""

from collections import Counter
from collections.abc import Callable, Iterable
from enum import Enum, auto

from nudge_scheduler.policy.machine import Machine, SlotPlan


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

    def __init__(self, name: str, slots: int, machine_name: str = "") -> None:
        self.name = name
        self.configured_slots = slots
        self.slots = slots  # the hard limit, which another replica's lower setting reduces
        self.machine_name = machine_name or name  # The workers of --app share one machine.
        self.machine: Machine | None = None  # has the learned limit, under --slots auto
        self.busy = 0  # slots that this process has taken
        self.state = BackendState.HEALTHY
        self.trouble = ""  # its latest failure, in words that complete "it ..."
        self.failures: Counter[str] = Counter()  # by cause
        self.last_used = 0  # the number of the latest start on it

    @property
    def limit(self) -> int:
        """The limit in force, apart from the small requests that may run beside large ones."""
        return min(self.slots, self.machine.limit.slots) if self.machine else self.slots

    @property
    def healthy(self) -> bool:
        return self.state is BackendState.HEALTHY


class Pool:
    """All the backends, with totals of their slots. Call `recount` after changing a backend.

    `on_resize` receives the number of slots that a FCFS queue would have in our place.
    """

    def __init__(self, on_resize: Callable[[int], None], private: bool = False) -> None:
        self.backends: list[Backend] = []
        self.healthy: list[Backend] = []
        self.slots = 0  # on healthy backends
        self.busy = 0
        self.paused = False
        self.private = private  # True if each replica has backends of its own, as under --app
        self.slots_elsewhere = 0  # on other replicas' private backends
        self.machines_elsewhere: list[str] = []  # the names of those backends' machines
        self._machines: dict[str, Machine] = {}
        self._on_resize = on_resize
        self._starts = 0

    def set_backends(self, backends: Iterable[Backend]) -> None:
        self.backends = list(backends)
        self.recount()

    def set_plan(self, plan: SlotPlan | None, now: float) -> None:
        """Put learned limits in force, or with None remove them."""
        if not (plan or self._machines):
            return
        earlier, self._machines = self._machines, {}
        for name, limit in plan.limits.items() if plan else ():
            machine = self._machines[name] = earlier.get(name) or Machine(name, limit)
            machine.clock(now)  # The work so far was done at the earlier speed.
            machine.limit = limit
        self.recount()

    def recount(self) -> None:
        self.healthy = [backend for backend in self.backends if backend.healthy]
        slots_at: Counter[str] = Counter()
        for backend in self.backends:
            backend.machine = self._machines.get(backend.machine_name)
            slots_at[backend.machine_name] += backend.slots * backend.healthy
        own = {name: self._within_plan(name, slots) for name, slots in slots_at.items()}
        self.slots = sum(slots for slots, _ in own.values())
        parallel = sum(fcfs_slots for _, fcfs_slots in own.values())
        if self._machines:
            others = (
                self._machines.get(name) for name in self.machines_elsewhere if name not in own
            )
            parallel += sum(machine.limit.fcfs_slots for machine in others if machine)
        else:
            parallel += self.slots_elsewhere
        self._on_resize(0 if self.paused else parallel)

    def vacancy(self, sharers: int = 1) -> Backend | None:
        """Return the least busy backend that has a free slot. Ties go to the least recently used.

        While Redis is away, `sharers` replicas each use an equal part of every backend's slots.
        """
        best = None
        if self.paused:
            return None
        for backend in self.healthy:
            machine = backend.machine
            if (
                backend.busy * sharers < backend.slots
                and (not machine or len(machine.running) * sharers < machine.limit.slots)
                and (
                    best is None or (backend.busy, backend.last_used) < (best.busy, best.last_used)
                )
            ):
                best = backend
        return best

    def room_beside(self, size: float, now: float) -> Backend | None:
        """Return the least busy backend that takes a request of this size beside larger ones."""
        open_to_it = (
            backend
            for backend in (() if self.paused else self.healthy)
            if backend.busy < backend.slots
            and backend.machine
            and backend.machine.admits_beside(size, now)
        )
        return min(open_to_it, key=lambda backend: (backend.busy, backend.last_used), default=None)

    def occupy(self, backend: Backend) -> None:
        backend.busy += 1
        self.busy += 1
        backend.last_used = self._starts = self._starts + 1

    def vacate(self, backend: Backend) -> None:
        backend.busy -= 1
        self.busy -= 1

    def _within_plan(self, machine_name: str, slots: int) -> tuple[int, int]:
        """Return how many of a machine's slots are in force, and how many FCFS would use."""
        if machine := self._machines.get(machine_name):
            return min(slots, machine.limit.slots), min(slots, machine.limit.fcfs_slots)
        return slots, slots
