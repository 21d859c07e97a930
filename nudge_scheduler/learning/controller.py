"""The learning loop: it takes in what happened to requests, and gives out the policy to use.

It has no clock of its own. The server (`control/loop.py`) and the simulator
(`analytic/simulation/server.py`) both feed it and call `review`, each on its own time.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.learning.automatic import STARTS_AT, Refinement, automatic
from nudge_scheduler.learning.capacity.planner import Running, SlotPlanner
from nudge_scheduler.learning.capacity.strategy import (
    EXPLORING,
    OPEN,
    TIMELY,
    WIDE,
    Strategy,
    passing_order,
)
from nudge_scheduler.learning.client_timeouts import ClientTimeouts
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.guard import DirectGuard, RegressionGuard
from nudge_scheduler.learning.key_changes import ChangeCostLearner
from nudge_scheduler.learning.recent import RecentPairs
from nudge_scheduler.learning.saved import SavedController
from nudge_scheduler.learning.sizes.routes import cleaned
from nudge_scheduler.learning.target import GUARDED, P50, P99, Target
from nudge_scheduler.learning.traffic import WINDOW, History, Traffic
from nudge_scheduler.policy.affinity import Affinity
from nudge_scheduler.policy.ranks import Policy

REVIEW_EVERY = 1.0  # seconds
LEAST_HISTORY, MOST_HISTORY = 1000, 100_000  # requests, for the auto-tuner
_FULL_GAIN_AT = 400  # requests; before that, a learned k or 1 / gamma is scaled down
_STEADY_WITHIN = 1.15  # A smaller change in gamma is ignored.
_WIDELY_VARYING = 1.5  # the squared coefficient of variation of sizes
_FORMAT = 1


class Objective(NamedTuple):
    """What `--policy auto` tries to improve: the settings `target`, `guard` and `auto_interval`."""

    target: Target = P99
    guard: bool = True
    interval: float = 60.0


class TuningRequest(NamedTuple):
    """The input to one run of the auto-tuner, which is too slow to run inside `review`."""

    rows: Floats  # from `History.latest`
    slots: int
    max_delay: float
    objective: Objective
    current: Refinement
    choice: Choice


class Controller:
    """Fits the parameters that the operator left out, and keeps them steady and safe.

    Its caller feeds `history`, `client_timeouts`, `key_changes` and `recent`, and calls `review`
    every second.
    """

    policy: Policy
    refinement: Refinement
    guard: RegressionGuard

    def __init__(self, choice: Choice, objective: Objective) -> None:
        self.history = History()
        self.client_timeouts = ClientTimeouts()
        self.key_changes = ChangeCostLearner()
        self.recent = RecentPairs()  # against the FCFS shadow
        self.recent_direct = RecentPairs()  # against the no-proxy shadow
        self.direct_guard = DirectGuard(self.recent_direct)
        self.planner: SlotPlanner | None = None  # only under --slots auto
        self.strategy = OPEN  # the one in force
        self._overloaded = False
        self.choice = choice
        self._fitted_at = self._tuned_at = 0  # values of `history.count`
        self._next_tuning = -math.inf
        self._forget_policy()
        self.configure(choice, objective)

    def configure(self, choice: Choice, objective: Objective) -> None:
        """Take the operator's settings. They are in force after the next `review`."""
        if choice != self.choice:
            self._forget_policy()
        self.choice, self.objective = choice, objective
        self.history.kept = MOST_HISTORY if self.automatic else WINDOW
        if objective.guard:
            self.refinement = self.refinement._replace(demote_after=math.inf)
        self._fitted_for: tuple[int, float] | None = None  # None forces a new fit

    def learn_slots(self, max_slots: int | None) -> None:
        """Turn `--slots auto` on, with this hard limit, or off with None."""
        self.planner = (self.planner or SlotPlanner(max_slots)) if max_slots else None
        if self.planner and max_slots:
            self.planner.max_slots = max_slots
        else:
            self.history.capacity = None
        self._fitted_for = None

    @property
    def automatic(self) -> bool:
        return self.choice.policy == "auto"

    def review_machines(self, now: float, running: Running, depth: int) -> None:
        """Under `--slots auto`, update what is known of the machines. Call it before `review`."""
        if planner := self.planner:
            if self.client_timeouts.update(now):
                self._fitted_for = None
            if planner.update(now, running, depth, self.client_timeouts.any_confirmed):
                self.history.replace(planner.history())
                self._fitted_for = None
            self.history.capacity = planner.capacity
            limited = self.strategy != OPEN and planner.shares_time
            if self.direct_guard.check(limited) or self.policy.slot_plan != planner.plan(
                self.strategy
            ):
                self._fitted_for = None

    def review(self, now: float, slots: int, max_delay: float) -> bool:
        """Bring `policy` up to date, and return True if it was fitted again.

        That happens if a learned deadline or the cost of a key change is new, a guard has stepped
        back or forward, the slots have changed, or a thirty-second of the history is new.
        """
        stale = self.client_timeouts.update(now) | self.key_changes.update()
        if self.choice.learns_its_reach and not self._shares_time:
            stale |= self.guard.check(self.policy.name, self._watched_targets())
        stale |= self._fitted_for != (slots, max_delay)
        if stale or self.history.count - self._fitted_at > min(self._fitted_at, WINDOW) // 32:
            self._fitted_at, self._fitted_for = self.history.count, (slots, max_delay)
            self.refit(self.history.traffic(now, slots, max_delay))
            return True
        return False

    def refit(self, traffic: Traffic) -> Policy:
        if self.planner:
            self.strategy = self._strategy_for(traffic, self.planner)
        policy = self._with_deadlines(self._order(traffic, self.strategy))
        self.policy = replace(
            policy,
            slot_plan=self.planner.plan(self.strategy) if self.planner else None,
            affinity=self.key_changes.affinity(traffic.max_delay),
        )
        return self.policy

    def choose_strategy(self, now: float, max_delay: float) -> Iterator[None]:
        """Under `--slots auto`, replay recent requests if that is due. This yields often."""
        if (planner := self.planner) and planner.replay_due():
            traffic = self.history.traffic(now, planner.cores, max_delay)
            target = self.objective.target
            yield from planner.replay(
                self.history.latest(WINDOW),
                lambda each: self._order(traffic, each),
                self.automatic,
                target,
            )
            self._fitted_for = None

    def tuning_request(self, now: float, slots: int, max_delay: float) -> TuningRequest | None:
        """Return work for the auto-tuner, if enough time has passed and enough is new."""
        history, new = self.history, self.history.count - self._tuned_at
        if not self.automatic or self._shares_time or now < self._next_tuning:
            return None
        if len(history) < LEAST_HISTORY or new < max(LEAST_HISTORY, len(history) / 3):
            return None
        self._tuned_at, self._next_tuning = history.count, now + self.objective.interval
        rows = history.latest(MOST_HISTORY)
        return TuningRequest(rows, slots, max_delay, self.objective, self.refinement, self.choice)

    def apply_tuning(self, request: TuningRequest, refinement: Refinement, evidence: str) -> None:
        """Take the auto-tuner's result, unless the settings were reloaded while it ran."""
        if (request.choice, request.objective) == (self.choice, self.objective):
            self.refinement, self._evidence, self._fitted_for = refinement, evidence, None

    def explain(self) -> str | None:
        """Say in plain words what auto is doing, or why another policy has fallen back."""
        if self.planner and self._shares_time:
            return self._explain_strategy(self.planner)
        if not self.automatic:
            return self.guard.message or None
        parameters = self.policy.parameters
        if not parameters.x1:
            doing = f"Arrival order is used until {STARTS_AT} requests have been served."
        elif self.policy.name == "boost":
            doing = "Boost: the smaller a request, the further it moves forward."
        elif self.guard.steps_back or not self.refinement.gain:
            doing = ""
        else:
            doing = "Nudge is in use, since the estimates cannot tell small requests from large."
        if reserve := int(parameters.reserve):
            doing += f" Large requests leave {reserve} slot{'s' * (reserve > 1)} free for others."
        return " ".join(filter(None, (doing, self.guard.message or self._evidence))).strip()

    def dump(self, now: float) -> bytes:
        """Return a checkpoint, for the next start or the next leader."""
        guard, learned = self.guard, self.client_timeouts.learned
        state = self.refinement, self._evidence, guard.steps_back, guard.regressions, guard.message
        checkpoint = {
            "format": _FORMAT,
            "choice": self.choice.settings(),
            "state": state,
            "history": self.history.dump(now),
            "timeouts": {route: each.seconds for route, each in learned.items()},
            "capacity": self.planner and self.planner.dump(),
            "affinity": self.key_changes.learned,
            "patience": math.inf,  # Replicas of 0.2.0 require this: one timeout for all routes.
        }
        return json.dumps(checkpoint).encode()

    def restore(self, dumped: bytes) -> None:
        """Load a checkpoint. What was tuned under other settings is not used.

        A damaged one raises ValueError, LookupError or TypeError, and changes nothing.
        """
        saved, guard = json.loads(dumped), self.guard
        if saved["format"] > _FORMAT:
            return
        saved = SavedController.model_validate(saved).model_dump()
        self.history.restore(saved["history"])
        self.client_timeouts.restore({cleaned(r): each for r, each in saved["timeouts"].items()})
        if self.planner and saved.get("capacity"):
            self.planner.restore(saved["capacity"])
        if saved.get("affinity"):
            self.key_changes.learned = Affinity(*saved["affinity"])
        if saved["choice"] == self.choice.settings():
            refinement, self._evidence, *guard_state = saved["state"]
            guard.steps_back, guard.regressions, guard.message = guard_state
            self.refinement = Refinement(*refinement)
        self.configure(self.choice, self.objective)

    def _forget_policy(self) -> None:
        self.policy = Policy()
        self.refinement = Refinement()
        self.guard = RegressionGuard(self.recent)
        self._evidence = ""  # what the auto-tuner's latest replay showed

    @property
    def _shares_time(self) -> bool:
        """True if the baseline to beat is no proxy, in place of a FCFS queue."""
        return bool(self.planner and self.planner.shares_time)

    def _explain_strategy(self, planner: SlotPlanner) -> str:
        if self.strategy == OPEN:
            return (
                self.direct_guard.message
                or f"Requests go straight through. {planner.evidence}".strip()
            )
        if self.strategy == TIMELY:
            return "Clients are timing out, so requests wait here and those in time go first."
        if self.strategy != planner.strategy:
            return "More work is arriving than can be done, so the limit has been tightened."
        if self.strategy.passing:
            return f"Small requests go first, and may run beside larger ones. {planner.evidence}"
        return f"Requests beyond the limit wait here. {planner.evidence}"

    def _strategy_for(self, traffic: Traffic, planner: SlotPlanner) -> Strategy:
        # An overload lasts until the queue is empty, or its end would release the whole backlog.
        piled_up = any(learner.piled_up for learner in planner.in_pool.values())
        self._overloaded = (
            traffic.overloaded or piled_up or (self._overloaded and planner.depth > 0)
        )
        if not planner.shares_time:
            return OPEN
        # Under overload, deadlines and fair shares gain only among the requests that wait here.
        contested = self.policy.shortest_deadline < math.inf or self.recent.recently_excused
        if self._overloaded and (contested or self.client_timeouts.learned):
            return planner.tightest
        if self.direct_guard.message:
            return OPEN
        if self._limit_saves_clients(traffic, planner):
            return TIMELY
        if self._overloaded and planner.strategy == OPEN and not planner.batches:
            return EXPLORING if piled_up and planner.vague else WIDE
        return planner.strategy

    def _limit_saves_clients(self, traffic: Traffic, planner: SlotPlanner) -> bool:
        """Return True if clients are timing out, and a tighter limit would make fewer of them.

        If sizes vary widely it would not, because small requests would then wait for large ones.
        """
        timing_out = self.client_timeouts.any_confirmed
        wider = planner.strategy.width > TIMELY.width and not planner.batches
        return timing_out and wider and traffic.enough and traffic.variability < _WIDELY_VARYING

    def _order(self, traffic: Traffic, strategy: Strategy) -> Policy:
        """Return the order of service that goes with a strategy."""
        if strategy.passing and self.automatic and len(traffic.sizes) and traffic.mean:
            return passing_order(traffic)
        choice, refinement = self.choice, self.refinement
        gain = self.guard.gain
        if self.automatic:
            scaled = refinement._replace(gain=refinement.gain * gain)
            policy = automatic(traffic, scaled, choice.reserve)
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
        if self.automatic:
            return self.objective.target, *(GUARDED if self.objective.guard else ())
        if self.choice.demote_after < math.inf or self.choice.reserve:
            return (P50,)  # These settings give up some of the tail, and the operator chose them.
        return GUARDED
