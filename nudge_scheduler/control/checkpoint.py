"""Keeps what has been learned in the store, for the next start or the next leader."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from pydantic import ValidationError

from nudge_scheduler.control.loop import ControlLoop
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.jobs.store import JobStore, StoreUnavailable
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.policy.machine import SlotPlan

log = logging.getLogger(__name__)

_SIZES, _CONTROLLER, _EXPERIMENT = "sizes", "steering", "experiment"  # their stored names


class Checkpoint:
    """Saves and loads the size estimator, the controller and the experiment."""

    def __init__(
        self,
        store: JobStore,
        dispatcher: Dispatcher,
        estimator: SizeEstimator,
        control: ControlLoop,
    ) -> None:
        self._store, self._dispatcher = store, dispatcher
        self._estimator, self._control = estimator, control
        self._sizes_saved = self._history_saved = 0  # their counts, as of the latest save
        self._experiment_saved = 0  # its revision
        self._limits_saved: object = None
        # True while another replica may have stored a newer tally of the experiment.
        self._may_be_behind = dispatcher.allocator.replica is not None
        self._damaged = b""  # A follower reads it again and again, until the leader replaces it.

    async def load(self) -> None:
        await self._read(_SIZES, self._estimator.restore)
        await self._load_controller()

    async def save(self) -> None:
        """Save what has changed. A follower loads the controller instead, to be ready to lead."""
        dispatcher, controller = self._dispatcher, self._control.controller
        dispatcher.reports.flush()
        with suppress(StoreUnavailable):
            await self._save_sizes()
            await self._catch_up()
            if self._may_be_behind or not self._leads:
                await self._load_controller()
                return
            if (revision := self._control.experiment.revision) != self._experiment_saved:
                await self._store.write_note(_EXPERIMENT, self._control.experiment.dump())
                self._experiment_saved = revision
            if (count := controller.history.count) != self._history_saved:
                await self._store.write_note(_CONTROLLER, controller.dump(dispatcher.clock.now()))
                self._history_saved = count

    async def share_limits(self) -> None:
        """On Redis, save or load at once when learned limits change.

        A follower that took over with older limits would release the whole queue to the backends.
        """
        replica, in_force = self._dispatcher.allocator.replica, self._dispatcher.policy.slot_plan
        own = self._control.controller.in_force.slot_plan
        if not (replica and own and in_force):
            return
        with suppress(StoreUnavailable):
            await self._catch_up()
            if not self._leads:
                if _learned(own) != _learned(in_force):
                    await self.save()
            elif _learned(own) != self._limits_saved:
                self._limits_saved, self._history_saved = _learned(own), -1
                await self.save()

    @property
    def _leads(self) -> bool:
        replica = self._dispatcher.allocator.replica
        return not replica or replica.leads

    async def _catch_up(self) -> None:
        """Have a new leader read the last one's final tally, before it saves its own."""
        if not self._leads:
            self._may_be_behind = True
        elif self._may_be_behind:
            await self._load_experiment()
            self._may_be_behind = False

    async def _save_sizes(self) -> None:
        estimator = self._estimator
        if estimator.learned and (count := estimator.count) != self._sizes_saved:
            pieces = []
            for piece in estimator.dump():
                pieces.append(piece)
                await asyncio.sleep(0)  # Dumping many routes at once would delay the next handoff.
            await self._store.write_note(_SIZES, b"\n".join(pieces))
            self._sizes_saved = count

    async def _load_controller(self) -> None:
        await self._read(_CONTROLLER, self._control.controller.restore)
        await self._load_experiment()
        self._control.review()

    async def _load_experiment(self) -> None:
        await self._read(_EXPERIMENT, self._control.experiment.restore)
        self._experiment_saved = self._control.experiment.revision

    async def _read(self, name: str, restore: Callable[[bytes], None]) -> None:
        if (note := await self._store.read_note(name)) and note != self._damaged:
            try:
                restore(note)
            except (ValueError, LookupError, TypeError) as error:
                self._damaged, aside = note, f"{name}.damaged"
                message = "the checkpoint %s is damaged. It is kept as %s, and learned again: %s"
                log.warning(message, name, aside, _cause(error))
                with suppress(StoreUnavailable):
                    await self._store.write_note(aside, note)


def _learned(plan: SlotPlan) -> object:
    """Return the parts of a plan that come from the fit, and not from the moment's signals."""
    return {name: (each.speed, each.shares) for name, each in plan.limits.items()}


def _cause(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    return str(error) if isinstance(error, ValueError) else repr(error)
