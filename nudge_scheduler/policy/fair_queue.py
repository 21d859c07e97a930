"""The queue that the dispatcher holds: a ranked queue for each flow, and fair queuing among them.

A flow is one tenant's requests at one priority. Priorities share the slots by weight, and so do
the tenants within each priority. Jobs are in flows of their own.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Generic

from nudge_scheduler.policy.affinity_index import AffinityIndex
from nudge_scheduler.policy.classes import OrderingKeys
from nudge_scheduler.policy.fair_share import Account, FairScheduler
from nudge_scheduler.policy.queue import ANY, SMALL, QueueEntry, RankedQueue, Slot, T
from nudge_scheduler.policy.ranks import Placement
from nudge_scheduler.policy.shares import EVERYONE, JOB_HANDICAP, LOW, WEIGHTS, FlowInfo, Share

IDLE_KEPT = 10_000  # flows with nothing waiting, whose use of the slots is still remembered
LOOK_AHEAD = 64  # flows that one choice may skip because the reserve defers their requests


class _Priority(Account, Generic[T]):
    """One priority's account, and the tenants that share it."""

    def __init__(self, weight: float) -> None:
        super().__init__(weight)
        self.tenants: FairScheduler[_Flow[T]] = FairScheduler()


class _Flow(Account, Generic[T]):
    """One tenant's account and queue, at one priority.

    While it is idle, nothing that it refers to refers back to it, so dropping it frees it at once.
    """

    __slots__ = ("key", "priority", "queue", "tenants")

    def __init__(self, share: Share, queue: RankedQueue[T], priority: _Priority[T]) -> None:
        super().__init__(share.weight)
        self.key, self.queue = share[:2], queue
        self.priority, self.tenants = priority, priority.tenants


