"""Gathers the signals of each machine, and turns the governor's decisions into a plan."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.capacity.fit import BELIEVED, Fit
from nudge_scheduler.learning.capacity.governor import (
    OVERLOAD_GAIN,
    Decision,
    Mode,
    Signals,
    govern,
)
from nudge_scheduler.learning.capacity.machine_state import MachineState
from nudge_scheduler.learning.capacity.model import NO_SLOWDOWN, BackendModel
from nudge_scheduler.learning.capacity.samples import KEPT, Sample
from nudge_scheduler.policy.machine import SlotPlan

Running = Mapping[str, Sequence[Sample]]  # for each healthy machine

_DEPARTED_KEPT = 16  # machines, in case they come back or have successors
_KNOWN_AT = 100  # samples, after which a machine that has not slowed is taken not to
_PHASE = 25  # requests for each turn of a gain, which is one block of the fit's evidence
_MUCH_CHANGED = 1.5  # the factor by which a new fit changes the measured work


class Member(NamedTuple):
    """What the settings say of one machine in the pool, whether or not it is healthy."""

    group: str = ""
    fixed_slots: int | None = None
    least_slots: int = 1
    for_large: bool = False
    guest: bool = False  # It is for large requests, and runs on an ordinary machine's cores.


class QueueState(NamedTuple):
    """What the governor needs to know of the queue, which all the machines share."""

    clients: int = 0
    jobs: int = 0
    contested: bool = False
    tenants: bool = False
    lost: bool = False
    unpredictable: bool = False
    observing: bool = False


class SlotPlanner:
    """Holds a `MachineState` for each machine, and the latest decision about it."""

    def __init__(self, max_slots: int) -> None:
        self.max_slots = max_slots
        self.machines: dict[str, MachineState] = {}
        self.decisions: dict[str, Decision] = {}
        self.signals: dict[str, Signals] = {}
        self.plan = self.plan_to_enforce = SlotPlan({})  # They differ only while observing.
        self.changes = 0  # of the fits, by so much that earlier measurements of work are far off
        self._healthy: Sequence[str] = ()
        self._members: Mapping[str, Member] = {}
        self._outage_ended: float | None = None  # while its backlog still waits

    def machine(self, name: str) -> MachineState:
        if name not in self.machines:
            self.machines[name] = MachineState()
        return self.machines[name]

    @property
    def in_pool(self) -> dict[str, MachineState]:
        return {name: self.machine(name) for name in self._healthy}

    @property
    def hosts(self) -> dict[str, MachineState]:
        """The healthy machines that have cores of their own, as they would be with no proxy."""
        return {n: m for n, m in self.in_pool.items() if not self._member(n).guest} or self.in_pool

    @property
    def knows_shares(self) -> bool:
        """True once a slowdown has shown which routes compute."""
        return any(each.fit.believed for each in self.in_pool.values())

    @property
    def shares_cores(self) -> bool:
        """True if the baseline to beat is no proxy, and not a first-come queue."""
        return any(each.fit.model.speed.cores < math.inf for each in self.hosts.values())

    @property
    def batches(self) -> bool:
        return any(each.fit.model.speed.batching for each in self.hosts.values())

    @property
    def capacity(self) -> float:
        """The computing that the pool can do at full speed, as far as is known."""
        return max(sum(map(self._capacity_of, self.hosts)), 1)

    @property
    def ordinary_capacity(self) -> float:
        ordinary = (name for name in self._healthy if not self._member(name).for_large)
        return max(sum(map(self._capacity_of, ordinary)), 1)

    @property
    def knows_no_proxy(self) -> bool:
        """True if enough is known to say what response times would be with no proxy."""
        return all(m.fit.believed or m.samples.count >= _KNOWN_AT for m in self.hosts.values())

    @property
    def why_not_comparable(self) -> str | None:
        """Say why real times under a limit cannot be compared with the models', if they cannot."""
        if any(each.failures.limit < math.inf for each in self.hosts.values()):
            return (
                "A backend rejects requests when it is full, so with no proxy some would fail and "
                "have no response time to compare."
            )
        if any(each.quick for each in self.hosts.values()):
            return (
                "A backend is nearly as quick as the scheduler, so its time cannot be told from "
                "the scheduler's own. It would probably be faster with no proxy."
            )
        return None

    def models(self) -> dict[str, BackendModel]:
        # A host learns nothing of the routes that its guest runs.
        shared = self.plan.shares if len(self.hosts) < len(self.in_pool) else None
        return {
            name: each.fit.model._replace(
                rejects_above=each.failures.limit, shares=shared or each.fit.model.shares
            )
            for name, each in self.hosts.items()
        }

    def describe(self, name: str) -> str:
        """Say what has been learned of a machine, and what is done about it."""
        state = self.machine(name)
        # A route's first request counts under its parent, which would pass for another route.
        shares = {r: u for r, u in state.fit.model.shares.items() if r in state.common_routes}
        learned = state.fit.model._replace(shares=shares).describe()
        if not state.fit.believed and state.samples.count < _KNOWN_AT:
            learned = "Its capacity is not known yet."
        if (limit := state.failures.limit) < math.inf:
            failing = f"It rejects requests beyond {limit:.0f} at once, or fails them."
            return f"{failing} {learned}" if state.fit.believed else failing
        return (
            f"{learned} {self.decisions[name].explanation}" if name in self.decisions else learned
        )

    def set_members(self, members: Mapping[str, Member]) -> None:
        self._members = members
        for name, member in members.items():
            if name not in self.machines:
                self.machine(name).failures.limit = self._fails_above(member.group)
            self.machines[name].group = member.group
        for name in [name for name in self.machines if name not in members][:-_DEPARTED_KEPT]:
            del self.machines[name]

    def review(self, now: float, running: Running, queue: QueueState) -> None:
        """Bring the decisions and the plan up to date."""
        self._healthy = list(running)
        if not running:
            self._outage_ended = now
        elif not (queue.clients or queue.jobs):
            self._outage_ended = None
        since_outage = math.inf if self._outage_ended is None else now - self._outage_ended
        if since_outage > 2 * math.log2(self.max_slots):  # The ramp has reached --max-slots.
            self._outage_ended, since_outage = None, math.inf
        count, peer = max(len(running), 1), self._peer()
        of_kind = Counter(self._member(name).for_large for name in running)
        shared = Signals(
            self.max_slots,
            machines=count,
            jobs_waiting=queue.jobs > 0,
            contested=queue.contested,
            tenants=queue.tenants,
            lost=queue.lost,
            unpredictable=queue.unpredictable,
            since_outage=since_outage,
        )
        # A machine that is out has a limit too, which is then in force as soon as it is back.
        earlier, self.decisions, self.signals = self.decisions, {}, {}
        for name in dict.fromkeys([*running, *self._members]):
            state, member = self.machine(name), self._member(name)
            state.running = running.get(name, ())
            if peer and not (state.fit.believed or state.samples.count >= _KNOWN_AT):
                state.fit = Fit(peer.fit.model, True, BELIEVED)
            state.check_failures(now)
            state.backlogs.append(state.weight + queue.clients * state.typical_share / count)
            self.signals[name] = signals = shared._replace(
                most=int(min(self.max_slots, state.failures.limit)),
                least=member.least_slots,
                machines=max(of_kind[member.for_large], 1),
                fixed=member.fixed_slots,
                probe=state.failures.probe * (state.failures.limit < self.max_slots),
                proven=state.proven,
                typical_share=state.typical_share,
                backlog=min(state.backlogs),
                stalled=state.fit.believed and state.stalled,
                quick=state.quick,
                phase=state.samples.count // _PHASE,
                was=earlier[name].mode if name in earlier else Mode.OPEN,
            )
            self.decisions[name] = govern(state.fit, signals)
        for_others = peer.fit if peer else Fit()
        self.plan = self.plan_to_enforce = self._plan(self.decisions, govern(for_others, shared))
        if queue.observing:
            for name, signals in self.signals.items():
                self.signals[name] = signals._replace(observing=True, most=self.max_slots, probe=0)
                self.decisions[name] = govern(self.machine(name).fit, self.signals[name])
            others = govern(for_others, shared._replace(observing=True))
            self.plan = self._plan(self.decisions, others)._replace(observing=True)

    def refit(self) -> Iterator[None]:
        """Fit the machines that are due. This yields often, so that a server can go on."""
        for name, state in [each for each in self.in_pool.items() if each[1].due]:
            overloaded = name in self.decisions and self.decisions[name].mode is Mode.OVERLOAD
            before, peer = self._mean_size(state), self._peer()
            yield from state.refit(peer.fit.model if peer else NO_SLOWDOWN, overloaded)
            after = self._mean_size(state)
            self.changes += max(before, after) > _MUCH_CHANGED * min(before, after)

    def history(self) -> Floats:
        """Return the recent requests of all machines as `History` has them, oldest first."""
        # A quiet machine remembers further back, which must not give it a larger part in the mix.
        known = {name: each for name, each in self.in_pool.items() if len(each.history)}
        full = (each for each in known.values() if each.samples.count > KEPT)
        span, parts = min((np.ptp(each.history[:, 0]) for each in full), default=math.inf), []
        for name, state in known.items():
            starts = state.history[:, 0]
            parts.append(rows := state.history[starts >= starts[-1] - span])
            if self._member(name).for_large:  # The fit there takes a low priority for work.
                rows[:, 1] = np.fmin(rows[:, 1], rows[:, 2])
        rows = np.concatenate([np.empty((0, 4)), *parts])
        return np.asarray(rows[rows[:, 0].argsort()])

    def dump(self) -> dict[str, Any]:
        return {"machines": {name: each.dump() for name, each in self.machines.items()}}

    def restore(self, dumped: dict[str, Any]) -> None:
        self.machines.clear()
        for name, saved in dumped["machines"].items():
            self.machine(name).restore(saved)

    def _mean_size(self, state: MachineState) -> float:
        """Return the mean work under a machine's fit; of all requests, if it gets some sizes."""
        divided = any(each.for_large for each in self._members.values())
        rows = self.history() if divided else state.history
        return float(rows[:, 1].mean()) if state.fit.believed and len(rows) else 0.0

    def _member(self, name: str) -> Member:
        return self._members.get(name, Member())

    def _capacity_of(self, name: str) -> float:
        state = self.machine(name)
        learned = min(state.fit.model.capacity, state.failures.limit, self.max_slots)
        return self._member(name).fixed_slots or learned

    def _fails_above(self, group: str) -> float:
        """Return the limit on failures that a new address takes over from its DNS name's others."""
        siblings = (each for each in self.machines.values() if group and each.group == group)
        return min((each.failures.limit for each in siblings), default=math.inf)

    def _peer(self) -> MachineState | None:
        """Return the machine whose model stands in for those that have yet to show their own.

        Otherwise a new machine would have no limit, and would take all that the others hold back.
        """
        ordinary = ((n, m) for n, m in self.machines.items() if not self._member(n).for_large)
        alike = (each for name, each in ordinary if name in self._members or each.group)
        limited = (each for each in alike if each.fit.believed)
        return max(limited, key=lambda each: each.fit.evidence, default=None)

    def _plan(self, decisions: Mapping[str, Decision], for_others: Decision) -> SlotPlan:
        limits = {name: decision.limit for name, decision in decisions.items()}
        shares: dict[str, float] = {}
        slowing = [each for each in limits.values() if each.speed.cores < math.inf]
        # The few small requests that overflow to a large backend say little of their routes.
        ordinary = [name for name in limits if not self._member(name).for_large]
        small = {route for name in ordinary for route in self.machine(name).common_routes}
        for name, limit in limits.items():
            for route, share in limit.shares.items() if limit.speed.cores < math.inf else ():
                if not (self._member(name).for_large and route in small):
                    shares[route] = max(shares.get(route, 0), share)
        deciding = [
            limits[name] for name in ordinary if limits[name].speed.cores < math.inf
        ] or slowing
        other_share = max((each.other_share for each in deciding), default=1.0)
        firm = any(each.mode is Mode.OVERLOAD for each in decisions.values())
        return SlotPlan(
            limits,
            for_others.limit,
            {} if other_share else shares,
            other_share,
            passing=any(each.passing for each in slowing),
            slowdown=OVERLOAD_GAIN if firm and slowing else 1.0,
            changes=self.changes,
        )
