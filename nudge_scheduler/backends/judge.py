"""Decides from the backends' answers whether one of them is at fault. It ejects none."""

import math
from typing import cast

from nudge_scheduler.backends.comparison import ENOUGH_FAILURES, Comparison, Failed
from nudge_scheduler.backends.failures import FAILING_STATUSES, Failure
from nudge_scheduler.backends.streak import MEMORY, BadRequests, FailureStreak
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import ResponseKind
from nudge_scheduler.dispatch.ticket import Ticket

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.1, 1.0
_LIMIT_LEARNED_WITHIN = 5.0  # seconds of rejections


class JudgedBackend(Backend):
    """A backend, with what its own answers have shown."""

    def __init__(self, name: str, slots: int, machine_name: str) -> None:
        super().__init__(name, slots, machine_name)
        self.streak = FailureStreak()
        self.bad_requests = BadRequests()
        self.has_served = False


class Judge:
    """Keeps each backend's streak of failures, and compares it with the peers' answers."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._clock = dispatcher, dispatcher.clock
        self._comparison = Comparison()
        self._failed_at = -math.inf

    def served(self, backend: JudgedBackend, ticket: Ticket) -> None:
        self._comparison.add(backend.name, ticket, failed=False)
        backend.bad_requests.served(ticket, self._clock.now())
        if backend.streak.latest:
            backend.streak = FailureStreak()

    def failed(self, backend: JudgedBackend, ticket: Ticket, failure: Failure) -> bool:
        """Note a failure. Return False if a bad request or a full backend explains it."""
        streak, self._failed_at = backend.streak, self._clock.now()
        self._comparison.add(backend.name, ticket, failed=True)
        bad_request = backend.bad_requests.failed(ticket, self._failed_at)
        rejected = ticket.record.response_kind is ResponseKind.OVERLOADED
        maybe_full = rejected and bool(backend.machine)
        if failure.by_status or not bad_request:  # A peer may yet serve the same request.
            streak.add(ticket, failure, maybe_full)
        counted = 0 if streak.conclusive else min(streak.count, ENOUGH_FAILURES)
        if bad_request or (maybe_full and len(self._evidence(backend)) <= counted):
            return False
        streak.count_in(ticket)
        return True

    def rest(self) -> bool:
        """If nothing has failed for a while, forget the answers and return True."""
        if self._clock.now() <= self._failed_at + MEMORY:
            return False
        if any(backend.streak.latest for backend in self._backends):
            return False
        self._comparison.clear()
        return True

    def at_fault(self, backend: JudgedBackend) -> bool:
        """Return True if a backend fails where others do better."""
        streak = backend.streak
        if not (streak.latest and (streak.conclusive or streak.latest.by_status)):
            return False
        if len(streak.failures) < (1 if streak.on_probation else ENOUGH_FAILURES):
            return False
        peers = self._peers_of(backend)
        return bool(peers) and self._comparison.peers_do_better(
            self._evidence(backend), peers, streak.on_probation
        )

    def backoff(self, backend: JudgedBackend, ticket: Ticket) -> float:
        """Return how long a failed request keeps its slot, while the peers have yet to answer one.

        A backend that fails at once is always the least loaded. It would take the whole queue, and
        leave its peers no request to be compared on.
        """
        failures, peers = backend.streak.failures, self._peers_of(backend)
        if self._dispatcher.policy.observing or self._comparison.fail_too(ticket.traits, peers):
            return 0.0
        groups = {each.traits[:2] for each in failures}
        if len(groups) < ENOUGH_FAILURES and any(
            waiting.traits[:2] not in groups for waiting in self._dispatcher.queue
        ):
            return 0.0  # A different request may well succeed, so it must not be kept waiting.
        doublings = max(len(failures) - ENOUGH_FAILURES, 0)
        return min(_FIRST_BACKOFF * 2.0**doublings, _LONGEST_BACKOFF)

    @property
    def _backends(self) -> list[JudgedBackend]:
        return cast(list[JudgedBackend], self._dispatcher.pool.backends)

    def _peers_of(self, backend: JudgedBackend) -> set[str]:
        """Return the names of the other backends that work."""
        others = (each for each in self._backends if each is not backend and each.healthy)
        return {each.name for each in others if not each.streak.conclusive}

    def _evidence(self, backend: JudgedBackend) -> list[Failed]:
        """Return a backend's failures, less the rejections that may mean only that it is full.

        Such a rejection counts once the requests that were there before it have failed too.
        """
        failures = backend.streak.failures
        if not any(each.maybe_full for each in failures):
            return list(failures)
        at_work = (
            ticket.record.started or 0.0
            for ticket in self._dispatcher.running
            if ticket.backend is backend and ticket.record.status not in FAILING_STATUSES
        )
        full_since = min(at_work, default=math.inf)
        # What becomes of other replicas' requests is not known here, so they excuse it for a while.
        shared = backend.has_served and self._dispatcher.allocator.busy_at(backend) > backend.busy
        if shared and self._clock.now() < backend.streak.began + _LIMIT_LEARNED_WITHIN:
            full_since = -math.inf
        return [each for each in failures if not each.maybe_full or each.started < full_since]
