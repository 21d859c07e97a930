"""The backends as the dispatcher sees them: their slots, their health, and which to choose."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from nudge_scheduler.dispatch.warm_index import WarmIndex
from nudge_scheduler.policy.machine import Machine, MachineLimit, SlotPlan


class BackendState(Enum):
    """Whether a backend takes requests and, if not, why. `backends/health.py` changes it."""

    HEALTHY = auto()
    UNREACHABLE = auto()  # until a health probe succeeds
    EJECTED = auto()  # for a while, after too many consecutive failures
    STARTING = auto()  # until its first health check, or until a worker has loaded the app
    # The rest apply only to the worker processes of --app.
    BLOCKED = auto()  # in a background task
    STUCK = auto()  # in a request that has timed out, so the process is being replaced
    STOPPED = auto()


# A backend in one of these states will be back soon, so its absence is not an outage.
RETURNING = frozenset({BackendState.STARTING, BackendState.BLOCKED, BackendState.STUCK})


@dataclass
class Lookup:
    """What is known of one DNS name whose addresses are backends."""

    addresses: list[str] = field(default_factory=list)  # from the latest lookup that succeeded
    trouble: str = "has not been looked up yet"  # completes "the name ...", or is empty
    failures: int = 0


class Backend:
    """Something that runs requests. A slot is room for one request at it."""

    def __init__(self, name: str, slots: int, machine_name: str = "") -> None:
        self.name = name
        self.configured_slots = slots
        self.slots = slots  # the hard limit, which another replica's lower setting reduces
        self.has_fixed_limit = False  # True if a number was given for it, so none is learned
        self.for_large = False  # It is for large requests and jobs, and may have a low priority.
        self.host = ""  # Backends on one host share its cores.
        self.group = ""  # the DNS name under which it was discovered, if any
        self.slowness = 1.0  # how many times as long as is typical its requests take
        self.weight = 1.0  # what each request at it counts for, when a backend is chosen
        self.machine_name = machine_name or name  # The workers of --app share one machine.
        self.machine: Machine | None = None  # has the learned limit, under --slots auto
        self.busy = 0  # slots that this process has taken
        self.state = BackendState.HEALTHY
        self.trouble = ""  # its latest failure, in words that complete "it ..."
        self.failures: Counter[str] = Counter()  # by cause
        self.starts = 0
        self.listens = True  # by the checks that are made until its first request

    @property
    def limit(self) -> int:
        """The limit in force. A learned one is on computing, so this is for typical requests."""
        return min(self.slots, self.machine.limit.slots) if self.machine else self.slots

    @property
    def healthy(self) -> bool:
        return self.state is BackendState.HEALTHY

    @property
    def up(self) -> bool:
        """False if it is out of service, or has had no request and cannot be reached."""
        return self.healthy and bool(self.starts or self.listens)

    @property
    def next_load(self) -> float:
        """Its load with one more request, by which backends are chosen."""
        return (self.busy + 1) * self.weight

    def has_room(self, sharers: int, waiting: int = 0) -> bool:
        """Return True if a slot is free, when `sharers` processes split the slots equally.

        A learned limit grows with the number of clients that are `waiting` behind the request.
        """
        machine = self.machine
        return self.busy * sharers < self.slots and (
            not machine or machine.admits(waiting, sharers)
        )


class Vacancies:
    """Chooses among the healthy backends of one kind.

    Those that are under their limits are grouped by their load with one more request, so that
    choosing among hundreds costs no more than choosing among two.
    """

    def __init__(self) -> None:
        self.backends: list[Backend] = []
        self._by_load: dict[float, dict[Backend, None]] = {}
        self._load_of: dict[Backend, float | None] = {}  # None if it is full
        self._only: Backend | None = None  # With one backend, the groups are not kept.

    def vacancy(self, sharers: int = 1, waiting: int = 0) -> Backend | None:
        """Return the least loaded backend that has a free slot. Equals take turns.

        While Redis is away, `sharers` replicas each use an equal part of every backend's slots.
        """
        if only := self._only:
            return only if only.has_room(sharers, waiting) else None
        for load in sorted(self._by_load):
            for backend in self._by_load[load]:
                if backend.has_room(sharers, waiting):
                    return backend
        return None

    def warm_vacancy(
        self, warm: Collection[Backend], least_loaded: Backend, extra_load: float, sharers: int
    ) -> Backend | None:
        """Like `vacancy`, among the backends where a key is warm.

        It may have at most `extra_load` more than the least loaded, so that one popular key cannot
        crowd a backend that has many slots.
        """
        if least_loaded in warm:
            return least_loaded
        most = least_loaded.next_load + extra_load
        for load in sorted(self._by_load) if warm else ():
            if load > most:
                break
            group = self._by_load[load]
            for backend in warm if len(warm) < len(group) else group:
                if backend in warm and backend in group and backend.has_room(sharers):
                    return backend
        return None

    def room_beside(self, size: float, waiting: int, now: float, sharers: int) -> Backend | None:
        """Return the least loaded backend that takes a request of this size beside larger ones."""
        open_to_it = (
            backend
            for backend in self.backends
            if backend.busy * sharers < backend.slots
            and backend.machine
            and backend.machine.admits_beside(size, waiting, now)
        )
        return min(open_to_it, key=lambda each: each.next_load, default=None)

    def move(self, backend: Backend) -> None:
        """Put a backend at the back of the group for its present load, if it is one of these."""
        by_load, load_of = self._by_load, self._load_of
        if backend not in load_of:
            return
        if (load := load_of[backend]) is not None:
            del (group := by_load[load])[backend]
            if not group:
                del by_load[load]
        if backend.busy < backend.slots:
            load = load_of[backend] = backend.next_load
            by_load.setdefault(load, {})[backend] = None
        else:
            load_of[backend] = None

    def regroup(self, backends: list[Backend]) -> None:
        """Group these backends afresh, keeping the order in which they take turns."""
        in_turn = [each for group in self._by_load.values() for each in group]
        self.backends, self._only = backends, backends[0] if len(backends) == 1 else None
        self._by_load, self._load_of = {}, {} if self._only else dict.fromkeys(backends)
        for backend in dict.fromkeys(in_turn + backends):
            self.move(backend)


class Pool:
    """All the backends, with totals of their slots. Call `recount` after changing a backend.

    `on_resize` receives the number of slots that a FCFS queue would have instead.
    """

    def __init__(self, on_resize: Callable[[int], None], private: bool = False) -> None:
        self.backends: list[Backend] = []
        self.healthy: list[Backend] = []
        self.slots = 0  # on healthy backends
        self.busy = 0
        self.paused = False
        self.private = private  # True if each replica has backends of its own, as under --app
        self.slots_elsewhere = 0  # on other replicas' private backends
        self.machines_elsewhere: dict[str, bool] = {}  # those backends' machines; True if for large
        self.lookups: dict[str, Lookup] = {}  # by the `dns+` URL
        self.weights: dict[str, float] = {}  # by backend name; only those that are not 1
        self.warm: WarmIndex[Backend] = WarmIndex()
        self._machines: dict[str, Machine] = {}
        self._on_resize = on_resize
        # If either kind has no healthy backend, the other counts as ordinary and serves everything.
        self.divided = False
        self.ordinary, self.for_large = Vacancies(), Vacancies()

    @property
    def all_slots(self) -> int:
        """The slots that serve the whole queue, including those at other replicas."""
        return self.slots + self.slots_elsewhere

    def set_backends(self, backends: Iterable[Backend]) -> None:
        self.backends = list(backends)
        self.warm.rebuild(self.backends, self.warm.warm_keys)
        self.recount()

    def set_plan(self, plan: SlotPlan | None, now: float) -> None:
        """Put learned limits in force, or with None remove them."""
        if not (plan or self._machines):
            return
        earlier, self._machines = self._machines, {}
        for name, limit in plan.limits.items() if plan else ():
            machine = self._machines[name] = earlier.get(name) or Machine(name, limit)
            machine.set_limit(limit, now)
        self.recount()

    def recount(self) -> None:
        self.healthy = [backend for backend in self.backends if backend.healthy]
        slots_at: Counter[str] = Counter()
        for backend in self.backends:
            backend.machine = self._machines.get(backend.machine_name)
            slots_at[backend.machine_name] += backend.slots * backend.healthy
        self._regroup()
        own = {name: self._within_plan(name, slots) for name, slots in slots_at.items()}
        self.slots = sum(slots for slots, _ in own.values())
        under_fcfs = sum(fcfs_slots for _, fcfs_slots in own.values())
        if self._machines:
            others = (
                self._machines.get(name) for name in self.machines_elsewhere if name not in own
            )
            under_fcfs += sum(_fcfs_slots(machine.limit) for machine in others if machine)
        else:
            under_fcfs += self.slots_elsewhere
        self._on_resize(0 if self.paused else under_fcfs)

    def set_weight(self, backend: Backend, weight: float) -> None:
        if weight != backend.weight:
            backend.weight = weight
            self._regroup()

    def occupy(self, backend: Backend) -> None:
        backend.busy += 1
        backend.starts += 1
        self.busy += 1
        if len(self.healthy) > 1:
            (self.for_large if self.divided and backend.for_large else self.ordinary).move(backend)

    def vacate(self, backend: Backend) -> None:
        backend.busy -= 1
        self.busy -= 1
        if len(self.healthy) > 1:
            (self.for_large if self.divided and backend.for_large else self.ordinary).move(backend)

    def _regroup(self) -> None:
        large = [each for each in self.healthy if each.for_large]
        self.divided = 0 < len(large) < len(self.healthy)
        ordinary = [each for each in self.healthy if not (self.divided and each.for_large)]
        self.ordinary.regroup([] if self.paused else ordinary)
        self.for_large.regroup(large if self.divided and not self.paused else [])
        self.weights = {each.name: each.weight for each in self.healthy if each.weight != 1}

    def _within_plan(self, machine_name: str, slots: int) -> tuple[int, int]:
        """Return how many of a machine's slots are in force, and how many FCFS would use."""
        if machine := self._machines.get(machine_name):
            return min(slots, machine.limit.slots), min(slots, _fcfs_slots(machine.limit))
        return slots, slots


def _fcfs_slots(limit: MachineLimit) -> int:
    """Return the best limit for a FCFS queue, in which the shadow puts the requests' computing."""
    cores, batching = limit.speed
    return limit.ceiling if batching or cores > limit.ceiling else round(cores)
