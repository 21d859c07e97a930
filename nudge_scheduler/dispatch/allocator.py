"""Gives slots to waiting tickets within one process."""

import math
from collections.abc import Callable

from nudge_scheduler.clock import Timer
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.queue import QueueEntry
from nudge_scheduler.policy.ranks import Placement, Policy, slots_for_large

_TIMER_RESOLUTION = 0.001


class LocalAllocator:
    """The `SlotAllocator` of a standalone process. A replica also uses one while Redis is away.

    `start` replaces `Dispatcher.start`, for a replica that must keep its jobs from starting.
    """

    replica = None

    def __init__(
        self,
        dispatcher: Dispatcher,
        start: Callable[[Ticket, Backend, bool, float], None] | None = None,
    ) -> None:
        self.sharers = 1  # the processes that divide the slots equally among them
        self._dispatcher, self._start = dispatcher, start or dispatcher.start
        self._pool, self._queue, self._clock = dispatcher.pool, dispatcher.queue, dispatcher.clock
        self._reserve_timer: Timer | None = None

    @property
    def depth(self) -> int:
        return len(self._queue.entries)

    @property
    def own_slots(self) -> float:
        return self._pool.slots

    @property
    def turned_away(self) -> int:
        return self._dispatcher.turned_away

    def busy_at(self, backend: Backend) -> int:
        return backend.busy

    def observed_until(self) -> float:
        return self._clock.now()

    def accepts(self, job: bool) -> bool:
        return True

    def propose(self, policy: Policy) -> None:
        self._dispatcher.set_policy(policy)
        self.fill()  # The reserve may have shrunk, or a limit may have grown.

    def submit(self, ticket: Ticket, placement: Placement) -> None:
        dispatcher, queue, now = self._dispatcher, self._queue, ticket.record.arrived
        contested = queue.entries or dispatcher.circuit_open or placement.reserve_delay
        limited_job = ticket.job_id and dispatcher.policy.slot_plan  # `fill` checks that limit.
        if not (contested or limited_job) and (backend := self._pool.vacancy()):
            ticket.entry = entry = queue.count_arrival(ticket, placement, now)
            if entry.affinity_key:
                backend = self._warm_backend(entry, backend) or backend
            self._start(ticket, backend, False, now)
            return
        dispatcher.enqueue(ticket, placement)
        displaced = queue.displaced
        self.fill(now)
        if displaced and displaced in queue and dispatcher.rejects_when_late(displaced):
            dispatcher.end(displaced, Outcome.LATE)

    def fill(self, since: float | None = None) -> None:
        """Start tickets while slots are free.

        A slot counts as taken from `since`, so the scheduler's delay is in the service time.
        """
        dispatcher, queue, vacancy = self._dispatcher, self._queue, self._pool.vacancy
        if dispatcher.circuit_open:
            probe = dispatcher.probe
            if probe and probe in queue and (backend := vacancy(self.sharers)):
                self._start(probe, backend, False, self._clock.now())
            return
        plan = dispatcher.policy.slot_plan
        while queue.entries and (backend := vacancy(self.sharers, self._behind() if plan else 0)):
            reserved = dispatcher.policy.parameters.reserve > 0 and self._only_reserved_slots_free()
            if not (entry := queue.front(now := since or self._clock.now(), reserved)):
                self._fill_at(queue.deferred_until)
                break
            if plan and entry.item.job_id and backend.machine and not backend.machine.admits_job():
                if not queue.clients:
                    break
                entry = queue.entries[next(iter(queue.clients))]
            elif entry.affinity_key:
                if warm := self._warm_backend(entry, backend):
                    backend = warm
                elif entry.affinity.reach:
                    keys = self._pool.warm.keys_to_try(backend)
                    entry = queue.substitute(entry, keys, now, reserved)
            self._start(entry.item, backend, queue.pick(entry), now)
        if plan:
            self._start_beside_larger(since or self._clock.now())

    def time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        self._dispatcher.end(ticket, outcome)

    def requeued(self, ticket: Ticket) -> None:
        pass

    def ended(self, ticket: Ticket) -> None:
        self._dispatcher.reports.finished(ticket.record)

    def pool_changed(self) -> None:
        self.fill()

    def _start_beside_larger(self, now: float) -> None:
        queue = self._queue
        while entry := queue.smallest_to_pass():
            size = entry.pass_size or 0.0
            # A replica that is cut off cannot see the other replicas' larger requests.
            if (size and self.sharers > 1) or not (
                backend := self._pool.room_beside(size, self._behind(), now, self.sharers)
            ):
                return
            self._start(entry.item, backend, queue.pick(entry), now)

    def _behind(self) -> int:
        """Return how many clients wait behind the first. Jobs do not count, since they can wait."""
        return max(len(self._queue.clients) - 1, 0)

    def _warm_backend(self, entry: QueueEntry[Ticket], least_loaded: Backend) -> Backend | None:
        """Return a backend that has a free slot, and at which the entry's key is warm."""
        extra_load = entry.affinity.extra_load(entry.size, bool(self._dispatcher.policy.slot_plan))
        return self._pool.warm_vacancy(entry.affinity_key, least_loaded, extra_load, self.sharers)

    def _only_reserved_slots_free(self) -> bool:
        """Return True if large requests already fill all the slots that they may."""
        slots = math.ceil(self._pool.slots / self.sharers)
        most = slots_for_large(slots, self._dispatcher.policy.parameters)
        running = self._dispatcher.running
        if len(running) < most:
            return False
        return sum(ticket.entry.deferred_until is not None for ticket in running) >= most

    def _fill_at(self, moment: float) -> None:
        """Look again when a large request will have waited long enough to take a reserved slot."""
        if self._reserve_timer:
            self._reserve_timer.cancel()
        if moment < math.inf:
            wait = max(moment - self._clock.now(), _TIMER_RESOLUTION)
            self._reserve_timer = self._clock.call_later(wait, self._dispatcher.allocator.fill)
