"""Tracks each HTTP backend's health from the requests that it serves or fails.

A backend that keeps failing where its peers do better is ejected for a while. If every backend
keeps failing, none is ejected; the circuit breaker opens instead, and requests wait in the queue.
"""

import logging
import math
from collections.abc import Callable, Hashable, Iterable
from typing import cast

from nudge_scheduler.backends.circuit_breaker import CircuitBreaker
from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.backends.judge import Judge, JudgedBackend
from nudge_scheduler.backends.streak import FailureStreak
from nudge_scheduler.dispatch.bypass import Bypass
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.http.client.origin import Origin
from nudge_scheduler.loop import Throttle

log = logging.getLogger(__name__)

_SHORTEST_EJECTION, _LONGEST_EJECTION = 5.0, 60.0
_MAX_FAILED_GROUPS = 256

HEALTHY, UNREACHABLE, EJECTED, STARTING, BLOCKED, STUCK, STOPPED = BackendState
# The states that may follow each state. Any other change is ignored.
_NEXT_STATES = {
    HEALTHY: {UNREACHABLE, EJECTED, STARTING, BLOCKED, STUCK, STOPPED},
    UNREACHABLE: {HEALTHY, STARTING, STUCK, STOPPED},
    EJECTED: {HEALTHY, UNREACHABLE, STARTING, STUCK, STOPPED},
    STARTING: {HEALTHY, UNREACHABLE, STOPPED},
    BLOCKED: {HEALTHY, STUCK, STOPPED},
    STUCK: {STARTING, STOPPED},
    STOPPED: {STARTING},
}


class HttpBackend(JudgedBackend):
    """A backend that is reached over HTTP."""

    def __init__(self, origin: Origin, slots: int, name: str = "", machine_name: str = "") -> None:
        super().__init__(name or origin.url, slots, machine_name)
        self.origin = origin
        self.ejected_until = -math.inf
        self.warning = Throttle()

    def timed_out(self) -> None:
        """Note that the scheduler has given up on work that the backend may still be doing."""


