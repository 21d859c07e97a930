"""Everything that listens to the dispatcher, and the chores that keep it current."""

import asyncio
from collections.abc import Sequence
from time import monotonic

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.loop import Tasks
from nudge_scheduler.telemetry.metrics import Metrics
from nudge_scheduler.telemetry.request_log import RequestLog
from nudge_scheduler.telemetry.shadow import Assumptions, Shadow

_SHADOW_BATCH = 64  # small enough that replaying it delays no handoff by much
_SHADOW_EVERY, _FLUSH_EVERY = 0.1, 0.25


class Monitor:
    def __init__(
        self,
        dispatcher: Dispatcher,
        bypass: Bypass,
        control: ControlLoop,
        slos: Sequence[float],
        log_path: str | None,
    ) -> None:
        self.metrics = Metrics(dispatcher, bypass, control, slos)
        self._shadow = Shadow(
            dispatcher.pool.slots, self.metrics.shadowed, self.metrics.timeliness.add
        )
        self._dispatcher, self._control = dispatcher, control
        self._log = RequestLog(log_path, control.estimator) if log_path else None
        self._unreplayed = 0
        dispatcher.count = self.metrics.count
        dispatcher.reports.listeners.append(self.metrics.finished)
        if self._log:
            dispatcher.reports.listeners.append(self._log.add)
        dispatcher.reports.line_observers.append(self)
        dispatcher.pool.on_resize = lambda slots: self._shadow.resized(slots, monotonic())

    def arrived(self, record: RequestRecord) -> None:
        self._shadow.arrived(record)

    def finished(self, record: RequestRecord) -> None:
        self._unreplayed += 1
        if self._unreplayed == _SHADOW_BATCH:
            asyncio.get_running_loop().call_soon(self._replay)

    def start(self, tasks: Tasks) -> None:
        tasks.spawn(self.metrics.watch_event_loop())
        tasks.every(_SHADOW_EVERY, self._replay)
        tasks.every(_FLUSH_EVERY, self.flush)

    async def flush(self) -> None:
        self._replay()
        if self._log:
            await self._log.flush()

    def _replay(self) -> None:
        control, dispatcher = self._control, self._dispatcher
        timeouts = control.controller.client_timeouts.learned
        self._shadow.assumed = Assumptions(
            control.mean_size, timeouts, dispatcher.limits.queue_timeout
        )
        self._shadow.advance(dispatcher.observed_until())
        self._unreplayed = 0
