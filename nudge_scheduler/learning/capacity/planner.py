"""Turns what has been learned about each machine into a slot plan."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.backend_model import BackendModel
from nudge_scheduler.learning.capacity.fit import Fit, Kind
from nudge_scheduler.learning.capacity.learner import WINDOW, CapacityLearner
from nudge_scheduler.learning.capacity.strategy import (
    OPEN,
    TIGHT,
    TIMELY,
    Scenario,
    Strategy,
    choose,
)
from nudge_scheduler.learning.target import MEAN, Target
from nudge_scheduler.policy.machine import MachineLimit, SlotPlan, Speed
from nudge_scheduler.policy.ranks import Policy

Running = Mapping[str, Sequence[float]]  # for each machine in the pool, when its requests started

_SHARING = Kind.TIME_SHARES, Kind.BATCHES
_LEAST_ROWS, _ROWS_FOR_PLAIN_LIMIT = 40, 1000
_PROBE_EVERY = 25
_PHASE = 8  # An alternating limit changes after this many requests for each estimated core.
_LEAST_STALL = 2.0  # seconds
_LEAST_BACKLOG = 10
_DEPARTED_KEPT = 16  # machines, in case they come back or have successors
_FIRST_SLOTS = 4  # after an outage, for a machine of unknown capacity
_DOUBLES_EVERY = 2.0  # seconds, for the limits after an outage


class Member(NamedTuple):
    """What the settings say of one machine in the pool, whether or not it is healthy."""

    group: str = ""  # Machines that were discovered under one name are expected to be alike.
    fixed_slots: int | None = None
    least_slots: int = 1


class SlotPlanner:
    """Holds a `CapacityLearner` for each machine, and the strategy that replay has chosen."""

    def __init__(self, max_slots: int) -> None:
        self.max_slots = max_slots
        self.learners: dict[str, CapacityLearner] = {}
        self.strategy = OPEN
        self.evidence = ""  # what the latest replay showed
        self._running: Running = {}
        self._members: Mapping[str, Member] = {}
        self._outage_at: float | None = None  # the end of an outage whose backlog still waits
        self._growth = math.inf  # of the limits since then
        self._stalls: dict[str, int] = {}  # reviews in a row at which nothing has ended
        self._replayed_at = self.depth = 0
        self._replay_now = False
        self._remeasured_at = -math.inf

    def learner(self, machine: str) -> CapacityLearner:
        if machine not in self.learners:
            self.learners[machine] = CapacityLearner()
        return self.learners[machine]

    def set_members(self, members: Mapping[str, Member]) -> None:
        """Say which machines there are. A new one starts from what its group has shown."""
        self._members = members
        for name, member in members.items():
            if (learner := self.learner(name)).group != member.group:
                if learner.fit.kind is Kind.UNKNOWN and (sibling := self._example_of(member.group)):
                    learner.restore(sibling.dump())
                learner.group = member.group
        departed = [name for name in self.learners if name not in members]
        for name in departed[:-_DEPARTED_KEPT] if members else ():
            del self.learners[name]
            self._stalls.pop(name, None)

    @property
    def in_pool(self) -> dict[str, CapacityLearner]:
        return {machine: self.learner(machine) for machine in self._running}

    @property
    def shares_time(self) -> bool:
        return any(each.fit.kind in _SHARING for each in self.in_pool.values())

    @property
    def cores(self) -> int:
        return round(self.capacity)

    @property
    def capacity(self) -> float:
        """The requests that the pool can run at full speed, as far as is known."""
        each = (
            self._fixed_slots(name) or min(m.fit.speed.cores, m.rejects_above, self.max_slots)
            for name, m in self.in_pool.items()
        )
        return max(sum(each), 1)

    @property
    def tightest(self) -> Strategy:
        """The strategy with the lowest limit that loses no throughput."""
        return self.strategy if self.batches else TIGHT

    @property
    def vague(self) -> bool:
        """True if a machine is known to slow down, but only roughly from what concurrency."""
        return any(m.fit.kind is Kind.TIME_SHARES and m.fit.vague for m in self.in_pool.values())

    @property
    def batches(self) -> bool:
        return any(each.fit.kind is Kind.BATCHES for each in self.in_pool.values())

    @property
    def knows_no_proxy(self) -> bool:
        """True if enough is known to say what response times would be with no proxy."""
        known = all(each.fit.kind is not Kind.UNKNOWN for each in self.in_pool.values())
        return known and self.models_with_no_proxy() is not None

    def models_with_no_proxy(self) -> dict[str, BackendModel] | None:
        """Return None if a machine would reject requests, which then have no time to compare."""
        models = {name: learner.model() for name, learner in self.in_pool.items()}
        return None if any(m.rejects_above < math.inf for m in models.values()) else models

    def update(self, now: float, running: Running, depth: int, timing_out: bool) -> bool:
        """Fit the machines that are due. Return True if work must be measured again.

        `timing_out` says whether clients are disconnecting before their responses come.
        """
        self._running, remeasure, waiting = running, False, depth > 0
        backing_up, self.depth = depth > max(self.depth, _LEAST_BACKLOG), depth
        self._follow_outage(now)
        for machine, learner in self.in_pool.items():
            before = learner.fit
            if backing_up and before.kind in _SHARING and learner.slowed_abruptly:
                # It may now be waiting on something else, in which case a limit does great harm.
                learner.forget_speed()
                remeasure = True
            elif learner.due(len(running[machine])):
                slots = self._limit(machine, self.strategy).slots
                remeasure |= learner.update(running[machine], timing_out)
                # The strategy was found safe with the earlier limit, and may not be with a lower.
                lowered = self._limit(machine, self.strategy).slots < slots
                self._replay_now |= remeasure or lowered or learner.fit.kind is not before.kind
            if timing_out and waiting:
                self._widen_gradually(learner, before)
            # Streams and long polls can fill a limit while the machine is idle.
            silence = now - max([learner.last_end, *running[machine]])
            stalled = bool(waiting and running[machine]) and silence > max(
                _LEAST_STALL, 2 * learner.longest
            )
            relieved = not waiting or now - learner.last_end < _LEAST_STALL
            self._stalls[machine] = 0 if relieved else self._stalls.get(machine, 0) + stalled
        if remeasure:
            self._remeasured_at = now
        return remeasure

    def history(self, generous: bool = False) -> Floats:
        """Return the recent requests of all machines, in order of arrival."""
        parts = [each.history(self._running[name], generous) for name, each in self.in_pool.items()]
        rows = np.concatenate([np.empty((0, 4)), *parts])
        return np.asarray(rows[rows[:, 0].argsort()][-WINDOW:])

    def plan(self, strategy: Strategy, probing: bool = True) -> SlotPlan:
        learners = self.in_pool
        # A machine that is out has a limit too, which is then in force as soon as it is back.
        limits = {name: self._limit(name, strategy) for name in (*learners, *self._members)}
        run, every = 0, _PROBE_EVERY
        for name, learner in learners.items() if probing else ():
            slots, ceiling, _ = limits[name]
            if slots == learner.rejects_above and slots < ceiling:
                run, every = 1, learner.probe_every
                break
            if slots < ceiling and (learner.recent_others >= slots).sum() < 10:
                run = max(run, math.ceil(slots / 2))
        for_others = None
        if (example := self._example_of(None)) or self._growth < math.inf:
            for_others = self._learned_limit(example or CapacityLearner(), strategy, 0)
        slowdown = 1.0
        if strategy in (TIGHT, TIMELY):  # These run more requests at once than there are cores.
            rates = (limits[name].speed.rate(limits[name].slots) for name in learners)
            slowdown /= min(rates, default=1.0)
        return SlotPlan(limits, strategy.passing, run, max(run, 1) * every, for_others, slowdown)

    def replay_due(self) -> bool:
        count = sum(each.count for each in self.in_pool.values())
        enough = count - self._replayed_at >= min(self._replayed_at / 2, 4 * WINDOW)
        return self.shares_time and count >= _LEAST_ROWS and (enough or self._replay_now)

    def replay(
        self, rows: Floats, order_for: Callable[[Strategy], Policy], may_pass: bool, target: Target
    ) -> Iterator[None]:
        """Choose the strategy again. This yields often, so that a server can go on meanwhile."""
        learners = self.in_pool
        self._replayed_at, self._replay_now = sum(m.count for m in learners.values()), False
        # Until a machine's speed was known, sizes were estimated from times that it had stretched.
        if len(later := rows[rows[:, 0] > self._remeasured_at]) >= max(len(rows) / 3, _LEAST_ROWS):
            rows = later
        batches = self.batches
        # A width of 1 rounds the cores to the nearest number, and 1.01 rounds them up.
        widths = (1, 2, 4, 8, 16) if batches else (1, 1.01, 2, 4)
        candidates = [Strategy(width, may_pass) for width in widths]
        # A plain limit is unsafe against a rare large request, which a short history may not hold.
        if batches or len(rows) >= _ROWS_FOR_PLAIN_LIMIT:
            candidates += [Strategy(width) for width in (widths if batches else widths[:2])]

        likely = self._scenario(rows[rows[:, 0].argsort()], generous=False)
        if len(rows) < _LEAST_ROWS:
            self._replay_now = True
            return
        uncertain = any(m.fit.most_cores > 1.03 * m.fit.speed.cores for m in learners.values())
        generous = self._scenario(self.history(generous=True), generous=True) if uncertain else None
        policies: dict[Strategy, Policy] = {}
        for each in candidates:
            policy = replace(order_for(each), slot_plan=self.plan(each, probing=False))
            if policy not in policies.values():
                policies[each] = policy
        self.strategy, pair = yield from choose(likely, generous, policies, self.strategy, target)
        self.evidence = f"In a replay of the last {len(rows):,} requests, " + (
            f"the mean was {pair.ratio(MEAN):.2f} and {target} was {pair.ratio(target):.2f} "
            "times those with no proxy."
            if pair
            else "no limit did better than no proxy."
        )

    def dump(self) -> dict[str, Any]:
        machines = {name: learner.dump() for name, learner in self.learners.items()}
        return {"machines": machines, "strategy": self.strategy, "evidence": self.evidence}

    def restore(self, dumped: dict[str, Any]) -> None:
        self.learners.clear()
        for name, saved in dumped["machines"].items():
            self.learner(name).restore(saved)
        self.strategy, self.evidence = Strategy(*dumped["strategy"]), dumped["evidence"]
        self._replayed_at = 0

    def _widen_gradually(self, learner: CapacityLearner, before: Fit) -> None:
        """If a machine no longer seems to slow down, assume only that it has twice the cores.

        Lifting its limit would release the whole queue at once. If that proved wrong, it would be
        seconds before any client got a response in time.
        """
        cores = 2 * before.speed.cores
        lifted = before.kind is Kind.TIME_SHARES and learner.fit.speed.cores == math.inf
        if lifted and cores < self.max_slots:
            learner.fit = Fit(Kind.TIME_SHARES, Speed(cores), 2 * cores)

    def _fixed_slots(self, machine: str) -> int | None:
        return self._members.get(machine, Member()).fixed_slots

    def _example_of(self, group: str | None) -> CapacityLearner | None:
        """Return the newest machine that has been learned in a group or, with None, in any."""
        for learner in reversed(self.learners.values()):
            known = learner.fit.kind is not Kind.UNKNOWN or learner.rejects_above < math.inf
            if known and learner.group and group in (None, learner.group):
                return learner
        return None

    def _follow_outage(self, now: float) -> None:
        """After an outage, let the limits grow from a safe number until the backlog is gone.

        Otherwise the first machine back would take the whole backlog, and leave none for the next.
        """
        if not self._running:
            self._outage_at = now
        elif self._outage_at is not None and not (self.depth and self._growth < self.max_slots):
            self._outage_at = None
        since = math.inf if self._outage_at is None else now - self._outage_at
        self._growth = 2 ** (since // _DOUBLES_EVERY) if since < math.inf else math.inf

    def _scenario(self, rows: Floats, generous: bool) -> Scenario:
        models = {name: learner.model(generous) for name, learner in self.in_pool.items()}
        # The plan keeps within what a machine accepts, and no proxy is given the benefit of that.
        accepting = {name: each._replace(rejects_above=math.inf) for name, each in models.items()}
        return Scenario(rows, accepting)

    def _limit(self, machine: str, strategy: Strategy) -> MachineLimit:
        learner = self.learner(machine)
        if fixed := self._fixed_slots(machine):
            return MachineLimit(fixed, fixed, learner.fit.speed)
        slots, ceiling, speed = self._learned_limit(learner, strategy, self._stalls.get(machine, 0))
        least = min(
            self._members.get(machine, Member()).least_slots, learner.rejects_above, self.max_slots
        )
        return MachineLimit(int(max(slots, least)), int(max(ceiling, least)), speed)

    def _learned_limit(
        self, learner: CapacityLearner, strategy: Strategy, stalls: int
    ) -> MachineLimit:
        (kind, speed, most_cores), rejects_above = learner.fit, learner.rejects_above
        slots = ceiling = math.inf
        if kind is Kind.QUEUES:
            # A request that started beside others would only wait inside.
            slots, ceiling = speed.cores, speed.cores * (1 if strategy.passing else 2)
        elif kind in _SHARING and strategy == TIGHT and learner.fit.vague:
            # Under overload the concurrency never varies by itself. So the limit alternates between
            # the estimate and over twice that, which shows on which side the true number lies.
            low = round(speed.cores)
            slots = ceiling = 2 * low + 1 if learner.count // (_PHASE * low) % 2 else low
        elif kind in _SHARING and strategy.width < math.inf:
            cores = speed.cores if learner.fit.vague or strategy == TIGHT else most_cores
            slots = round(speed.cores) if strategy.width == 1 else math.ceil(strategy.width * cores)
            ceiling = 4 * slots + 4 if strategy.passing else 2 * slots
        if self._growth < math.inf:
            safe = learner.most_seen if kind is Kind.NO_SLOWDOWN else _FIRST_SLOTS
            most = math.ceil(speed.cores if speed.cores < math.inf else safe) * self._growth
            slots, ceiling = min(slots, most), min(ceiling, 2 * most)
        widening = 2 ** min(stalls, 20)
        slots = min(slots * widening, rejects_above, self.max_slots)
        probes = slots == rejects_above and not strategy.passing
        ceiling = min(ceiling * widening, rejects_above + probes, self.max_slots)
        return MachineLimit(int(slots), int(ceiling), speed)
