"""Each finding examines a `Snapshot` and returns advice, or None if it sees no problem.

A finding's name is the `kind` of its advice in /v1/status, so it must not be renamed.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.policy.ranks import LearnedDeadline
from nudge_scheduler.units import format_duration

AddressOf = Callable[[Mapping[bytes, bytes], str], str]

_LONG = 5.0
_NOTICEABLE = 1.0
_CHEAP = 0.05  # seconds, and also the share of a slow route's size
_READING = ("GET ", "HEAD ")
_COMFORTABLE_LOAD = 0.8


@dataclass(frozen=True)
class Snapshot:
    """The state that the findings examine, taken once for each review."""

    now: float
    dispatcher: Dispatcher
    pattern_of: Callable[[RequestRecord], str]
    served: dict[str, list[RequestRecord]]  # recent successes, by pattern
    say: Spelling
    address_of: AddressOf | None  # None if tenants are told apart already

    @property
    def slots_each(self) -> int:
        return max((backend.slots for backend in self.dispatcher.pool.backends), default=1)


def _worth_a_bypass(patterns: Sequence[str]) -> list[str]:
    return [each for each in patterns if "/" in each and not each.endswith(" /*")][:3]


def slot_held(snapshot: Snapshot) -> str | None:
    """Detect a request that has kept its slot unusually long while others wait."""
    dispatcher, say = snapshot.dispatcher, snapshot.say
    waiting = [ticket.record for ticket in islice(dispatcher.queue, 100)]
    elsewhere = dispatcher.allocator.depth > len(dispatcher.queue)
    if not (elsewhere or (waiting and snapshot.now - waiting[0].arrived > _NOTICEABLE)):
        return None
    others = Counter(map(snapshot.pattern_of, waiting))
    for record in sorted((t.record for t in dispatcher.running), key=lambda v: v.started or 0):
        age, pattern = record.service_until(snapshot.now), snapshot.pattern_of(record)
        usual = max((each.service for each in snapshot.served.get(pattern, ())), default=0)
        stream = record.streams and pattern.startswith(_READING)
        # Waiting behind requests of the same route is ordinary queueing.
        if age < max(_LONG, 5 * usual) or not (stream or usual or others.keys() != {pattern}):
            continue
        text = (
            f"{'A stream, ' * record.streams}{pattern}{',' * record.streams} has held a slot for "
            f"{format_duration(age)}, with {dispatcher.allocator.depth} waiting."
        )
        behind = [p for p, _ in others.most_common() if p != pattern and p.startswith(_READING)]
        if say.has("bypass"):
            if (stream or pattern.startswith(_READING) or not behind) and _worth_a_bypass(
                [pattern]
            ):
                text += f" If it only waits, and does no work, add {say('bypass', [pattern])}."
            if not stream and (cheap := _worth_a_bypass(behind)):
                text += f" If those behind it are cheap, add {say('bypass', cheap)}."
        return text
    return None


def cheap_routes_wait(snapshot: Snapshot) -> str | None:
    """Detect cheap read-only routes that wait behind slow work, and could bypass the queue."""
    if len(snapshot.served) < 2 or not snapshot.say.has("bypass"):
        return None
    sizes = {name: fmean(v.service for v in records) for name, records in snapshot.served.items()}
    slowest = max(sizes, key=sizes.__getitem__)
    all_work = sum(size * len(snapshot.served[name]) for name, size in sizes.items())
    waits = {
        name: max(record.wait for record in records)
        for name, records in snapshot.served.items()
        if name.startswith(_READING)
        and sizes[name] < _CHEAP * min(1, sizes[slowest])
        and sizes[name] * len(records) < _CHEAP * all_work
    }
    worst_first = sorted(waits, key=waits.__getitem__, reverse=True)
    if not (cheap := _worth_a_bypass([name for name in worst_first if waits[name] > _NOTICEABLE])):
        return None
    return (
        f"{cheap[0]} takes {format_duration(sizes[cheap[0]])}, but has waited "
        f"{format_duration(waits[cheap[0]])} behind slower work such as {slowest} "
        f"({format_duration(sizes[slowest])}). Add {snapshot.say('bypass', cheap)}."
    )


def never_queues(snapshot: Snapshot) -> str | None:
    """Detect that no request waits, in which case scheduling has no effect."""
    records = [record for each in snapshot.served.values() for record in each]
    # A grant from Redis takes a moment even when a slot is free.
    unnoticed = 0.01 if snapshot.dispatcher.allocator.replica else 0
    if (
        len(records) < 200
        or snapshot.dispatcher.allocator.depth
        or any(v.wait > unnoticed for v in records)
    ):
        return None
    text = f"None of the last {len(records):,} requests had to wait, so no order can gain anything."
    slots = snapshot.slots_each
    most = 1 + max(record.concurrency_at_start for record in records)
    if slots == 1:
        return f"{text} Keep {snapshot.say('slots', 1)} as a guard against bursts."
    return (
        f"{text} At most {most} of {slots} slots were in use; if the backend really does one thing "
        f"at a time, set {snapshot.say('slots', 1)}."
    )


def slots_too_high(snapshot: Snapshot) -> str | None:
    """Detect queueing inside the backend, which makes service times grow with concurrency."""
    slots = snapshot.slots_each
    if slots == 1 or not snapshot.served:
        return None
    pattern, records = max(
        snapshot.served.items(), key=lambda item: sum(v.service for v in item[1])
    )
    concurrency = np.array([record.concurrency_at_start for record in records])
    times = np.log([max(record.service, 1e-6) for record in records])
    least = concurrency.min()
    quiet = concurrency == least
    crowded = concurrency >= max(np.quantile(concurrency, 0.75), least + 1)
    if crowded.sum() < 20:
        return None
    low, high = times[quiet], times[crowded]
    spread = math.sqrt((low.var() * len(low) + high.var() * len(high)) / (len(low) + len(high) - 2))
    standard_error = spread * math.sqrt(1 / len(low) + 1 / len(high))
    alone, among = (float(np.exp(each).mean()) for each in (low, high))
    if high.mean() - low.mean() < 6 * standard_error or among < 1.7 * alone or among - alone < 0.01:
        return None
    at_once = float(concurrency[crowded].mean()) + 1
    real = min(max(round(at_once * alone / among), 1), slots - 1)
    return (
        f"Requests seem to wait inside the backend: {pattern} takes {format_duration(alone)} with "
        f"{least + 1} at once, and {format_duration(among)} with {at_once:.0f}. "
        f"Try {snapshot.say('slots', real)}, so that they wait where they can be ordered."
    )


def overload(
    snapshot: Snapshot, arrivals: int, seconds: float, size: float, slots: int
) -> str | None:
    """Detect a load that is significantly above 1."""
    load = arrivals * size / (seconds * slots)
    if arrivals < 10 or load < 1 + 2 / math.sqrt(arrivals):
        return None
    needed = math.ceil(load * snapshot.slots_each / _COMFORTABLE_LOAD)
    more = (
        "another --backend or more --workers" if snapshot.say.has("backend") else "more processes"
    )
    return (
        f"Load is {load:.2f}: over the last {format_duration(seconds)}, more work arrived than the "
        f"slots can do, and no order mends that. Add {more}, or set "
        f"{snapshot.say('slots', needed)} if that many can really run at once."
    )


def worse_than_fcfs(snapshot: Snapshot, pairs: NDArray[np.float64]) -> str | None:
    """Detect a p99 well above the shadow's. `pairs` has a row of real times, then one of FCFS."""
    policy = snapshot.dispatcher.policy.name
    if policy == "fcfs" or pairs.shape[1] < 100:
        return None
    ours, fcfs = np.quantile(pairs, 0.99, axis=1)
    if ours < 1.2 * fcfs + 0.01:
        return None
    return (
        f"The policy is doing worse than FCFS: over the last {pairs.shape[1]:,} requests, p99 is "
        f"{format_duration(ours)} under {policy}, and would have been {format_duration(fcfs)}. "
        f"Set {snapshot.say('policy', 'fcfs' if policy == 'nudge' else 'nudge')}."
    )


