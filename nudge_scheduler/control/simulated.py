"""The server's own dispatcher before simulated backends, on a virtual clock with no sockets."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

from nudge_scheduler.backends.failures import note_status
from nudge_scheduler.backends.relay import BACKOFF_AFTER_REJECTION
from nudge_scheduler.clock import Clock, Timer, VirtualClock
from nudge_scheduler.dispatch.allocator import LocalAllocator
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend, Pool
from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord
from nudge_scheduler.dispatch.reports import Reports
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.learning.capacity.model import BackendModel, SimulatedBackend
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN

Need = TypeVar("Need")
Need_contra = TypeVar("Need_contra", contravariant=True)
Respond = Callable[[int], None]  # It takes the status.

_NO_FEATURES, _NO_PREDICTION = Features("", ""), Prediction(UNKNOWN)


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


class _FullSpeed(NamedTuple):
    """A backend at which a request takes its size, whatever else is running."""

    clock: Clock

    def serve(self, need: float, respond: Respond) -> None:
        self.clock.call_later(need, respond, 200)


class _Request(Ticket, Generic[Need]):
    """A ticket whose work is done by a simulated backend, and whose client may give up."""

    def __init__(
        self,
        queue: "SimulatedQueue[Need]",
        record: RequestRecord,
        need: Need,
        done: Callable[[float], None],
    ) -> None:
        super().__init__(record)
        self._queue, self._need = queue, need
        self._done: Callable[[float], None] | None = done

    def start(self) -> None:
        assert self.backend
        self._queue.services[self.backend.name].serve(self._need, self._responded)

    def conclude(self, outcome: Outcome, detail: str) -> Outcome:
        self._tell(math.inf)
        return outcome

    def client_left(self) -> None:
        if self._done:
            self._tell(math.inf)
            self.record.note_disconnect(self._queue.clock.now())
            if not self.backend:  # Otherwise the backend works on, and keeps its slot.
                self._queue.dispatcher.end(self, Outcome.CANCELLED)

    def _responded(self, status: int) -> None:
        record, clock, end = self.record, self._queue.clock, self._queue.dispatcher.end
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


class SimulatedQueue(Generic[Need]):
    """A queue before simulated `services`. It is FCFS until its dispatcher is given a policy."""

    def __init__(
        self,
        clock: VirtualClock,
        services: Mapping[str, Service[Need]],
        slots: int,
        for_large: Collection[str] = (),  # the services that are marked `#size=large`
        pool: Pool | None = None,
        reports: Reports | None = None,
    ) -> None:
        self.clock, self.services = clock, services
        backends = [Backend(name, slots) for name in services]
        for backend in backends:
            backend.for_large = backend.name in for_large
        pool = pool or Pool(lambda _: None)
        pool.set_backends(backends)
        reports = reports or Reports(clock, lambda _: None, [], [])
        self.dispatcher = Dispatcher(pool, reports, clock, LocalAllocator)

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


def at_full_speed(slots: int) -> SimulatedQueue[float]:
    """Return a queue whose backend never slows down. A request's need is its size."""
    clock = VirtualClock()
    return SimulatedQueue(clock, {"backend": _FullSpeed(clock)}, slots)


def record_of(prediction: Prediction = _NO_PREDICTION) -> RequestRecord:
    return RequestRecord(_NO_FEATURES, prediction)
