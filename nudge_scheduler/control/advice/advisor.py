"""Keeps the advice current, and logs each item once."""

import asyncio
import logging
from collections import defaultdict, deque
from functools import lru_cache
from time import monotonic

from nudge_scheduler.control.advice import findings
from nudge_scheduler.control.advice.findings import Scene
from nudge_scheduler.control.advice.what_if import WhatIf
from nudge_scheduler.control.advice.wording import Spelling, pattern_for
from nudge_scheduler.control.loop import Learner
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome, Visit
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.status import Advice
from nudge_scheduler.telemetry.status_builder import StatusBoard

log = logging.getLogger(__name__)

_KEPT, _FORGET_AFTER = 600, 600.0
_BACKLOG_LOOKS = 5, 60  # a load over 1 must last for the first, and is measured over the second
_PAIRS = 3000
_LOG_AGAIN_AFTER = 3600.0  # of absence


class Advisor:
    def __init__(
        self,
        dispatcher: Dispatcher,
        learner: Learner,
        metrics: Metrics,
        board: StatusBoard,
        say: Spelling,
    ) -> None:
        self._dispatcher, self._learner, self._metrics = dispatcher, learner, metrics
        self._board, self._say = board, say
        self._recent: deque[Visit] = deque(maxlen=_KEPT)
        self._backlog: deque[tuple[float, int, int]] = deque(maxlen=_BACKLOG_LOOKS[1])
        self.address_of: findings.AddressOf | None = None
        self._what_if = WhatIf(learner, say)
        self._last_given: dict[str, float] = {}
        self._pattern_for = lru_cache(maxsize=1024)(pattern_for)
        dispatcher.reports.listeners.append(self._recent.append)
        board.pattern_of = self._pattern_of

    async def review(self) -> None:
        scene = self._scene()
        own = {}
        for finding in (
            findings.slot_held,
            findings.cheap_routes_wait,
            findings.slots_too_high,
            findings.never_queues,
            findings.one_caller,
        ):
            await asyncio.sleep(0)  # a handoff need not wait for them all
            own[finding.__name__] = finding(scene)
        if own["slots_too_high"]:
            del own["never_queues"]
        self._board.own_advice = self._give(own)
        sharing = self._dispatcher.sharing
        self._board.line_advice = self._give(
            {} if sharing and not sharing.leads else await self._of_line(scene)
        )
        self._metrics.advice = {
            item.kind for item in self._board.own_advice + self._board.line_advice
        }

    async def _of_line(self, scene: Scene) -> dict[str, str | None]:
        recent, steering = self._metrics.recent, self._learner.steering
        pairs = recent.latest(min(_PAIRS, recent.count - recent.excused))
        return {
            "clients_hang_up": findings.clients_hang_up(scene, steering.client_timeouts.learned),
            "overload": self._overload(scene),
            "worse_than_fcfs": findings.worse_than_fcfs(scene, pairs),
            "fell_back": steering.harm,
            "auto_would_gain": await self._what_if.advice(self._dispatcher.policy, scene.now),
        }

    def _overload(self, scene: Scene) -> str | None:
        learner, backlog = self._learner, self._backlog
        refused = self._metrics.outcomes[Outcome.QUEUE_FULL]
        offered = learner.arrival_count + refused
        if backlog and not self._dispatcher.depth and refused == backlog[-1][2]:
            backlog.clear()
        backlog.append((scene.now, offered, refused))
        if len(backlog) < _BACKLOG_LOOKS[0]:
            return None
        since, before, _ = backlog[0]
        return findings.overload(
            scene, offered - before, scene.now - since, learner.mean_size, learner.slots
        )

    def _scene(self) -> Scene:
        now, served = monotonic(), defaultdict(list)
        for visit in self._recent:
            if visit.representative and now - (visit.ended or 0) < _FORGET_AFTER:
                served[self._pattern_of(visit)].append(visit)
        return Scene(
            now, self._dispatcher, self._pattern_of, dict(served), self._say, self.address_of
        )

    def _pattern_of(self, visit: Visit) -> str:
        method, path, *_ = visit.features
        return self._pattern_for(self._learner.sizer.route_of(method, path))

    def _give(self, texts: dict[str, str | None]) -> list[Advice]:
        now, items = monotonic(), [Advice(kind=k, text=text) for k, text in texts.items() if text]
        for item in items:
            if (
                item.kind not in self._last_given
                or now - self._last_given[item.kind] > _LOG_AGAIN_AFTER
            ):
                log.log(
                    logging.INFO
                    if item.kind in ("never_queues", "auto_would_gain")
                    else logging.WARNING,
                    "advice: %s",
                    item.text,
                )
            self._last_given[item.kind] = now
        return items
