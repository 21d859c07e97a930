"""What one backend's own answers say about it, before it is compared with any other."""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

from nudge_scheduler.backends.comparison import ENOUGH_FAILURES, Failed
from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.ticket import Ticket

MEMORY = 60.0  # seconds
_KEPT_FAILURES = 64  # This many expose a backend whose peers fail up to 84% of the same requests.
_MAX_SUSPECTS = 256


class FailureStreak:
    """A backend's failures since its last success."""

    def __init__(self) -> None:
        self.failures: deque[Failed] = deque(maxlen=_KEPT_FAILURES)  # since any ejection, too
        self.latest: Failure | None = None
        self.began = math.inf
        self.count = 0  # of those that may be the backend's fault
        self.conclusive = False  # It keeps failing, whatever its peers do.
        self.on_probation = False  # It has been ejected, and has served nothing since.
        self._first_request: object = None

    def add(self, ticket: Ticket, failure: Failure, maybe_full: bool) -> None:
        """Keep a failure, for comparison with the peers."""
        started = ticket.record.started or 0.0
        self.failures.append(Failed(ticket.traits, started, failure.by_status, maybe_full))
        self.latest, self.began = failure, min(self.began, started)

    def count_in(self, ticket: Ticket) -> None:
        """Count a failure that nothing has explained."""
        # One job that fails again and again says nothing about the backend.
        request = ticket.job_id or object()
        if not self.count:
            self._first_request = request
        self.count += 1
        self.conclusive |= self.count >= ENOUGH_FAILURES and request != self._first_request


@dataclass(slots=True)
class _Suspect:
    strikes: int = 0
    failed_at: float = -math.inf
    guilty_until: float = -math.inf


class BadRequests:
    """The requests that a backend keeps failing while it serves others. They are at fault.

    This is all that can tell a throttled caller from an outage when there are no peers.
    """

    def __init__(self) -> None:
        self._suspects: dict[Hashable, _Suspect] = {}  # by failure group, or by caller
        self._accused: dict[Hashable, _Suspect] = {}  # Another's success would convict these.

    def failed(self, ticket: Ticket, now: float) -> bool:
        """Note a failure, and return True if the request is known to be at fault."""
        kinds, guilty = [ticket.failure_group], False
        if ticket.record.status == 429:  # A quota usually covers all of a caller's routes.
            kinds.append(ticket.traits.caller)
        for kind in kinds:
            suspect = self._suspects.pop(kind, None)
            if not suspect or now > suspect.failed_at + MEMORY:
                suspect = _Suspect()
            self._suspects[kind] = suspect
            suspect.strikes = min(suspect.strikes + 1, 2 * ENOUGH_FAILURES)
            suspect.failed_at = now
            if suspect.strikes >= ENOUGH_FAILURES:
                self._accused[kind] = suspect
                guilty |= now < suspect.guilty_until
        while len(self._suspects) > _MAX_SUSPECTS:
            self._forget(next(iter(self._suspects)))
        return guilty

    def served(self, ticket: Ticket, now: float) -> None:
        if not self._suspects:
            return
        self._forget(ticket.failure_group)
        if own := self._suspects.get(ticket.traits.caller):
            own.strikes = max(own.strikes - 1, 0)  # A throttled caller gets a few requests through.
        for kind, suspect in list(self._accused.items()):
            if suspect is not own and (ticket.record.started or 0.0) >= suspect.failed_at:
                self._accused.pop(kind).guilty_until = now + MEMORY

    def _forget(self, kind: Hashable) -> None:
        self._suspects.pop(kind, None)
        self._accused.pop(kind, None)