class HealthTracker:
    """Owns the list of backends, and every change in their states.

    `on_outage` is called when no healthy backend is left or a new one waits for its first check, so
    that probes can begin at once.
    """

    def __init__(
        self, dispatcher: Dispatcher, bypass: Bypass, on_outage: Callable[[], None]
    ) -> None:
        self.dispatcher = dispatcher
        self.backends: list[HttpBackend] = []
        self.has_base_path = False
        self.wants_successes = False  # True after a failure; until then `served` can be skipped
        self._bypass, self._on_outage, self._clock = bypass, on_outage, dispatcher.clock
        self._by_url: dict[str, HttpBackend] = {}  # includes removed ones that are still busy
        self._breaker: CircuitBreaker | None = None  # set while the circuit is open
        # The groups of requests that have failed since any backend last succeeded.
        self._failed_groups: set[Hashable] = set()
        self._judge = Judge(dispatcher)

    def backend_for(self, origin: Origin, slots: int, checks_first: bool = False) -> HttpBackend:
        """Return the backend at an origin. One that is known keeps its state and its busy slots."""
        backend = self._by_url.get(origin.url) or HttpBackend(origin, slots)
        if checks_first and origin.url not in self._by_url:
            backend.state, backend.trouble = STARTING, "has yet to pass a health check"
            self._on_outage()
        backend.origin, backend.configured_slots, backend.slots = origin, slots, slots
        return backend

    def set_backends(self, backends: Iterable[HttpBackend]) -> None:
        """Replace the pool's backends. One that is removed finishes its work."""
        self.backends = list(backends)
        busy = [backend for backend in self._by_url.values() if backend.busy]
        self._by_url = {backend.origin.url: backend for backend in (*busy, *self.backends)}
        self.dispatcher.pool.set_backends(self.backends)
        if not self.dispatcher.pool.healthy:
            self._close_circuit()
        self._close_circuit_if_any_works()

    def served(self, ticket: Ticket) -> None:
        """Note that a ticket's backend has served it, which may show that another is at fault."""
        backend = cast(HttpBackend, ticket.backend)
        backend.has_served = True
        if not self.wants_successes:
            return
        self._judge.served(backend, ticket)
        self._failed_groups.clear()
        self._close_circuit_if_any_works()
        for each in self.backends:
            if each.streak.failures:
                self._eject_if_at_fault(each)
        self.wants_successes = not self._judge.rest()

    def failed(self, ticket: Ticket, failure: Failure) -> float:
        """Note that a ticket's backend has failed it, and eject the backend if that is enough.

        Return the time for which the slot should stay empty.
        """
        backend, self.wants_successes = cast(HttpBackend, ticket.backend), True
        backend.failures[failure.cause] += 1
        if unexplained := self._judge.failed(backend, ticket, failure):
            backend.trouble = failure.detail
            if backend.warning.due():
                log.warning("backend %s failed a request: it %s", backend.name, failure.detail)
            if len(self._failed_groups) < _MAX_FAILED_GROUPS:
                self._failed_groups.add(ticket.failure_group)
        self._eject_if_at_fault(backend)
        if unexplained and backend.streak.conclusive and backend.healthy:
            if not self._all_failing:
                return self._judge.backoff(backend, ticket)
            self._all_have_failed(backend, ticket, failure)
        return 0.0

    def unreachable(self, backend: HttpBackend, detail: str) -> None:
        backend.failures["unreachable"] += backend.healthy
        backend.trouble = detail
        if not self._is_loading(backend):
            self.change_state(backend, UNREACHABLE, detail)

    def reachable(self, backend: HttpBackend) -> None:
        """Note a successful probe. An ejection ends early only if no other backend is healthy."""
        over = self._clock.now() >= backend.ejected_until or not self.dispatcher.pool.healthy
        unchecked = backend.state is STARTING and not self._is_loading(backend)
        if unchecked or backend.state is UNREACHABLE or (backend.state is EJECTED and over):
            backend.streak.failures.clear()  # It has been judged for those.
            self.change_state(backend, HEALTHY)

    def change_state(self, backend: HttpBackend, state: BackendState, trouble: str = "") -> None:
        """Move a backend to a state, if that may follow its present one, and tell the queue."""
        before = backend.state
        if state not in _NEXT_STATES[before]:
            return
        backend.state = state
        if state is not HEALTHY:
            backend.trouble = trouble
            backend.origin.close()
        if state not in (HEALTHY, EJECTED):
            # Requests that failed as it went down do not count against it when it is back.
            backend.streak = FailureStreak()
        if before in (HEALTHY, STARTING) and state in (UNREACHABLE, EJECTED):
            log.warning("backend %s is out: it %s", backend.name, trouble)
        elif state is HEALTHY and before in (UNREACHABLE, EJECTED):
            log.info("backend %s is back", backend.name)
        self.dispatcher.pool.recount()
        if not self.dispatcher.pool.healthy:
            self._close_circuit()
            self._on_outage()
        self._close_circuit_if_any_works()
        self.dispatcher.pool_changed()
        self._bypass.pool_changed()

    def close(self) -> None:
        self._close_circuit()
        for backend in self._by_url.values():
            backend.origin.close()

    @property
    def _all_failing(self) -> bool:
        return all(backend.streak.conclusive for backend in self.backends if backend.healthy)

    def _is_loading(self, backend: HttpBackend) -> bool:
        """Return True for a worker of --app that has no process yet, whatever a probe says."""
        return backend.state is STARTING and self.dispatcher.pool.private

    def _eject_if_at_fault(self, backend: HttpBackend) -> None:
        streak = backend.streak
        if backend.healthy and (failure := streak.latest) and self._judge.at_fault(backend):
            pause = min(max(failure.retry_after, _SHORTEST_EJECTION), _LONGEST_EJECTION)
            backend.ejected_until = self._clock.now() + pause
            streak.conclusive = streak.on_probation = True
            self.change_state(backend, EJECTED, f"keeps failing; most recently it {failure.detail}")

    def _all_have_failed(self, last: HttpBackend, ticket: Ticket, failure: Failure) -> None:
        """Open the circuit, and bring back the ejected backends, which are no worse."""
        if not failure.opens_circuit or self.dispatcher.policy.observing:
            self._close_circuit()
        else:
            if not self._breaker:
                log.warning(
                    "the queue is held by the circuit breaker: %s keeps failing; it %s",
                    last.name,
                    failure.detail,
                )
                self._breaker = CircuitBreaker(self.dispatcher, self._failed_groups, self.served)
            self._breaker.failed(ticket, failure)
        for backend in self.backends:
            if backend.state is EJECTED:
                backend.streak.failures.clear()
                self.change_state(backend, HEALTHY)

    def _close_circuit_if_any_works(self) -> None:
        if self._breaker and not self._all_failing:
            log.info("the circuit breaker has closed, so the queue moves again")
            self._close_circuit()

    def _close_circuit(self) -> None:
        breaker, self._breaker = self._breaker, None
        if breaker:
            breaker.close()