class FairQueue(Generic[T]):
    """All the waiting items. It iterates in order of arrival.

    Until `start_sharing` is called there is one flow and no accounts are kept, so that fairness
    costs nothing where it is not used.
    """

    def __init__(self, flow_info_of: Callable[[T], FlowInfo]) -> None:
        self.shared = False
        self.entries: OrderedDict[T, QueueEntry[T]] = OrderedDict()  # oldest first
        self.displaced: T | None = None  # the item that the latest push demoted, if any
        self.deferred_until = math.inf  # when to try again after a pick that found nothing
        self._flow_info_of = flow_info_of
        self._numbers = itertools.count(1)
        self._only_queue: RankedQueue[T] = RankedQueue(self._numbers)
        self._by_pass_size: list[tuple[float, int]] = []  # a heap of sizes and arrival numbers
        self._may_pass: dict[int, QueueEntry[T]] = {}  # by arrival number
        self._by_affinity: AffinityIndex[T] = AffinityIndex()
        self._scheduler: FairScheduler[_Priority[T]] = FairScheduler()
        self._priorities = [_Priority[T](weight) for weight in WEIGHTS]
        self._busy: dict[tuple[int, str], _Flow[T]] = {}
        self._idle: OrderedDict[tuple[int, str], _Flow[T]] = OrderedDict()
        self._waiting: dict[T, tuple[_Flow[T], float]] = {}  # each item's flow and estimated cost
        self._running: dict[T, tuple[_Flow[T], float]] = {}
        self._small: dict[T, None] = {}  # the items that are never deferred, oldest first
        self._clients: OrderedDict[T, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self.entries)

    def __contains__(self, item: T) -> bool:
        return item in self.entries

    def __iter__(self) -> Iterator[T]:
        return iter(self.entries)

    @property
    def clients(self) -> Collection[T]:
        """The waiting items that are not jobs, oldest first."""
        return self._clients if self.shared else self.entries

    def start_sharing(self) -> None:
        """Begin to keep accounts. The items that are waiting keep their order."""
        self.shared = True
        flow = _Flow(EVERYONE, self._only_queue, self._priorities[EVERYONE.priority])
        self._idle[flow.key] = flow
        for item, entry in self.entries.items():
            self._activate(entry, self._flow_of(EVERYONE), self._flow_info_of(item))

    def push(
        self, item: T, placement: Placement, now: float, ordering_keys: OrderingKeys = ()
    ) -> QueueEntry[T]:
        if self.shared:
            info = self._flow_info_of(item)
            queue = (flow := self._flow_of(info.share)).queue
            self._activate(entry := queue.push(item, placement, now, ordering_keys), flow, info)
        else:
            entry = (queue := self._only_queue).push(item, placement, now, ordering_keys)
        self.entries[item], self.displaced = entry, queue.displaced
        if entry.pass_size is not None:
            self._may_pass[entry.number] = entry
            heapq.heappush(self._by_pass_size, (entry.pass_size, entry.number))
        if entry.affinity_key:
            self._by_affinity.add(entry)
        return entry

    def count_arrival(self, item: T, placement: Placement, now: float) -> QueueEntry[T]:
        """Account for an item that starts at once, as a push and a pop would on an empty queue."""
        if not self.shared:
            return self._only_queue.count_arrival(item, placement, now)
        info = self._flow_info_of(item)
        flow = self._flow_of(info.share)
        flow.tenants.choose_unopposed(flow)
        self._scheduler.choose_unopposed(flow.priority)
        self._make_idle(flow)
        self._running[item] = flow, info.cost
        self._charge(flow, info.cost, 0.0)
        return flow.queue.count_arrival(item, placement, now)

    def requeue(self, entry: QueueEntry[T]) -> None:
        """Put back an entry that had started, with the rank that it had."""
        item = entry.item
        if self.shared:
            info = self._flow_info_of(item)
            (flow := self._flow_of(info.share)).queue.requeue(entry)
            self._activate(entry, flow, info)
            if item in self._clients:
                self._clients.move_to_end(item, last=False)
        else:
            self._only_queue.requeue(entry)
        self.entries[item] = entry
        self.entries.move_to_end(item, last=False)
        if entry.affinity_key:
            self._by_affinity.add(entry)

    def front(self, now: float, slot: Slot = ANY) -> QueueEntry[T] | None:
        """Return the entry that the policy would serve next. Pass it to `pick` to serve it."""
        if self.shared:
            return self._choose_fairly(now, slot)
        if not (entry := self._only_queue.choose(now, slot)):
            self.deferred_until = self._only_queue.deferred_until
        return entry

    def first_client(self, now: float, slot: Slot) -> QueueEntry[T] | None:
        """Return the oldest entry that is no job and may take the slot."""
        oldest = map(self.entries.__getitem__, itertools.islice(self.clients, LOOK_AHEAD))
        return next((entry for entry in oldest if entry.may_start(now, slot)), None)

    def upcoming(self, now: float, most: int) -> list[T]:
        """Return the first items in the order in which they would be served. Nothing changes.

        It allows for neither affinity, the reserve nor passing, which depend on the slot.
        """
        if not self.shared:
            return [e.item for e in itertools.islice(self._only_queue.upcoming(now, most), most)]

        def of_flow(flow: _Flow[T]) -> Iterator[tuple[T, float]]:
            return ((e.item, self._waiting[e.item][1]) for e in flow.queue.upcoming(now, most))

        turns = self._scheduler.upcoming(lambda each: each.tenants.upcoming(of_flow, most), most)
        return [item for item, _ in itertools.islice(turns, most)]

    def substitute(
        self, front: QueueEntry[T], warm_keys: Iterable[str], now: float, slot: Slot
    ) -> QueueEntry[T]:
        """Return an entry with a warm key that may go before `front`, or else `front` itself."""
        other = self._by_affinity.substitute(front, warm_keys, now)
        allowed = other and other.may_start(now, slot)
        return other if other and allowed and self._fair_to_pass(other, front, now) else front

    def pick(self, entry: QueueEntry[T]) -> bool:
        """Charge an entry's flow for its start, and return whether it passes an earlier arrival.

        The item stays in the queue, so that the caller can start its work before it calls `remove`.
        """
        if self.shared:
            flow, cost = self._running[entry.item] = self._waiting[entry.item]
            self._charge(flow, cost, 0.0)
        return next(iter(self.entries)) != entry.item

    def smallest_to_pass(self) -> QueueEntry[T] | None:
        """Return the smallest entry that may start beside larger ones, if there is one."""
        heap = self._by_pass_size
        while heap and (not (entry := self._may_pass.get(heap[0][1])) or entry.demoted):
            heapq.heappop(heap)
        return self._may_pass[heap[0][1]] if heap else None

    def remove(self, item: T) -> None:
        entry = self.entries.pop(item)
        if entry.affinity_key:
            self._by_affinity.remove(entry)
        if self._may_pass:
            self._may_pass.pop(entry.number, None)
            if len(self._by_pass_size) > 2 * len(self._may_pass) + 16:
                self._by_pass_size = sorted(p for p in self._by_pass_size if p[1] in self._may_pass)
        if not self.shared:
            self._only_queue.remove(entry)
            return
        flow, _ = self._waiting.pop(item)
        self._clients.pop(item, None)
        self._small.pop(item, None)
        flow.queue.remove(entry)
        if not flow.queue:
            flow.tenants.deactivate(flow)
            if not flow.tenants.active:
                self._scheduler.deactivate(flow.priority)
            self._make_idle(flow)

    def settle(self, item: T, measured: float) -> None:
        """Replace the estimated cost of an item that has left its slot with the measured one."""
        if charged := self._running.pop(item, None):
            self._charge(charged[0], -charged[1], measured)

    def _make_idle(self, flow: _Flow[T]) -> None:
        self._idle[flow.key] = self._busy.pop(flow.key)
        if len(self._idle) > IDLE_KEPT:
            self._idle.popitem(last=False)

    def _flow_of(self, share: Share) -> _Flow[T]:
        key = share[:2]
        flow = self._busy.get(key) or self._idle.pop(key, None)
        flow = flow or _Flow(share, RankedQueue(self._numbers), self._priorities[share.priority])
        self._busy[key], flow.weight = flow, share.weight
        return flow

    def _activate(self, entry: QueueEntry[T], flow: _Flow[T], info: FlowInfo) -> None:
        self._waiting[entry.item] = flow, info.cost
        if entry.deferred_until is None:
            self._small[entry.item] = None
        if not info.is_job:
            self._clients[entry.item] = None
        flow.tenants.activate(flow, entry.number)
        yields = info.is_job and info.share.priority == LOW
        self._scheduler.activate(flow.priority, entry.number, JOB_HANDICAP * yields)

    def _choose_fairly(self, now: float, slot: Slot) -> QueueEntry[T] | None:
        if slot is not SMALL:
            return self._first_of_next_flow(now, slot)
        if not self._small:
            return None
        # There may be more flows with only large requests than one choice can skip.
        return self._first_of_next_flow(now, slot) or self.entries[next(iter(self._small))]

    def _fair_to_pass(self, other: QueueEntry[T], front: QueueEntry[T], now: float) -> bool:
        """Affinity may put a tenant ahead of its share by the reach, but never past a priority."""
        if not self.shared:
            return True
        (flow, _), (due, _) = self._waiting[other.item], self._waiting[front.item]
        lead = (flow.settled + flow.pending - due.settled - due.pending) * flow.weight
        return flow.priority is due.priority and lead <= front.affinity.reach

    def _first_of_next_flow(self, now: float, slot: Slot) -> QueueEntry[T] | None:
        entry, self.deferred_until = None, math.inf
        flows_skipped: list[tuple[_Flow[T], int]] = []
        priorities_skipped: list[tuple[_Priority[T], int]] = []
        while len(flows_skipped) < LOOK_AHEAD and (priority := self._scheduler.first()):
            if not (flow := priority.tenants.first()):
                priorities_skipped.append((priority, self._scheduler.deactivate(priority)))
            elif entry := flow.queue.choose(now, slot):
                self._scheduler.chose(priority)
                priority.tenants.chose(flow)
                break
            else:
                self.deferred_until = min(self.deferred_until, flow.queue.deferred_until)
                flows_skipped.append((flow, priority.tenants.deactivate(flow)))
        for flow, number in flows_skipped:
            flow.tenants.resume(flow, number)
        for priority, number in priorities_skipped:
            self._scheduler.resume(priority, number)
        return entry

    def _charge(self, flow: _Flow[T], estimated: float, measured: float) -> None:
        flow.tenants.charge(flow, estimated, measured)
        self._scheduler.charge(flow.priority, estimated, measured)
