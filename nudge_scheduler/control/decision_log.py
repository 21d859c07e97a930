"""Logs the governor's decisions: seldom and in words, or at every change with the figures."""

import logging
import math
from typing import NamedTuple

from nudge_scheduler.learning.capacity.planner import SlotPlanner

log = logging.getLogger(__name__)

_QUIET = 60.0  # seconds between one machine's lines in words


class _State(NamedTuple):
    reason: str
    ceiling: int
    capacity: float

    def resembles(self, other: "_State") -> bool:
        near = 0.75 * self.capacity <= other.capacity <= self.capacity / 0.75
        return near and (self.reason, self.ceiling) == (other.reason, other.ceiling)


class DecisionLog:
    """Remembers what it last said of each machine, at each of the two levels."""

    def __init__(self) -> None:
        self._in_figures: dict[str, _State] = {}
        self._in_words: dict[str, tuple[_State, float]] = {}  # with the time

    def review(self, planner: SlotPlanner, now: float) -> None:
        in_figures, self._in_figures = self._in_figures, {}
        in_words, self._in_words = self._in_words, {}
        for name, (mode, limit, reason) in planner.decisions.items():
            fit, signals = planner.machine(name).fit, planner.signals[name]
            state = _State(reason, signals.most, fit.model.capacity)
            said, when = self._in_words[name] = in_words.get(name, (state, -math.inf))
            if now - when >= _QUIET and not said.resembles(state):
                self._in_words[name] = state, now
                log.info("slots for %s: %s", name, planner.describe(name))
            self._in_figures[name] = said = in_figures.get(name, state)
            if not said.resembles(state):
                self._in_figures[name] = state
                log.debug(
                    "slots: %s is %s (%s): limit %.3g, slack %.2g, ceiling %d, jobs %g. Capacity "
                    "%.3g, evidence %.0f (latest %.0f), backlog %.3g, proven %d, shares %r",
                    *(name, mode, reason, limit.weight, limit.slack, limit.ceiling, limit.jobs),
                    *(fit.model.capacity, fit.evidence, fit.latest_evidence, signals.backlog),
                    *(signals.proven, dict(list(fit.model.shares.items())[-8:])),
                )
