"""While every backend fails, requests wait in the queue and one at a time is sent as a probe.

The fault may lie with the requests instead of the backends. So every probe is a real attempt,
which lets a bad request end. It is also the request that is least like those that failed, which
lets a good one through.
"""

import random
from collections.abc import Callable, Hashable

from nudge_scheduler.backends.failures import Failure
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.ticket import Ticket

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# A Retry-After may be meant for one caller alone, so a long one is obeyed only if it is repeated.
_FIRST_RETRY_AFTER, _LONGEST_RETRY_AFTER = 10.0, 300.0
# A request from a new failure group or caller is probed without a pause, until so many have failed.
_ENOUGH_GROUPS = 5
_CHECK_INTERVAL = 0.025


class CircuitBreaker:
    """One period with the circuit open. Creating it opens the circuit, and `close` ends it.

    `on_success` is called for a probe that has run for long enough to count as a success.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        failed_groups: set[Hashable],
        on_success: Callable[[Ticket], None],
    ) -> None:
        self._dispatcher, self._clock = dispatcher, dispatcher.clock
        self._failed_groups, self._on_success = failed_groups, on_success
        self._opened_at = self._next_probe_at = self._clock.now()
        self._probe: Ticket | None = None
        self._failed_callers: set[Hashable] = set()
        self._failed_probes = 0
        self._slowest_failure = 0.0
        self._timer = self._clock.call_later(_CHECK_INTERVAL, self._check)
        dispatcher.set_circuit(is_open=True)

    def failed(self, ticket: Ticket, failure: Failure) -> None:
        """Note a failure, and put off the next probe with exponential backoff."""
        now = self._clock.now()
        self._slowest_failure = max(self._slowest_failure, ticket.record.service_until(now))
        if len(self._failed_callers) < _ENOUGH_GROUPS:
            self._failed_callers.add(ticket.traits.caller)
        if ticket is self._probe:
            self._probe = None
            self._failed_probes += 1
            self._check_in(0)
        growth = 2 ** min(self._failed_probes, 10)
        asked = min(failure.retry_after, _FIRST_RETRY_AFTER * growth, _LONGEST_RETRY_AFTER)
        pause = max(min(_FIRST_PAUSE * growth, _LONGEST_PAUSE), asked)
        self._next_probe_at = max(self._next_probe_at, now + pause)

    def close(self) -> None:
        self._timer.cancel()
        self._dispatcher.set_circuit(is_open=False)

    def _check_in(self, delay: float) -> None:
        self._timer.cancel()
        self._timer = self._clock.call_later(delay, self._check)

    def _check(self) -> None:
        self._check_in(_CHECK_INTERVAL)
        now, probe = self._clock.now(), self._probe
        # The probe may have ended, or be a job that was set aside until Redis is back.
        if probe is None or not (probe.backend or probe in self._dispatcher.queue):
            self._probe = self._choose_probe(now)
            if self._probe:
                self._dispatcher.set_circuit(is_open=True, probe=self._probe)
        elif probe.record.service_until(now) > max(2 * self._slowest_failure, _LONGEST_PAUSE):
            self._on_success(probe)  # The other slots need not stay idle until a long request ends.

    def _choose_probe(self, now: float) -> Ticket | None:
        waiting, failed = list(self._dispatcher.queue), self._failed_groups
        in_grace = now < self._opened_at + self._dispatcher.limits.outage_grace
        try_new_groups = len(failed) < _ENOUGH_GROUPS
        try_new_callers = len(self._failed_callers) < _ENOUGH_GROUPS
        for ticket in waiting:
            new_caller = try_new_callers and ticket.traits.caller not in self._failed_callers
            is_new = (try_new_groups or new_caller) and ticket.failure_group not in failed
            # After the grace period, clients are let through to get the backend's own response.
            if is_new or not (in_grace or ticket.job_id):
                return ticket
        if now < self._next_probe_at:
            return None
        waiting = [ticket for ticket in waiting if not (in_grace and ticket.last_attempt)]
        # The newest request is the furthest from a run of bad ones. Every third probe is random,
        # to find a good request that lies between two such runs.
        if self._failed_probes % 3 == 2:
            random.shuffle(waiting)
        return min(
            reversed(waiting),
            key=lambda each: (each.failure_group in failed, each.failed_attempts),
            default=None,
        )
