"""The simulated queue with the server's own learning loop and shadows."""

import math
import random
from collections import deque
from collections.abc import Callable, Collection, Mapping

from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.feed import LearningFeed
from nudge_scheduler.control.loop import GOVERN_EVERY, ControlLoop
from nudge_scheduler.control.simulated import Need, Service, SimulatedQueue
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Pool
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.learning.controller import REVIEW_EVERY, Controller, Objective, RunMode
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.shadows import Shadows

_TICKS_PER_REVIEW = round(REVIEW_EVERY / GOVERN_EVERY)


class SimulatedScheduler(SimulatedQueue[Need]):
    """A scheduler before simulated `services`. Under `auto_slots`, `slots` is `--max-slots`."""

    def __init__(
        self,
        clock: VirtualClock,
        services: Mapping[str, Service[Need]],
        estimator: SizeEstimator,
        choice: Choice,
        slots: int,
        auto_slots: bool,
        queue_timeout: float = math.inf,
        mode: RunMode = "enforce",
        seed: int = 0,  # for the order of the blocks under "compare"
        for_large: Collection[str] = (),
    ) -> None:
        self.controller = controller = Controller(choice, Objective())
        controller.learn_slots(slots if auto_slots else None)
        controller.mode = mode
        self.shadows = shadows = Shadows(controller)
        self.experiment = experiment = Experiment(random.Random(seed))
        pool = Pool(lambda count: shadows.fcfs.resized(count, clock.now()))
        feed = LearningFeed(estimator, controller, pool)
        reports = Reports(clock, lambda _: None, [feed.learn_size], [feed, shadows, experiment])
        super().__init__(clock, services, slots, for_large, pool, reports)
        self.dispatcher.limits = QueueLimits(queue_timeout=queue_timeout)
        self.control = ControlLoop(self.dispatcher, controller, feed, experiment)
        self._ticks, self._ticking = 0, False
        self.control.review()

    def submit(
        self,
        record: RequestRecord,
        need: Need,
        done: Callable[[float], None],
        client_timeout: float = math.inf,
    ) -> None:
        super().submit(record, need, done, client_timeout)
        if not self._ticking:
            self._ticking = True
            self.clock.call_later(GOVERN_EVERY, self._tick)

    def _tick(self) -> None:
        """Do what the server's periodic tasks do. They stop while there is nothing to schedule."""
        self._ticks += 1
        if planner := self.controller.planner:
            self.control.govern()
            if sum(1 for _ in planner.refit()):
                self.control.govern()
        if not self._ticks % _TICKS_PER_REVIEW:
            deque(self.shadows.advance(self.dispatcher), maxlen=0)
            self.control.review()
        self._ticking = bool(self.dispatcher.queue or self.dispatcher.running)
        if self._ticking:
            self.clock.call_later(GOVERN_EVERY, self._tick)
