"""The server's own dispatcher, learning loop and shadows, on a virtual clock with no sockets."""

import math
import random
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Generic, Protocol, TypeVar

from nudge_scheduler.backends.failures import note_status
from nudge_scheduler.backends.relay import BACKOFF_AFTER_REJECTION
from nudge_scheduler.clock import Clock, Timer, VirtualClock
from nudge_scheduler.control.feed import LearningFeed
from nudge_scheduler.control.loop import GOVERN_EVERY, ControlLoop
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.limits import QueueLimits
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.capacity.model import BackendModel, SimulatedBackend
from nudge_scheduler.learning.controller import REVIEW_EVERY, Controller, Objective, RunMode
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.telemetry.effect.experiment import Experiment
from nudge_scheduler.telemetry.shadows import Shadows

Need = TypeVar("Need")
Need_contra = TypeVar("Need_contra", contravariant=True)
Respond = Callable[[int], None]  # It takes the status.

_TICKS_PER_REVIEW = round(REVIEW_EVERY / GOVERN_EVERY)


class Service(Protocol[Need_contra]):
    """A simulated backend. It must not respond before `serve` has returned."""

    def serve(self, need: Need_contra, respond: Respond) -> None: ...


class ModelService:
    """Runs a `BackendModel` on a clock. A request needs its work, and its share of computing."""

    def __init__(self, clock: Clock, model: BackendModel) -> None:
        self.backend, self.peak = SimulatedBackend[Respond](model), 0
        self._clock = clock
        self._timer: Timer | None = None

    def serve(self, need: tuple[float, float], respond: Respond) -> None:
        self._play(now := self._clock.now())
        if self.backend.count >= self.backend.model.rejects_above:
            self._clock.call_later(0, respond, 429)
            return
        self.backend.start(now, need[0], respond, need[1])
        self.peak = max(self.peak, self.backend.count)
        self._schedule()

    def change(self, model: BackendModel) -> None:
        self._play(now := self._clock.now())
        self.backend.change(now, model)
        self._schedule()

    def _play(self, until: float) -> None:
        while self.backend.next_event <= until:
            if respond := self.backend.step():
                self._clock.call_later(0, respond, 200)

    def _schedule(self) -> None:
        if self._timer:
            self._timer.cancel()
        if (due := self.backend.next_event) < math.inf:
            self._timer = self._clock.call_later(due - self._clock.now(), self._wake, due)

    def _wake(self, due: float) -> None:
        self._play(max(due, self._clock.now()))
        self._schedule()


class _Request(Ticket, Generic[Need]):
    """A ticket whose work is done by a simulated backend, and whose client may give up."""

    def __init__(
        self,
        scheduler: "SimulatedScheduler[Need]",
        record: RequestRecord,
        need: Need,
        done: Callable[[float], None],
    ) -> None:
        super().__init__(record)
        self._scheduler, self._need = scheduler, need
        self._done: Callable[[float], None] | None = done

    def start(self) -> None:
        assert self.backend
        self._scheduler.services[self.backend.name].serve(self._need, self._responded)

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self._tell(math.inf)
        return outcome

    def client_left(self) -> None:
        if self._done:
            self._tell(math.inf)
            self.record.note_disconnect(self._scheduler.clock.now())
            if not self.backend:  # Otherwise the backend works on, and keeps its slot.
                self._scheduler.dispatcher.end(self, Outcome.CANCELLED)

    def _responded(self, status: int) -> None:
        record, clock, end = self.record, self._scheduler.clock, self._scheduler.dispatcher.end
        note_status(record, status)
        outcome = (
            (OK if status < 500 else Outcome.BACKEND_ERROR) if self._done else Outcome.CANCELLED
        )
        self._tell(clock.now() - record.arrived if status == 200 else math.inf)
        if status in (429, 503) and record.machine:
            clock.call_later(BACKOFF_AFTER_REJECTION, end, self, outcome)
        else:
            end(self, outcome)

    def _tell(self, response: float) -> None:
        done, self._done = self._done, None
        if done:
            done(response)


class SimulatedScheduler(Generic[Need]):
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
        for_large: Collection[str] = (),  # the services that are marked `#size=large`
    ) -> None:
        self.clock, self.services = clock, services
        self.controller = controller = Controller(choice, Objective())
        controller.learn_slots(slots if auto_slots else None)
        controller.mode = mode
        self.shadows = shadows = Shadows(controller)
        self.experiment = experiment = Experiment(random.Random(seed))
        pool = Pool(lambda count: shadows.fcfs.resized(count, clock.now()))
        feed = LearningFeed(estimator, controller, pool)
        backends = [Backend(name, slots) for name in services]
        for backend in backends:
            backend.for_large = backend.name in for_large
        pool.set_backends(backends)
        reports = Reports(clock, lambda _: None, [feed.learn_size], [feed, shadows, experiment])
        self.dispatcher = Dispatcher(pool, reports, clock, LocalAllocator)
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
        """Send a request now. `done` gets its response time, or infinity if it has no success."""
        request = _Request(self, record, need, done)
        if not record.live:
            request.job_id = "job"
        if client_timeout < math.inf:
            self.clock.call_later(client_timeout, request.client_left)
        self.dispatcher.submit(request)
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
