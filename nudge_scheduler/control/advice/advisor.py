"""Keeps the advice current, and logs each item once."""

import asyncio
import logging
from collections import defaultdict, deque
from functools import lru_cache
from time import monotonic

from nudge_scheduler.control.advice import findings
from nudge_scheduler.control.advice.findings import Snapshot
from nudge_scheduler.control.advice.what_if import WhatIf
from nudge_scheduler.control.advice.wording import Spelling, pattern_for
from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.status import Advice
from nudge_scheduler.telemetry.status_builder import StatusBuilder

log = logging.getLogger(__name__)

_KEPT, _FORGET_AFTER = 600, 600.0
_BACKLOG_LOOKS = 5, 60  # a load over 1 must last for the first, and is measured over the second
_PAIRS = 3000
_LOG_AGAIN_AFTER = 3600.0  # of absence


class Advisor:
    def __init__(
        self,
        dispatcher: Dispatcher,
        control: ControlLoop,
        metrics: Metrics,
        status_builder: StatusBuilder,
        say: Spelling,
    ) -> None:
        self._dispatcher, self._control, self._metrics = dispatcher, control, metrics
        self._status_builder, self._say = status_builder, say
        self._recent: deque[RequestRecord] = deque(maxlen=_KEPT)
        self._backlog: deque[tuple[float, int, int]] = deque(maxlen=_BACKLOG_LOOKS[1])
        self.address_of: findings.AddressOf | None = None
        self._what_if = WhatIf(control, say)
        self._last_given: dict[str, float] = {}
        self._pattern_for = lru_cache(maxsize=1024)(pattern_for)
        dispatcher.reports.listeners.append(self._recent.append)
        status_builder.pattern_of = self._pattern_of

    async def review(self) -> None:
        snapshot = self._scene()
        own = {}
        for finding in (
            findings.slot_held,
            findings.cheap_routes_wait,
            findings.slots_too_high,
            findings.never_queues,
            findings.one_caller,
        ):
            await asyncio.sleep(0)  # a handoff need not wait for them all
            own[finding.__name__] = finding(snapshot)
        if own["slots_too_high"]:
            del own["never_queues"]
        self._status_builder.own_advice = self._give(own)
        sharing = self._dispatcher.sharing
        self._status_builder.line_advice = self._give(
            {} if sharing and not sharing.leads else await self._of_line(snapshot)
        )
        self._metrics.advice = {
            item.kind for item in self._status_builder.own_advice + self._status_builder.line_advice
        }

    async def _of_line(self, snapshot: Snapshot) -> dict[str, str | None]:
        recent, controller = self._metrics.recent, self._control.controller
        pairs = recent.latest(min(_PAIRS, recent.count - recent.excused))
        return {
            "clients_hang_up": findings.clients_hang_up(
                snapshot, controller.client_timeouts.learned
            ),
            "overload": self._overload(snapshot),
            "worse_than_fcfs": findings.worse_than_fcfs(snapshot, pairs),
            "fell_back": controller.harm,
            "auto_would_gain": await self._what_if.advice(self._dispatcher.policy, snapshot.now),
        }

    def _overload(self, snapshot: Snapshot) -> str | None:
        control, backlog = self._control, self._backlog
        refused = self._metrics.outcomes[Outcome.QUEUE_FULL]
        offered = control.arrival_count + refused
        if backlog and not self._dispatcher.depth and refused == backlog[-1][2]:
            backlog.clear()
        backlog.append((snapshot.now, offered, refused))
        if len(backlog) < _BACKLOG_LOOKS[0]:
            return None
        since, before, _ = backlog[0]
        return findings.overload(
            snapshot, offered - before, snapshot.now - since, control.mean_size, control.slots
        )

    def _scene(self) -> Snapshot:
        now, served = monotonic(), defaultdict(list)
        for record in self._recent:
            if record.representative and now - (record.ended or 0) < _FORGET_AFTER:
                served[self._pattern_of(record)].append(record)
        return Snapshot(
            now, self._dispatcher, self._pattern_of, dict(served), self._say, self.address_of
        )

    def _pattern_of(self, record: RequestRecord) -> str:
        method, path, *_ = record.features
        return self._pattern_for(self._control.estimator.route_of(method, path))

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
