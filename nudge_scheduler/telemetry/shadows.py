"""Builds the shadows, tells them what has been learned, and keeps them up to date."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.telemetry.direct_shadow import DirectShadow
from nudge_scheduler.telemetry.effect.enforced_shadow import EnforcedShadow
from nudge_scheduler.telemetry.effect.prediction import Column, EffectPredictor
from nudge_scheduler.telemetry.shadow import Assumptions, Shadow

_BATCH = 64  # small enough that replaying one batch delays no handoff by much

Report = Callable[[RequestRecord, float], None]


class Shadows:
    """The shadows of a first-come queue, of no proxy and of enforcing, and their prediction.

    It is a `QueueObserver`. `under_fcfs` and `with_no_proxy` receive each answered request's time
    in those shadows, and `on_time` is the FCFS shadow's `verdict`.
    """

    def __init__(
        self,
        controller: Controller,
        under_fcfs: Report = lambda record, seconds: None,
        with_no_proxy: Report = lambda record, seconds: None,
        on_time: Callable[[RequestRecord, bool], None] = lambda record, on_time: None,
    ) -> None:
        self.prediction = prediction = EffectPredictor()
        self._controller, self._turned_away = controller, 0
        self._latest_client = -math.inf

        def from_fcfs(record: RequestRecord, seconds: float) -> None:
            under_fcfs(record, seconds)
            if self._is_judged(record):
                controller.recent.add(record.response, seconds, record.excused)
            if self._simulated:
                prediction.note(Column.FCFS, record, seconds)

        def from_direct(record: RequestRecord, seconds: float) -> None:
            with_no_proxy(record, seconds)
            # The guard judges only what enforcing does.
            if self._is_judged(record) and not record.observed:
                controller.recent_direct.add(record.response, seconds, record.excused)
            prediction.note(Column.DIRECT, record, seconds)

        self.fcfs, self.direct = Shadow(0, from_fcfs, on_time), DirectShadow(from_direct)
        self._enforced = EnforcedShadow(partial(prediction.note, Column.ENFORCED))
        self._simulated: tuple[frozenset[str], bool] | None = None  # machines, and whether enforced

    @property
    def behind(self) -> bool:
        """True if a whole batch is waiting, which is worth replaying before the next review."""
        return len(self.fcfs) >= _BATCH

    def arrived(self, record: RequestRecord) -> None:
        if record.live:
            self._latest_client = record.arrived
        self.fcfs.arrived(record)
        if self._simulated:
            self.direct.arrived(record)
            self._enforced.arrived(record)
            self.prediction.arrived(record)

    def finished(self, record: RequestRecord) -> None:
        """Do nothing: each shadow already has the record, and reads its end as it advances."""

    def advance(self, dispatcher: Dispatcher) -> Iterator[None]:
        """Bring the shadows up to date. This yields between batches, so that a server can go on."""
        dispatcher.reports.flush()
        self._inform(dispatcher)
        earlier, self._turned_away = self._turned_away, dispatcher.allocator.turned_away
        self.prediction.add_turned_away(self._turned_away - earlier)
        shadows: list[Shadow | DirectShadow] = [self.fcfs, self.direct, self._enforced]
        while True:
            batch = max(_BATCH, max(map(len, shadows)) // 16)  # It grows if one falls behind.
            now = dispatcher.allocator.observed_until()
            unfinished = [each.advance(now, batch) for each in shadows]
            self.prediction.advance(now)
            if not any(unfinished):
                return
            yield
            dispatcher.reports.flush()

    def _is_judged(self, record: RequestRecord) -> bool:
        """A job that clients may have passed was delayed on purpose, so the guard leaves it out."""
        return record.live or record.arrived > self._latest_client

    def _inform(self, dispatcher: Dispatcher) -> None:
        controller, now = self._controller, dispatcher.clock.now()
        planner, affinity = controller.planner, dispatcher.policy.affinity
        self.fcfs.assumed = Assumptions(
            controller.history.mean_size,
            controller.client_timeouts.learned,
            dispatcher.limits.queue_timeout,
            batches=bool(planner and planner.batches),
            affinity=affinity,
            backends=len(dispatcher.pool.healthy) + len(dispatcher.pool.machines_elsewhere),
        )
        trial = controller.mode != "enforce"
        models = None
        if planner and (trial or not planner.why_not_comparable):
            models = planner.models()
        if (simulated := (frozenset(models), trial) if models else None) != self._simulated:
            self._simulated = simulated
            self.prediction.start_again(bool(models), trial)
        for shadow, its_models in (
            (self.direct, models),
            (self._enforced, models if trial else None),
        ):
            shadow.set_models(its_models, now)
            shadow.mean_size, shadow.affinity = controller.history.mean_size, affinity
        self._enforced.set_policy(controller.policy, now)
