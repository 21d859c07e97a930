"""Replays requests through the server's own queue, in front of simulated backends."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.backend_model import BackendModel, SimulatedBackend
from nudge_scheduler.policy.classes import Estimate, OrderingKeys
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.machine import Machine, MachineLimit
from nudge_scheduler.policy.ranks import Policy, cost_of, slots_for_large
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo, Share

_ONE_BACKEND = {"": BackendModel()}


@dataclass(slots=True, eq=False)
class SimulatedRequest:
    """One request in a replay. The fields from `large` on are filled in as it goes."""

    number: int
    arrived: float
    size: float
    estimate: Estimate
    share: Share = EVERYONE
    large: bool = False  # as the reserve counts it
    machine: str = ""
    started: float | None = None
    work: float = math.nan  # as the scheduler would measure it, if it ran
    rejected: bool = False  # by its backend


class Replay:
    """A queue and its backends, on a clock that the caller advances.

    Each backend has a hard limit of `slots`, which the policy's slot plan may lower. `finished`
    receives each request and the time that it ended. A request leaves the queue once it has waited
    for `client_timeout`.
    """

    def __init__(
        self,
        slots: int,
        policy: Policy,
        finished: Callable[[SimulatedRequest, float], None],
        client_timeout: float = math.inf,
        fair: bool = False,
        backends: Mapping[str, BackendModel] = _ONE_BACKEND,
    ) -> None:
        self._finished, self._client_timeout = finished, client_timeout
        self._hard_limit = MachineLimit(slots, slots)
        self._machines = [Machine(name, self._hard_limit) for name in backends]
        self.backends = {
            name: SimulatedBackend[SimulatedRequest](model) for name, model in backends.items()
        }
        self._queue: FairQueue[SimulatedRequest] = FairQueue(self._flow_info_of)
        if fair:
            self._queue.start_sharing()
        self._large_running, self._retry_at = 0, math.inf
        self.set_policy(policy, 0.0)

    @property
    def depth(self) -> int:
        return len(self._queue)

    def running(self) -> Iterator[SimulatedRequest]:
        return (each for machine in self._machines for each in machine.running)  # type: ignore[misc]

    def set_policy(self, policy: Policy, now: float) -> None:
        self.policy = policy
        limits = policy.slot_plan.limits if policy.slot_plan else {}
        for machine in self._machines:
            machine.clock(now)
            machine.limit = limits.get(machine.name, self._hard_limit)
        slots = sum(machine.limit.slots for machine in self._machines)
        self._large_slots = slots_for_large(slots, policy.parameters)
        self._fill(now)

    def arrive(
        self, request: SimulatedRequest, ordering_keys: OrderingKeys = (), route: str = ""
    ) -> None:
        """Add a request. Call `advance` with the time of its arrival first."""
        placement = self.policy.place(request.estimate, self.policy.deadline_for(route)[0])
        request.large = placement.reserve_delay > 0
        self._queue.push(request, placement, request.arrived, ordering_keys)
        self._fill(request.arrived)

    def advance(self, until: float) -> None:
        """Play every end, and every client's departure, up to a time."""
        waiting, backends = self._queue.entries, self.backends
        while True:
            now, machine = self._retry_at, None
            for each in self._machines:
                if (end := backends[each.name].next_end) <= now:
                    now, machine = end, each
            oldest = next(iter(waiting)) if waiting else None
            if oldest and (left_at := oldest.arrived + self._client_timeout) < min(now, until):
                self._queue.remove(oldest)
                self._finished(oldest, left_at)
                self._fill(left_at)
            elif now > until or now == math.inf:
                return
            else:
                if machine:
                    self._end(backends[machine.name].finish(), machine, now)
                self._fill(now)

    def _flow_info_of(self, request: SimulatedRequest) -> FlowInfo:
        return FlowInfo(request.share, cost_of(request.estimate, self.policy.parameters))

    def _fill(self, now: float) -> None:
        """Start requests as `LocalAllocator.fill` does."""
        queue, machines, self._retry_at = self._queue, self._machines, math.inf
        while queue.entries:
            if len(machines) > 1:
                machines = sorted(machines, key=lambda machine: len(machine.running))
            if machine := next((m for m in machines if len(m.running) < m.limit.slots), None):
                if not (entry := queue.front(now, self._large_running >= self._large_slots)):
                    self._retry_at = queue.deferred_until
                    return
            elif not (entry := queue.smallest_to_pass()) or not (
                machine := next(
                    (m for m in machines if m.admits_beside(entry.pass_size or 0.0, now)), None
                )
            ):
                return
            queue.pick(entry)
            queue.remove(entry.item)
            self._start(entry.item, machine, now)

    def _start(self, request: SimulatedRequest, machine: Machine, now: float) -> None:
        request.machine, request.started = machine.name, now
        self._large_running += request.large
        machine.add(request, cost_of(request.estimate, self.policy.parameters), now)
        backend = self.backends[machine.name]
        if backend.count < backend.model.rejects_above:
            backend.start(now, request.size, request)
        else:
            request.rejected = True
            self._end(request, machine, now)

    def _end(self, request: SimulatedRequest, machine: Machine, now: float) -> None:
        request.work = machine.remove(request, now)
        self._large_running -= request.large
        self._queue.settle(request, request.work)
        self._finished(request, now)


def replay(
    rows: Floats,
    slots: int,
    policy: Policy,
    responses: Floats,
    backends: Mapping[str, BackendModel] = _ONE_BACKEND,
) -> Iterator[None]:
    """Fill in the response times for rows of `History`, which must be in order of arrival.

    This yields after each row, so that a server can go on with its work meanwhile.
    """
    ends = [0.0] * len(rows)
    queue = Replay(
        slots, policy, lambda each, end: ends.__setitem__(each.number, end), backends=backends
    )
    for number, (now, size, estimate, spread) in enumerate(rows.tolist()):
        queue.advance(now)
        queue.arrive(SimulatedRequest(number, now, size, Estimate(estimate, spread)))
        yield
    queue.advance(math.inf)
    responses[:] = np.array(ends) - rows[:, 0]
