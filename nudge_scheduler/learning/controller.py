"""Keeps a policy's learned parameters steady, and draws them back if they do harm.

The server and the simulator both run this, each with its own clock.
"""

import json
import math
from dataclasses import replace
from typing import NamedTuple

from nudge_scheduler.learning.automatic import Refinement, automatic
from nudge_scheduler.learning.client_timeouts import ClientTimeouts
from nudge_scheduler.learning.comparison import PairedTimes
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.target import GUARDED, P50, P99, P999, Target
from nudge_scheduler.learning.traffic import ENOUGH_SAMPLES, WINDOW, History, Traffic
from nudge_scheduler.policy.ranks import Policy

REVIEW_EVERY = 1.0
LEAST_HISTORY, MOST_HISTORY = 1000, 100_000
MOST_PAIRS = 10_000
_JUDGE_EVERY = 250
_TOLERATED = 0.05
_BOLDNESS = 1.0, 0.4, 0.0  # at each step back
_PROBATION = 5000  # requests, doubling with each fall, before a step forward
_SURE_AT = 400  # requests; before that, it is bold only in proportion
_STEADY_WITHIN = 1.15
_FORMAT = 1


class Objective(NamedTuple):
    target: Target = P99
    guard: bool = True
    interval: float = 60.0  # the least time between refinements


