"""The learning loop: it takes in what happened to requests, and gives out the policy to use.

It has no clock of its own. `control/loop.py` feeds it and calls `review`, in the server and in the
simulator alike.
"""

import json
import math
from dataclasses import replace
from typing import Literal, NamedTuple

from nudge_scheduler.learning.automatic import STARTS_AT, automatic, is_unpredictable
from nudge_scheduler.learning.capacity.planner import QueueState, Running, SlotPlanner
from nudge_scheduler.learning.client_timeouts import ClientTimeouts
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.guard import Guard
from nudge_scheduler.learning.key_changes import ChangeCostLearner
from nudge_scheduler.learning.recent import RecentPairs
from nudge_scheduler.learning.saved import FORMAT, read_checkpoint
from nudge_scheduler.learning.sizes.routes import cleaned
from nudge_scheduler.learning.split import SplitLearner
from nudge_scheduler.learning.target import GUARDED, MEAN, P50, P90, P99, Target
from nudge_scheduler.learning.traffic import WINDOW, History, Traffic
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.ranks import Policy

RunMode = Literal["enforce", "observe", "compare"]

REVIEW_EVERY = 1.0  # seconds
_FULL_GAIN_AT = 400  # requests; before that, a learned k or 1 / gamma is scaled down
_STEADY_WITHIN = 1.15  # A smaller change in gamma is ignored.


class Objective(NamedTuple):
    """The settings `target`, `guard` and `auto_interval`."""

    target: Target = P99
    guard: bool = True
    interval: float = 60.0


