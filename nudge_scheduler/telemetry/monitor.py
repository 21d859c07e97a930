"""Runs the parts of telemetry that lag behind the queue: the shadows and the request log."""

import asyncio

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.learning.controller import REVIEW_EVERY
from nudge_scheduler.loop import Tasks
from nudge_scheduler.telemetry.request_log import RequestLog
from nudge_scheduler.telemetry.shadows import Shadows

_INTERVAL = 0.25


class Monitor:
    """Advances the shadows and writes the request log, periodically."""

    def __init__(
        self, dispatcher: Dispatcher, shadows: Shadows, request_log: RequestLog | None
    ) -> None:
        self._dispatcher, self._shadows, self._request_log = dispatcher, shadows, request_log

    def start(self, tasks: Tasks) -> None:
        tasks.every(REVIEW_EVERY, self._advance_shadows)
        tasks.every(_INTERVAL, lambda: self._advance_shadows() if self._shadows.behind else None)
        if self._request_log:  # It has its own task, so that a slow disk delays no shadow.
            tasks.every(_INTERVAL, self._write_log)

    async def flush(self) -> None:
        await self._advance_shadows()
        await self._write_log()

    async def _advance_shadows(self) -> None:
        for _ in self._shadows.advance(self._dispatcher):
            await asyncio.sleep(0)

    async def _write_log(self) -> None:
        if self._request_log:
            await self._request_log.flush()
