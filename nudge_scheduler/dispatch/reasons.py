"""Says why each waiting request waits. It reads the dispatcher's state, and changes nothing."""

from collections.abc import Sequence
from enum import StrEnum

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.policy.queue import ANY, RESERVED, SMALL


class Reason(StrEnum):
    """Why a request has not started. The first that applies is given."""

    PAUSED = "paused"
    NO_BACKEND = "no_backend"
    CIRCUIT_OPEN = "circuit_open"
    REDIS_UNREACHABLE = "redis_unreachable"
    LATE = "late"
    JOB_LIMIT = "job_limit"
    FAIR_SHARE = "fair_share"
    SLOTS_BUSY = "slots_busy"
    LEARNED_LIMIT = "learned_limit"
    RESERVED = "reserved"
    TURN = "turn"


class Reasons:
    """The reasons at one moment. What is the same for all requests is worked out once."""

    def __init__(self, dispatcher: Dispatcher, now: float) -> None:
        self._dispatcher, self._now = dispatcher, now
        pool, replica = dispatcher.pool, dispatcher.allocator.replica
        self._cut_off = bool(replica and not replica.connected)
        self._redis_decides = bool(replica and replica.connected)
        self._sharers = replica.replicas if replica and self._cut_off and not pool.private else 1
        self._holds_jobs = all(b.machine and not b.machine.admits_job() for b in pool.healthy)
        self._no_room = self._why_no_room()

    def of(self, ticket: Ticket, ahead: Sequence[Ticket] = ()) -> Reason:
        """`ahead` has the tickets that are known to go before this one."""
        dispatcher, entry = self._dispatcher, ticket.entry
        if dispatcher.pool.paused:
            return Reason.PAUSED
        if not dispatcher.pool.healthy:
            return Reason.NO_BACKEND
        if dispatcher.circuit_open and ticket is not dispatcher.probe:
            return Reason.CIRCUIT_OPEN
        if self._cut_off and not dispatcher.allocator.accepts(bool(ticket.job_id)):
            return Reason.REDIS_UNREACHABLE
        # Redis demotes by its own, longer queue, so there only the clock is evidence.
        if entry.spare_time(self._now) < 0 or (entry.demoted and not self._redis_decides):
            return Reason.LATE
        if ticket.job_id and self._holds_jobs:
            return Reason.JOB_LIMIT
        if self._no_room:
            return Reason.FAIR_SHARE if self._passed_by_others(ticket, ahead) else self._no_room
        divided = dispatcher.policy.split and dispatcher.pool.divided
        slot = SMALL if divided else RESERVED if dispatcher.policy.parameters.reserve else ANY
        if not entry.may_start(self._now, slot):
            return Reason.RESERVED
        return Reason.TURN

    def _why_no_room(self) -> Reason | None:
        dispatcher, sharers = self._dispatcher, self._sharers
        allocator, pool, plan = dispatcher.allocator, dispatcher.pool, dispatcher.policy.slot_plan
        if all(allocator.busy_at(each) * sharers >= each.slots for each in pool.ordinary.backends):
            return Reason.SLOTS_BUSY
        # A replica sees only its own part of a machine's load. That makes room likelier here
        # than in Redis, so a limit that is reported does hold.
        if pool.ordinary.vacancy(sharers, max(allocator.clients - 1, 0)):
            return None
        return Reason.LEARNED_LIMIT if plan and not plan.observing else Reason.SLOTS_BUSY

    def _passed_by_others(self, ticket: Ticket, ahead: Sequence[Ticket]) -> bool:
        """Return True if a later arrival of another tenant or priority goes before it."""
        if self._redis_decides or not self._dispatcher.queue.shared:
            return False
        flow_of, number = self._dispatcher.flow_info_of, ticket.entry.number
        later = (flow_of(each).share for each in ahead if each.entry.number > number)
        return any(share[:2] != flow_of(ticket).share[:2] for share in later)