class Controller:
    """Fits the parameters that the operator left out, and keeps them steady and safe.

    Its caller feeds `history`, `client_timeouts`, `key_changes` and `recent`, and calls `review`
    every second. Under `--slots auto` it also feeds `planner`, and calls `govern` more often.
    """

    policy: Policy
    guard: Guard

    def __init__(self, choice: Choice, objective: Objective) -> None:
        self.history = History()
        self.client_timeouts = ClientTimeouts()
        self.key_changes = ChangeCostLearner()
        self.split_learner = SplitLearner()
        self.recent = RecentPairs()  # against the FCFS shadow
        self.recent_direct = RecentPairs(is_direct=True)
        self.planner: SlotPlanner | None = None  # only under --slots auto
        self.has_tenants = self._unpredictable = False
        self.choice = choice
        self.mode: RunMode = "enforce"
        self._fitted_at = 0  # a value of `history.count`
        self._forget_policy()
        self.configure(choice, objective)

    def configure(self, choice: Choice, objective: Objective) -> None:
        """Take the operator's settings. They are in force after the next `review`."""
        if choice != self.choice:
            self._forget_policy()
        self.choice, self.objective = choice, objective
        self._fitted_for: tuple[int, float] | None = None  # None forces a new fit

    def learn_slots(self, max_slots: int | None) -> None:
        """Turn `--slots auto` on, with this hard limit, or off with None."""
        self.planner = (self.planner or SlotPlanner(max_slots)) if max_slots else None
        if self.planner and max_slots:
            self.planner.max_slots = max_slots
        else:
            self.history.capacity, self.history.shares_cores = None, False
        self._fitted_for = None

    @property
    def automatic(self) -> bool:
        return self.choice.policy == "auto"

    @property
    def observing(self) -> bool:
        """True under `--mode observe`, and in such a block of `compare`."""
        return bool(self.planner and self.planner.plan.observing)

    @property
    def in_force(self) -> Policy:
        """The policy to use. While observing, that is first come, first served, with no limit."""
        if not (self.planner and self.observing):
            return self.policy
        parameters = self.policy.parameters._replace(reserve=0, deadline=math.inf, demote_by=0.0)
        return Policy("fcfs", parameters, {}, self.planner.plan, self.policy.affinity)

    def govern(
        self, now: float, running: Running, clients: int, jobs: int, observing: bool = False
    ) -> None:
        """Bring the policy's slot plan up to date, given what is running and what is waiting."""
        assert self.planner
        planner, history, before = self.planner, self.history, self.planner.plan
        if self.client_timeouts.update(now):
            self._fitted_for = None
        contested = (
            self.has_tenants
            or min(clients, jobs) > 0
            or self.policy.parameters.deadline < math.inf
            or self.client_timeouts.any_confirmed
            or self.recent.recently_excused
        )
        # Lifting the limits would send a whole backlog of jobs at once, which helps no client.
        lost = history.shares_cores and self.guard.steps_back > 0 and not jobs
        planner.review(
            now,
            running,
            QueueState(
                clients, jobs, contested, self.has_tenants, lost, self._unpredictable, observing
            ),
        )
        if planner.changes != before.changes:
            history.replace(planner.history())
            if not self.guard.steps_back:
                self.guard.start_again()
        if planner.changes != before.changes or planner.shares_cores != history.shares_cores:
            self._fitted_for = None
        history.capacity, history.shares_cores = planner.capacity, planner.shares_cores
        # A policy that the operator chose lets nobody start out of its order.
        plan = planner.plan_to_enforce._replace(
            passing=planner.plan_to_enforce.passing and self.automatic
        )
        self.policy = replace(self.policy, slot_plan=plan)

    def review_split(self, now: float, ordinary_slots: int | None) -> None:
        """Bring the split by size up to date. `ordinary_slots` is None if no backend is large."""
        split = None
        if ordinary_slots is not None:
            capacity = self.planner.ordinary_capacity if self.planner else max(ordinary_slots, 1)
            # Under --slots auto, only a slowdown tells computing from waiting.
            unknown = self.planner and not self.planner.knows_shares
            boundary = self.choice.x2 or (math.inf if unknown else None)
            split = self.split_learner.review(now, capacity, self.choice.reserve or 0, boundary)
        if split != self.policy.split:
            self.policy = replace(self.policy, split=split)

    @property
    def stale(self) -> bool:
        """True if something has changed that should not wait for the next regular `review`."""
        return self._fitted_for is None

    def review(self, now: float, slots: int, max_delay: float) -> bool:
        """Bring `policy` up to date, and return True if it was fitted again.

        That happens if a learned deadline or the cost of a key change is new, the guard has stepped
        back or forward, the slots have changed, or a thirty-second of the history is new.
        """
        stale = self.client_timeouts.update(now) | self.key_changes.update()
        self.guard.compare_with(self.recent_direct if self.history.shares_cores else self.recent)
        stale |= self.guard.check(self._watched_targets())
        stale |= self._fitted_for != (slots, max_delay)
        if stale or self.history.count - self._fitted_at > min(self._fitted_at, WINDOW) // 32:
            self._fitted_at, self._fitted_for = self.history.count, (slots, max_delay)
            self.refit(self.history.traffic(now, slots, max_delay))
            return True
        return False

    def refit(self, traffic: Traffic) -> Policy:
        self._unpredictable = traffic.shares_cores and is_unpredictable(traffic)
        self.policy = replace(
            self._with_deadlines(self._order(traffic)),
            slot_plan=self.policy.slot_plan if self.planner else None,
            affinity=self.key_changes.affinity(traffic.max_delay),
            split=self.policy.split,
        )
        return self.policy

    def explain(self) -> str | None:
        """Say in plain words what auto is doing, or why another policy has fallen back."""
        if self.observing:
            return "Enforcement is off just now, so requests start as they arrive."
        if not self.automatic:
            return self.guard.message or None
        parameters, plan = self.policy.parameters, self.policy.slot_plan
        if not parameters.x1:
            doing = f"Arrival order is used until {STARTS_AT} requests have been served."
        elif self.policy.name == "boost":
            doing = "Boost: the smaller a request, the further it moves forward."
        elif self.guard.steps_back:
            doing = ""
        else:
            doing = "Nudge is in use, since the estimates cannot tell small requests from large."
        if plan and plan.passing:
            doing += " Small requests may run beside larger ones."
        if reserve := int(parameters.reserve):
            doing += f" Large requests leave {reserve} slot{'s' * (reserve > 1)} free for others."
        return f"{doing} {self.guard.message}".strip()

    def dump(self, now: float) -> bytes:
        """Return a checkpoint, for the next start or the next leader."""
        guard, learned = self.guard, self.client_timeouts.learned
        checkpoint = {
            "format": FORMAT,
            "choice": self.choice.settings(),
            "guard": (guard.steps_back, guard.regressions, guard.message),
            "history": self.history.dump(now),
            "timeouts": {route: each.seconds for route, each in learned.items()},
            "capacity": self.planner and self.planner.dump(),
            "affinity": self.key_changes.learned,
        }
        return json.dumps(checkpoint).encode()

    def restore(self, dumped: bytes) -> None:
        """Load a checkpoint. A step back that was taken under other settings is not kept.

        A damaged one raises ValueError, LookupError or TypeError, and changes nothing.
        """
        if not (saved := read_checkpoint(dumped)):
            return
        self.history.restore(saved["history"])
        self.client_timeouts.restore({cleaned(r): each for r, each in saved["timeouts"].items()})
        if self.planner and saved["capacity"]:
            self.planner.restore(saved["capacity"])
        if saved["affinity"]:
            self.key_changes.learned = Affinity(*saved["affinity"])
        if saved["choice"] == self.choice.settings():
            self.guard.steps_back, self.guard.regressions, self.guard.message = saved["guard"]
        self.configure(self.choice, self.objective)

    def _forget_policy(self) -> None:
        self.policy = Policy()
        self.guard = Guard(self.recent)

    def _order(self, traffic: Traffic) -> Policy:
        choice, gain = self.choice, self.guard.gain
        if self.automatic:
            policy = automatic(traffic, gain, choice.reserve)
        elif gain:
            policy = choice.fit(traffic, gain * min((len(traffic.sizes) + 1) / _FULL_GAIN_AT, 1))
        else:
            policy = replace(choice, policy="nudge").fit(traffic)
        before, after = self.policy.parameters, policy.parameters
        change = before.gamma / (after.gamma or math.inf)
        if not choice.gamma and 1 / _STEADY_WITHIN < change < _STEADY_WITHIN:
            longest = choice.max_boost or min(before.max_boost, traffic.max_delay)
            return Policy(policy.name, after._replace(gamma=before.gamma, max_boost=longest))
        return policy

    def _with_deadlines(self, policy: Policy) -> Policy:
        if self.choice.learns_its_deadline:
            return replace(policy, learned_deadlines=self.client_timeouts.learned)
        deadline = float(self.choice.deadline or math.inf)
        return replace(policy, parameters=policy.parameters._replace(deadline=deadline))

    def _watched_targets(self) -> tuple[Target, ...]:
        """Return the figures that the guard compares, which are none if no step back would help."""
        if self.mode == "observe":
            return ()
        if self.history.shares_cores:
            return () if self.guard.steps_back else (MEAN, P50, P90, P99)
        if self.policy.name == "nudge" or not self.choice.learns_its_reach:
            return ()
        if self.automatic:
            return self.objective.target, *(GUARDED if self.objective.guard else ())
        if self.choice.demote_after < math.inf or self.choice.reserve:
            return (P50,)  # These settings give up some of the tail, and the operator chose them.
        return GUARDED
