"""The paper's policy word for word, and the product's queue, driven by the same arrivals."""

import heapq
import math

from nudge_scheduler.policy.classes import Estimate
from nudge_scheduler.policy.fair_queue import FairQueue
from nudge_scheduler.policy.queue import ANY
from nudge_scheduler.policy.shares import EVERYONE, FlowInfo


def pop(queue, now, slot=ANY):
    """Remove the item to serve next. Return it, and whether it passes an earlier arrival."""
    if not (entry := queue.front(now, slot)):
        return None
    passed = queue.pick(entry)
    queue.remove(entry.item)
    return entry.item, passed


class PaperQueue:
    """A list, and the three conditions for a swap."""

    def __init__(self, x1, x2, x3):
        self.x1, self.x2, self.x3 = x1, x2, x3
        self.queue = []
        self.swaps = 0

    def __len__(self):
        return len(self.queue)

    def arrive(self, number, size, now):
        job = {"number": number, "size": size, "swapped": False}
        back = self.queue[-1] if self.queue else None
        if size < self.x1 and back and self.x2 <= back["size"] < self.x3 and not back["swapped"]:
            back["swapped"] = job["swapped"] = True
            self.queue.insert(len(self.queue) - 1, job)
            self.swaps += 1
        else:
            self.queue.append(job)

    def next(self, now):
        return self.queue.pop(0)["number"]


def plain_queue():
    """Return a queue with one flow."""
    return FairQueue(lambda item: FlowInfo(EVERYONE, 1.0))


def shared_queue(flow_info_of):
    queue = FairQueue(flow_info_of)
    queue.start_sharing()
    return queue


class OurQueue:
    def __init__(self, policy):
        self.policy = policy
        self.queue = plain_queue()
        self.swaps = 0

    def __len__(self):
        return len(self.queue)

    def arrive(self, number, size, now):
        self.queue.push(number, self.policy.place(Estimate(size)), now)

    def next(self, now):
        number, passed = pop(self.queue, now)
        self.swaps += passed
        return number


def schedule(queue, arrivals, sizes, slots):
    """Each job's start time, in order of starting."""
    free_at, starts = [0.0] * slots, {}
    for number, now in enumerate([*arrivals, math.inf]):
        while len(queue) and free_at[0] <= now:
            chosen = queue.next(free_at[0])
            starts[chosen] = max(free_at[0], arrivals[chosen])
            heapq.heapreplace(free_at, starts[chosen] + sizes[chosen])
        if now < math.inf:
            queue.arrive(number, sizes[number], now)
    return starts
