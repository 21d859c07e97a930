"""Runs the parts of telemetry that lag behind the queue: the shadows and the request log."""

import asyncio
from collections.abc import Iterator

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.loop import Tasks
from nudge_scheduler.telemetry.direct_shadow import DirectShadow
from nudge_scheduler.telemetry.request_log import RequestLog
from nudge_scheduler.telemetry.shadow import Assumptions, Shadow

_SHADOW_INTERVAL, _LOG_INTERVAL = 0.1, 0.25
_SHADOW_BATCH = 64  # small enough that replaying one batch delays no handoff by much


class Monitor:
    """Advances the shadows and writes the request log, periodically."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        controller: Controller,
        shadow: Shadow,
        direct_shadow: DirectShadow,
        request_log: RequestLog | None,
    ) -> None:
        self._dispatcher, self._controller = dispatcher, controller
        self._shadow, self._direct, self._request_log = shadow, direct_shadow, request_log

    def start(self, tasks: Tasks) -> None:
        tasks.every(_SHADOW_INTERVAL, self._advance_shadow)
        tasks.every(_LOG_INTERVAL, self.flush)

    async def flush(self) -> None:
        await self._advance_shadow()
        if self._request_log:
            await self._request_log.flush()

    async def _advance_shadow(self) -> None:
        for _ in self.advance_shadows():
            await asyncio.sleep(0)

    def advance_shadows(self) -> Iterator[None]:
        """Bring the shadows up to date. This yields between batches, so that a server can go on."""
        controller, dispatcher = self._controller, self._dispatcher
        planner = controller.planner
        self._shadow.assumed = Assumptions(
            controller.history.mean_size,
            controller.client_timeouts.learned,
            dispatcher.limits.queue_timeout,
            batches=bool(planner and planner.batches),
            affinity=dispatcher.policy.affinity,
            backends=len(dispatcher.pool.healthy) + len(dispatcher.pool.machines_elsewhere),
        )
        models = planner.models_with_no_proxy() if planner else None
        self._direct.set_models(models, dispatcher.clock.now())
        self._direct.mean_size = controller.history.mean_size
        self._direct.affinity = dispatcher.policy.affinity
        while True:
            dispatcher.reports.flush()
            # The batch grows if a shadow falls behind.
            batch = max(_SHADOW_BATCH, len(self._shadow) // 16, len(self._direct) // 16)
            now = dispatcher.allocator.observed_until()
            if not self._shadow.advance(now, batch) | self._direct.advance(now, batch):
                return
            yield
