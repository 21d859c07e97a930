"""A line for each tenant and priority, and turns among them. It stands in for a plain `Line`."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Generic

from nudge_scheduler.policy.classes import OrderingKeys
from nudge_scheduler.policy.fair_share import Account, FairScheduler
from nudge_scheduler.policy.queue import QueueEntry, RankedQueue, T
from nudge_scheduler.policy.ranks import Placement
from nudge_scheduler.policy.shares import EVERYONE, WEIGHTS, FlowInfo, Share

IDLE_KEPT = 10_000  # tenants with nothing waiting, whose debts are remembered
_LOOK_AHEAD = 64  # tenants whose work a reserve holds back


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
    def __init__(self, plain: RankedQueue[T], flow_info_of: Callable[[T], FlowInfo]) -> None:
        """Those in the `plain` line keep their places."""
        self._flow_info_of, self._numbers = flow_info_of, plain.numbers
        self._turns: FairScheduler[_Priority[T]] = FairScheduler()
        self._priorities = [_Priority[T](weight) for weight in WEIGHTS]
        self._busy: dict[tuple[int, str], _Flow[T]] = {}
        self._idle: OrderedDict[tuple[int, str], _Flow[T]] = OrderedDict()
        self._waiting: OrderedDict[T, tuple[QueueEntry[T], _Flow[T], FlowInfo]] = OrderedDict()
        self._live: OrderedDict[T, float] = OrderedDict()  # when each goes ahead of jobs
        self._charged: dict[T, tuple[_Flow[T], float]] = {}
        self.displaced: T | None = None
        self.deferred_until = math.inf  # as of the latest pop that found nobody
        first = _Flow(EVERYONE, plain, self._priorities[EVERYONE.priority])
        self._idle[first.key] = first
        for place in plain.places():
            self._note(place, self._flow_of(EVERYONE), flow_info_of(place.item))

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, item: T) -> bool:
        return item in self._waiting

    def __iter__(self) -> Iterator[T]:
        return iter(self._waiting)

    def __reversed__(self) -> Iterator[T]:
        return reversed(self._waiting)

    def push(
        self, item: T, placement: Placement, now: float, ordering_keys: OrderingKeys = ()
    ) -> QueueEntry[T]:
        flow_info = self._flow_info_of(item)
        flow = self._flow_of(flow_info.share)
        self._note(place := flow.queue.push(item, placement, now, ordering_keys), flow, flow_info)
        self.displaced = flow.queue.displaced
        return place

    def count_arrival(self, item: T, placement: Placement, now: float) -> QueueEntry[T]:
        """As `push` and `pop` on an empty line, but for the sorting."""
        flow_info = self._flow_info_of(item)
        flow = self._flow_of(flow_info.share)
        flow.tenants.unopposed(flow)
        self._turns.unopposed(flow.priority)
        self._rest(flow)
        self._charged[item], self.displaced = (flow, flow_info.cost), None
        self._charge(flow, flow_info.cost, 0.0)
        return flow.queue.count_arrival(item, placement, now)

    def requeue(self, place: QueueEntry[T]) -> None:
        flow_info = self._flow_info_of(place.item)
        flow = self._flow_of(flow_info.share)
        flow.queue.requeue(place)
        self._note(place, flow, flow_info)
        self._waiting.move_to_end(place.item, last=False)
        if place.item in self._live:
            self._live.move_to_end(place.item, last=False)

    def pop(self, now: float, reserved: bool = False) -> tuple[T, bool] | None:
        if picked := self.pick(now, reserved):
            self.remove(picked[0])
        return picked

    def pick(self, now: float, reserved: bool) -> tuple[T, bool] | None:
        if not (place := self._choose(now, reserved)):
            return None
        item = place.item
        if self._live and item not in self._live:
            oldest, urgent_from = next(iter(self._live.items()))
            if now >= urgent_from and self._waiting[oldest][0].may_start(now, reserved):
                item = oldest
        _, flow, flow_info = self._waiting[item]
        self._charged[item] = flow, flow_info.cost
        self._charge(flow, flow_info.cost, 0.0)
        return item, next(iter(self._waiting)) != item

    def settle(self, item: T, measured: float) -> None:
        """It has given up its slot."""
        if charged := self._charged.pop(item, None):
            self._charge(charged[0], -charged[1], measured)

    def remove(self, item: T) -> None:
        _, flow, _ = self._waiting.pop(item)
        self._live.pop(item, None)
        flow.queue.remove(item)
        if not flow.queue:
            flow.tenants.sleep(flow)
            if not flow.tenants.awake:
                self._turns.sleep(flow.priority)
            self._rest(flow)

    def _rest(self, flow: _Flow[T]) -> None:
        self._idle[flow.key] = self._busy.pop(flow.key)
        if len(self._idle) > IDLE_KEPT:
            self._idle.popitem(last=False)

    def _flow_of(self, share: Share) -> _Flow[T]:
        key = share[:2]
        flow = self._busy.get(key) or self._idle.pop(key, None)
        flow = flow or _Flow(share, RankedQueue(self._numbers), self._priorities[share.priority])
        self._busy[key], flow.weight = flow, share.weight
        return flow

    def _note(self, place: QueueEntry[T], flow: _Flow[T], flow_info: FlowInfo) -> None:
        self._waiting[place.item] = place, flow, flow_info
        if flow_info.urgent_after is not None:
            self._live[place.item] = place.arrived + flow_info.urgent_after
        flow.tenants.wake(flow, place.number)
        self._turns.wake(flow.priority, place.number)

    def _choose(self, now: float, reserved: bool) -> QueueEntry[T] | None:
        place, self.deferred_until = None, math.inf
        flows_passed: list[tuple[_Flow[T], int]] = []
        priorities_passed: list[tuple[_Priority[T], int]] = []
        while len(flows_passed) < _LOOK_AHEAD and (priority := self._turns.first()):
            if not (flow := priority.tenants.first()):
                priorities_passed.append((priority, self._turns.sleep(priority)))
            elif place := flow.queue.choose(now, reserved):
                self._turns.chose(priority)
                priority.tenants.chose(flow)
                break
            else:
                self.deferred_until = min(self.deferred_until, flow.queue.deferred_until)
                flows_passed.append((flow, priority.tenants.sleep(flow)))
        for flow, number in flows_passed:
            flow.tenants.resume(flow, number)
        for priority, number in priorities_passed:
            self._turns.resume(priority, number)
        return place

    def _charge(self, flow: _Flow[T], estimated: float, measured: float) -> None:
        flow.tenants.charge(flow, estimated, measured)
        self._turns.charge(flow.priority, estimated, measured)
