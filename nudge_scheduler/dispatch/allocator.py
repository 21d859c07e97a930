"""Gives slots to waiting tickets within one process."""

import math
from collections.abc import Callable

from nudge_scheduler.clock import Timer
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import Backend, Vacancies
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.queue import ANY, LARGE, RESERVED, SMALL, QueueEntry, Slot
from nudge_scheduler.policy.ranks import Placement, Policy, slots_for_large
from nudge_scheduler.policy.split import SizeSplit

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
    def clients(self) -> int:
        return len(self._queue.clients)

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
        ordinary = self._pool.ordinary
        if not (contested or limited_job) and (backend := ordinary.vacancy()):
            ticket.entry = entry = queue.count_arrival(ticket, placement, now)
            if entry.affinity_key:
                backend = self._warm_backend(entry, ordinary, backend) or backend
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
        dispatcher, queue, ordinary = self._dispatcher, self._queue, self._pool.ordinary
        if not queue.entries:
            return
        now, policy = since or self._clock.now(), dispatcher.policy
        if dispatcher.circuit_open:
            probe = dispatcher.probe
            if probe and probe in queue and (backend := ordinary.vacancy(self.sharers)):
                self._start(probe, backend, False, now)
        elif policy.split and self._pool.divided:
            self._fill_by_size(policy.split, now)
        else:
            reserves = policy.parameters.reserve > 0
            while queue.entries and self._start_front(
                ordinary, self._free_slot() if reserves else ANY, now
            ):
                pass
            if policy.slot_plan:
                self._start_beside_larger(now, ordinary)

    def time_out(self, ticket: Ticket, outcome: Outcome) -> None:
        self._dispatcher.end(ticket, outcome)

    def requeued(self, ticket: Ticket) -> None:
        pass

    def answered(self, ticket: Ticket, status: int) -> None:
        pass

    def ended(self, ticket: Ticket) -> None:
        self._dispatcher.reports.finished(ticket.record)

    def pool_changed(self) -> None:
        self.fill()

    def _fill_by_size(self, split: SizeSplit, now: float) -> None:
        """Take the steps of `policy/split.py`."""
        ordinary, for_large, start = self._pool.ordinary, self._pool.for_large, self._start_front
        while start(for_large, LARGE, now):
            pass
        while start(ordinary, ANY if split.overloaded else SMALL, now):
            pass
        self._start_beside_larger(now, for_large)
        spare = split.spare // self.sharers
        while self._queue and not self._large_fill(spare) and start(ordinary, LARGE, now):
            pass
        self._start_overdue(now)
        while len(self._queue.clients) * self.sharers >= split.backlog and start(
            for_large, ANY, now
        ):
            pass

    def _start_overdue(self, now: float) -> None:
        if not self._queue.clients or self._large_fill(1):
            return
        backend = self._pool.ordinary.vacancy(self.sharers)
        if backend and (entry := self._queue.first_client(now, RESERVED)):
            self._start(entry.item, backend, self._queue.pick(entry), now)

    def _start_front(self, backends: Vacancies, slot: Slot, now: float) -> bool:
        """Start the first ticket that may take such a slot. Return False if none starts."""
        queue, plan = self._queue, self._dispatcher.policy.slot_plan
        if not (backend := backends.vacancy(self.sharers, self._behind() if plan else 0)):
            return False
        if not (entry := queue.front(now, slot)):
            self._fill_at(queue.deferred_until if slot is RESERVED else math.inf)
            return False
        if plan and entry.item.job_id and backend.machine and not backend.machine.admits_job():
            if not (entry := queue.first_client(now, slot)):
                return False
        elif entry.affinity_key:
            if warm := self._warm_backend(entry, backends, backend):
                backend = warm
            elif entry.affinity.reach:
                entry = queue.substitute(entry, self._pool.warm.keys_to_try(backend), now, slot)
        self._start(entry.item, backend, queue.pick(entry), now)
        return True

    def _start_beside_larger(self, now: float, for_large: Vacancies) -> None:
        queue = self._queue
        while entry := queue.smallest_to_pass():
            size = entry.pass_size or 0.0
            backends = self._pool.ordinary if entry.deferred_until is None else for_large
            # A replica that is cut off cannot see the other replicas' larger requests.
            if (size and self.sharers > 1) or not (
                backend := backends.room_beside(size, self._behind(), now, self.sharers)
            ):
                return
            if backends is for_large and size:
                entry = self._job_that_is_due(backend, now) or entry
            self._start(entry.item, backend, queue.pick(entry), now)

    def _job_that_is_due(self, backend: Backend, now: float) -> QueueEntry[Ticket] | None:
        """Passing could keep a backend full for ever, so a job whose turn it is takes that room."""
        queue, machine = self._queue, backend.machine
        front = queue.front(now) if len(queue) > len(queue.clients) else None
        return front if front and front.item.job_id and machine and machine.admits_job() else None

    def _behind(self) -> int:
        """Return how many clients wait behind the first. Jobs do not count, since they can wait."""
        return max(len(self._queue.clients) - 1, 0)

    def _warm_backend(
        self, entry: QueueEntry[Ticket], backends: Vacancies, least_loaded: Backend
    ) -> Backend | None:
        """Return a backend that has a free slot, and at which the entry's key is warm."""
        extra_load = entry.affinity.extra_load(entry.size, bool(self._dispatcher.policy.slot_plan))
        warm = self._pool.warm.backends_with(entry.affinity_key)
        return backends.warm_vacancy(warm, least_loaded, extra_load, self.sharers)

    def _free_slot(self) -> Slot:
        """Return RESERVED if large requests already fill all the slots that they may."""
        slots = math.ceil(self._pool.slots / self.sharers)
        most = slots_for_large(slots, self._dispatcher.policy.parameters)
        return RESERVED if self._large_fill(most) else ANY

    def _large_fill(self, slots: int) -> bool:
        """Return True if large requests have at least this many ordinary slots."""
        running = self._dispatcher.running
        large = (t.entry.deferred_until is not None and not t.record.set_apart for t in running)
        return len(running) >= slots and sum(large) >= slots

    def _fill_at(self, moment: float) -> None:
        """Look again when a large request will have waited long enough to take a reserved slot."""
        if self._reserve_timer:
            self._reserve_timer.cancel()
        if moment < math.inf:
            wait = max(moment - self._clock.now(), _TIMER_RESOLUTION)
            self._reserve_timer = self._clock.call_later(wait, self._dispatcher.allocator.fill)
