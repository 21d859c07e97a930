"""Keeps what has been learned in the store, for the next start or the next leader."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable

log = logging.getLogger(__name__)

_SIZES, _STEERING = "sizes", "steering"


class Checkpoint:
    def __init__(self, store: JobStore, dispatcher: Dispatcher, control: ControlLoop) -> None:
        self._store, self._dispatcher, self._control = store, dispatcher, control
        self._sizes_saved = self._history_saved = 0

    async def recall(self) -> None:
        await self._read(_SIZES, self._control.estimator.restore)
        await self._recall_steering()

    async def save(self) -> None:
        sharing, controller = self._dispatcher.sharing, self._control.controller
        self._dispatcher.reports.flush()
        with suppress(StoreUnavailable):
            await self._save_sizes()
            if sharing and not sharing.leads:
                await self._recall_steering()  # so as to be ready to take over
            elif (count := controller.history.count) != self._history_saved:
                await self._store.write_note(_STEERING, controller.dump(monotonic()))
                self._history_saved = count

    async def _save_sizes(self) -> None:
        estimator = self._control.estimator
        if estimator.learned and (count := estimator.count) != self._sizes_saved:
            # A piece at a time: all at once, many routes would hold up the next handoff.
            pieces = []
            for piece in estimator.dump():
                pieces.append(piece)
                await asyncio.sleep(0)
            await self._store.write_note(_SIZES, b"\n".join(pieces))
            self._sizes_saved = count

    async def _recall_steering(self) -> None:
        await self._read(_STEERING, self._control.controller.restore)
        self._control.refit()

    async def _read(self, name: str, restore: Callable[[bytes], None]) -> None:
        if note := await self._store.read_note(name):
            try:
                restore(note)
            except (ValueError, LookupError, TypeError) as error:
                log.warning(
                    "the store's note of %s is unreadable, so it is learned anew: %r", name, error
                )
