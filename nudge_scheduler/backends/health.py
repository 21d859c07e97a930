"""The HTTP backends, and what follows when they fail: out of the pool, or a held line."""

import logging
import math
from collections.abc import Callable, Hashable, Iterable
from time import monotonic
from typing import cast

from nudge_scheduler.backends.circuit_breaker import Candidate, CircuitBreaker
from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.loop import Throttle

log = logging.getLogger(__name__)

_STRIKES = 5
_BENCHED_FOR, _LONGEST_BENCH = 5.0, 60.0
_BLAMED_FOR = 60.0
_KINDS_KEPT = 256


class HttpBackend(Backend):
    def __init__(self, origin: Origin, name: str = "") -> None:
        super().__init__(name or origin.url)
        self.origin = origin
        self.strikes = 0  # failures in a row
        self.first_to_fail: object = None
        self.failing = False  # until it serves a request; meanwhile one more failure is enough
        self.benched_until = -math.inf
        self.ours = False  # a worker process, which we can replace
        self.stuck = False  # We gave up on this worker's process, so it must be replaced.
        self.warning = Throttle()


class HealthTracker:
    def __init__(self, dispatcher: Dispatcher, bypass: Bypass) -> None:
        self.dispatcher = dispatcher
        self.bypass = bypass
        self.backends: list[HttpBackend] = []
        self.on_outage: Callable[[], None] = lambda: None
        self._known: dict[str, HttpBackend] = {}  # also those removed while still at work
        self.wary = False  # something has failed, so a success may be news
        self._hold: CircuitBreaker | None = None
        self._failed_kinds: set[Hashable] = set()  # since the last success anywhere
        self._failed_at = -math.inf
        self._blamed: dict[Hashable, float] = {}  # kinds that fail by their own fault, until when

    def configure(self, origins: Iterable[Origin], slots: int) -> None:
        """A backend that stays keeps its count of busy slots. One that goes finishes its work."""
        backends = []
        for origin in origins:
            backend = self._known.get(origin.url) or HttpBackend(origin)
            backend.origin = origin
            backends.append(backend)
        self.consist_of(backends, slots)

    def consist_of(self, backends: list[HttpBackend], slots: int) -> None:
        self.backends = backends
        at_work = [backend for backend in self._known.values() if backend.busy]
        self._known = {backend.origin.url: backend for backend in (*at_work, *backends)}
        self.has_base_path = any(backend.origin.base_path for backend in self.backends)
        self.dispatcher.pool.configure(self.backends, slots)
        self._lift_if_any_is_well()

    def served(self, backend: HttpBackend, ticket: Candidate) -> None:
        if self._blamed:
            self._blamed.pop(ticket.kind, None)
        if backend.strikes or self._failed_kinds:
            tried_since = (ticket.record.started or 0) >= self._failed_at
            if self._all_failing and tried_since and ticket.kind not in self._failed_kinds:
                self._blamed = dict.fromkeys(self._failed_kinds, monotonic() + _BLAMED_FOR)
            self._failed_kinds.clear()
            backend.strikes, backend.failing = 0, False
            self._lift_if_any_is_well()
        self.wary = bool(self._blamed) or any(each.strikes for each in self.backends)

    def failed(self, backend: HttpBackend, ticket: Candidate, failure: Failure) -> None:
        now, self.wary = monotonic(), True
        backend.failures[failure.cause] += 1
        backend.trouble = failure.detail
        if backend.warning.due():
            log.warning("backend %s failed a request: it %s", backend.name, failure.detail)
        if now < self._blamed.get(ticket.kind, -math.inf):
            return
        self._failed_at = now
        if len(self._failed_kinds) < _KINDS_KEPT:
            self._failed_kinds.add(ticket.kind)
        request = ticket.job_id or object()  # a job that fails again and again proves nothing
        if not backend.strikes:
            backend.first_to_fail = request
        backend.strikes += 1
        backend.failing |= backend.strikes >= _STRIKES and request != backend.first_to_fail
        if backend.failing and backend.healthy:
            if self._all_failing:
                self._all_have_failed(backend, ticket, failure)
            else:
                self._take_out(backend, f"keeps failing; at last it {failure.detail}")
                pause = min(max(failure.retry_after, _BENCHED_FOR), _LONGEST_BENCH)
                backend.benched_until = now + pause

    def unreachable(self, backend: HttpBackend, detail: str) -> None:
        """What failed as it went down is not held against it when it is back."""
        backend.failures["unreachable"] += backend.healthy
        backend.strikes, backend.failing, backend.benched_until = 0, False, -math.inf
        self._take_out(backend, detail)

    def reachable(self, backend: HttpBackend) -> None:
        if monotonic() >= backend.benched_until or not self.dispatcher.pool.healthy:
            self._bring_back(backend)

    def gave_up_on(self, backend: HttpBackend) -> None:
        """We hung up on a request that it may still be at work on."""
        if backend.ours:
            backend.stuck = True
            self.starting(backend, "is being replaced")

    def starting(self, worker: HttpBackend, detail: str) -> None:
        """It is out until it has `started`, and meanwhile there is no outage."""
        worker.starting = True
        self._set_aside(worker, detail)

    def started(self, worker: HttpBackend) -> None:
        worker.starting, worker.healthy = False, True
        self._changed()

    def stopped(self, worker: HttpBackend, detail: str) -> None:
        worker.starting = False
        self._set_aside(worker, detail)

    def close(self) -> None:
        self._lift()
        for backend in self._known.values():
            backend.origin.close()

    @property
    def _all_failing(self) -> bool:
        return all(backend.failing for backend in self.backends if backend.healthy)

    def _all_have_failed(self, last: HttpBackend, ticket: Candidate, failure: Failure) -> None:
        """None is worse than another, so none stays out for it."""
        if not failure.holds:
            self._lift()
        else:
            if not self._hold:
                log.warning("the line is held: %s keeps failing; it %s", last.name, failure.detail)
                self._hold = CircuitBreaker(self.dispatcher, self._failed_kinds, self._trial_passed)
            self._hold.failed(ticket, failure)
        for backend in self.backends:
            if backend.benched_until > -math.inf:
                self._bring_back(backend)

    def _trial_passed(self, trial: Candidate) -> None:
        self.served(cast(HttpBackend, trial.backend), trial)

    def _take_out(self, backend: HttpBackend, detail: str) -> None:
        backend.trouble = detail
        if backend.healthy:
            log.warning("backend %s is out: it %s", backend.name, detail)
            backend.healthy = False
            backend.origin.close()
            self._changed()

    def _set_aside(self, worker: HttpBackend, detail: str) -> None:
        worker.healthy, worker.trouble = False, detail
        worker.strikes, worker.failing, worker.benched_until = 0, False, -math.inf
        worker.origin.close()
        self._changed()

    def _bring_back(self, backend: HttpBackend) -> None:
        if not (backend.healthy or backend.starting):
            log.info("backend %s is back", backend.name)
            backend.healthy, backend.benched_until = True, -math.inf
            self._changed()

    def _changed(self) -> None:
        self.dispatcher.pool.recount()
        if not self.dispatcher.pool.healthy:
            self._lift()
            self.on_outage()
        self._lift_if_any_is_well()
        self.dispatcher.pool_changed()
        self.bypass.pool_changed()

    def _lift_if_any_is_well(self) -> None:
        if self._hold and not self._all_failing:
            log.info("the line moves again")
            self._lift()

    def _lift(self) -> None:
        hold, self._hold = self._hold, None
        if hold:
            hold.lift()