def clients_hang_up(snapshot: Snapshot, timeouts: Mapping[str, LearnedDeadline]) -> str | None:
    """Detect clients that time out while no deadline is in force."""
    if not timeouts or snapshot.dispatcher.policy.shortest_deadline < math.inf:
        return None
    route = min(timeouts, key=timeouts.__getitem__)
    return (
        f"Many clients of {route} hang up after {format_duration(timeouts[route].seconds)}, and "
        "slots are spent on requests that cannot be answered by then. "
        f"Add {snapshot.say('deadline', 'auto')}."
    )


def one_caller(snapshot: Snapshot) -> str | None:
    """Detect one caller filling the queue while no tenants are configured."""
    dispatcher = snapshot.dispatcher
    if not snapshot.address_of or len(dispatcher.queue) < 20:
        return None
    tickets = list(islice(dispatcher.queue, 2000))
    callers = [caller for ticket in tickets if (caller := ticket.caller())]
    if len(callers) < 20 or snapshot.now - tickets[0].record.arrived < _NOTICEABLE:
        return None
    for source in ("header:Authorization", "header:X-Api-Key", "ip"):
        header = source.removeprefix("header:").lower().encode()
        counts = Counter(
            snapshot.address_of(index, peer) if source == "ip" else index.get(header)
            for index, peer in callers
        )
        [(name, most)] = counts.most_common(1)
        if name and len(counts) > 1 and most > 0.7 * len(callers):
            return (
                f"One caller has {most:,} of the first {len(tickets):,} places in the line, and "
                f"others wait behind it. Add {snapshot.say('tenant', source)}."
            )
    return None