class Controller:
    refinement: Refinement

    def __init__(self, choice: Choice, objective: Objective) -> None:
        self.history = History()
        self.client_timeouts = ClientTimeouts()
        self.policy = Policy()
        self.choice = choice
        self._fitted_at = self._refined_at = self._judged_at = self._changed_at = 0
        self._next_refinement = -math.inf
        self._start_afresh()
        self.configure(choice, objective)

    def configure(self, choice: Choice, objective: Objective) -> None:
        if choice != self.choice:
            self._start_afresh()
        self.choice, self.objective = choice, objective
        self.history.kept = MOST_HISTORY if self.automatic else WINDOW
        if objective.guard:
            self.refinement = self.refinement._replace(demote_after=math.inf)

    def _start_afresh(self) -> None:
        self.refinement = Refinement()
        self.steps_back = self._falls = 0
        self.harm = self._replayed = ""
        self._changed_at = self._judged_at
        self.policy = Policy()

    @property
    def automatic(self) -> bool:
        return self.choice.policy == "auto"

    def needs_refit(self, now: float) -> bool:
        return (
            self.client_timeouts.update(now)
            or self.history.count - self._fitted_at > min(self._fitted_at, WINDOW) // 32
        )

    def refit(self, traffic: Traffic) -> Policy:
        self._fitted_at, choice = self.history.count, self.choice
        boldness = _BOLDNESS[self.steps_back] * min((len(traffic.sizes) + 1) / _SURE_AT, 1)
        if self.automatic:
            refinement = self.refinement._replace(boldness=self.refinement.boldness * boldness)
            policy = automatic(traffic, refinement, choice.reserve)
        elif boldness:
            policy = choice.fit(traffic, boldness)
        else:
            policy = replace(choice, policy="nudge").fit(traffic)
        before, after = self.policy.parameters, policy.parameters
        if (
            not choice.gamma
            and 1 / _STEADY_WITHIN < before.gamma / (after.gamma or math.inf) < _STEADY_WITHIN
        ):
            longest = choice.max_boost or min(before.max_boost, traffic.patience)
            policy = Policy(policy.name, after._replace(gamma=before.gamma, max_boost=longest))
        if choice.learns_its_deadline:
            self.policy = Policy(policy.name, policy.parameters, self.client_timeouts.learned)
        else:
            deadline = float(choice.deadline or math.inf)
            self.policy = Policy(policy.name, policy.parameters._replace(deadline=deadline))
        return self.policy

    def excuse(self, shadowed: int) -> None:
        """Up to here, deadlines or fairness held some back. That is no harm of the policy's."""
        self._changed_at = max(self._changed_at, shadowed)

    def pairs_wanted(self, shadowed: int) -> int:
        """How many of the shadow's latest to `judge`, given how many there have been; or 0."""
        if shadowed - self._judged_at < _JUDGE_EVERY:
            return 0
        self._judged_at = shadowed
        count = min(shadowed - self._changed_at, MOST_PAIRS)
        return count if count >= _JUDGE_EVERY and self.choice.learns_its_reach else 0

    def judge(self, pair: PairedTimes) -> bool:
        """Whether it has stepped back, or forward again; if so, it needs a refit."""
        at_nudge = self.policy.name == "nudge"
        if not at_nudge and (target := pair.regression(self._watched(), _TOLERATED)):
            self.steps_back = min(self.steps_back + 1, len(_BOLDNESS) - 1)
            self._falls += 1
            # The backlog that did the harm is still there, and must not count a second time.
            self._changed_at = self._judged_at + pair.count
            self.harm = (
                f"Fell back {'toward' if _BOLDNESS[self.steps_back] else 'to'} Nudge: under "
                f"{self.policy.name}, {target} was {pair.ratio(target):.2f} times the shadow's "
                f"over {pair.count:,} requests."
            )
        elif self.steps_back and self._judged_at - self._changed_at > _PROBATION * 2**self._falls:
            self.steps_back -= 1
            self._changed_at = self._judged_at
            self.harm = self.harm.replace("back to ", "back toward ") if self.steps_back else ""
        else:
            return False
        return True

    def _watched(self) -> tuple[Target, ...]:
        if self.automatic:
            return self.objective.target, *(GUARDED if self.objective.guard else ())
        if self.choice.demote_after < math.inf or self.choice.reserve:
            return (P50,)  # these give up some of the tail, and were asked for
        return P50, P99, P999

    def refinement_due(self, now: float) -> bool:
        """Once there is enough that is new. Saying yes starts the next wait."""
        new = self.history.count - self._refined_at
        if not self.automatic or now < self._next_refinement:
            return False
        if len(self.history) < LEAST_HISTORY or new < max(LEAST_HISTORY, len(self.history) / 3):
            return False
        self._refined_at, self._next_refinement = self.history.count, now + self.objective.interval
        return True

    def refine(self, refinement: Refinement, evidence: str) -> None:
        self.refinement, self._replayed = refinement, evidence

    def explain(self) -> str | None:
        if not self.automatic:
            return self.harm or None
        parameters = self.policy.parameters
        if not parameters.x1:
            doing = f"Arrival order, until {ENOUGH_SAMPLES} requests have been served."
        elif self.policy.name == "boost":
            doing = "Boost: the smaller a request, the further it moves forward."
        elif self.steps_back or not self.refinement.boldness:
            doing = ""
        else:
            doing = "Nudge, since the estimates cannot tell small requests from large."
        if reserve := int(parameters.reserve):
            doing += f" Large requests leave {reserve} slot{'s' * (reserve > 1)} to the rest."
        return " ".join(filter(None, (doing, self.harm or self._replayed))).strip()

    def dump(self, now: float) -> bytes:
        state = self.refinement, self._replayed, self.steps_back, self._falls, self.harm
        saved = {"format": _FORMAT, "choice": self.choice.settings(), "state": state}
        timeouts = {route: each.seconds for route, each in self.client_timeouts.learned.items()}
        # Replicas of 0.2.0 require "patience", which was one timeout for all routes.
        saved |= {"history": self.history.dump(now), "timeouts": timeouts, "patience": math.inf}
        return json.dumps(saved).encode()

    def restore(self, dumped: bytes) -> None:
        saved = json.loads(dumped)
        if saved["format"] > _FORMAT:
            return
        self.history.restore(saved["history"])
        self.client_timeouts.restore(saved.get("timeouts", {}))
        if saved["choice"] == self.choice.settings():
            refinement, self._replayed, self.steps_back, self._falls, self.harm = saved["state"]
            self.refinement = Refinement(*refinement)
            self.configure(self.choice, self.objective)
