"""Each finding examines a `Snapshot` and returns advice, or None if it sees no problem.

A finding's name is the `kind` of its advice in /v1/status, so it must not be renamed.

Following the advice must not lead in a circle. So no finding names a number of slots, and none
recommends leaving `--slots auto` or `--policy auto`, which correct themselves.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.split import boundary_of
from nudge_scheduler.policy.ranks import LearnedDeadline
from nudge_scheduler.telemetry.status import Overload
from nudge_scheduler.units import format_duration

AddressOf = Callable[[Mapping[bytes, bytes], str], str]

_LONG_HOLD = 5.0  # seconds in a slot
_NOTICEABLE = 1.0  # seconds in the queue
_TRIVIAL = 0.05  # seconds; a route that is known to take longer does real work
_CHEAP = 0.05  # as a share of the slowest route's size
_LARGE_WORK, _LARGE_LOAD = 0.3, 0.1  # large requests' least share of the work, and of the cores
_READING = ("GET ", "HEAD ")


@dataclass(frozen=True)
class Snapshot:
    """The state that the findings examine, taken once for each review."""

    now: float
    dispatcher: Dispatcher
    pattern_of: Callable[[RequestRecord], str]
    served: dict[str, list[RequestRecord]]  # recent successes, by pattern
    say: Spelling
    address_of: AddressOf | None  # None if --tenant is already set
    auto_slots: bool

    def mean_size(self, pattern: str) -> float:
        """Return the mean size of a pattern's recent requests, or 0 if it has had none."""
        return fmean([record.size for record in self.served.get(pattern, ())] or [0])

    def suggest_auto_slots(self, benefit: str) -> str:
        """Recommend `--slots auto`, with a caution because it starts with almost no limit."""
        return (
            f"Set {self.say('slots', 'auto')}, which {benefit}. If too many requests at once could "
            f"exhaust memory or are unsafe, keep a hard limit with {self.say.name('max_slots')}."
        )


def _worth_a_bypass(snapshot: Snapshot, patterns: Sequence[str]) -> list[str]:
    """Return up to three patterns that seem to do no real work, since a bypass has no limit."""
    return [
        each
        for each in patterns
        if snapshot.say.has("bypass")
        and each.startswith(_READING)
        and not each.endswith(" /*")
        and snapshot.mean_size(each) < _TRIVIAL
    ][:3]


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
        if age < max(_LONG_HOLD, 5 * usual) or not (stream or usual or others.keys() != {pattern}):
            continue
        holder = f"A stream, {pattern}," if record.streams else pattern
        text = (
            f"{holder} has held a slot for "
            f"{format_duration(age)}, with {dispatcher.allocator.depth} waiting."
        )
        if not snapshot.auto_slots:
            text += f" {snapshot.suggest_auto_slots('lets others run beside it')}"
        # A route that usually ends, and does not stream, is stuck in work and not idle by design.
        if (stream or not usual) and _worth_a_bypass(snapshot, [pattern]):
            text += f" If it only waits, and does no work, add {say('bypass', [pattern])}."
        behind = _worth_a_bypass(snapshot, [p for p, _ in others.most_common() if p != pattern])
        if behind and not stream:
            text += (
                " If it is itself waiting for the requests behind it, as a renderer waits for its "
                f"assets, add {say('bypass', behind)}."
            )
        return text
    return None


def cheap_routes_wait(snapshot: Snapshot) -> str | None:
    """Detect cheap routes that a fixed limit keeps waiting behind slow ones."""
    if snapshot.auto_slots or not snapshot.served:
        return None
    sizes = {name: snapshot.mean_size(name) for name in snapshot.served}
    slowest = max(sizes, key=sizes.__getitem__)
    waits = [
        (max(record.wait for record in records), name)
        for name, records in snapshot.served.items()
        if sizes[name] < _CHEAP * sizes[slowest]
    ]
    wait, cheap = max(waits, default=(0, ""))
    if wait <= _NOTICEABLE:
        return None
    return (
        f"{cheap} takes {format_duration(sizes[cheap])}, but has waited {format_duration(wait)} "
        f"behind slower work such as {slowest} ({format_duration(sizes[slowest])}). "
        + snapshot.suggest_auto_slots("lets small requests run beside large ones")
    )


def never_queues(snapshot: Snapshot) -> str | None:
    """Detect that no request waits, in which case scheduling has no effect."""
    records = [record for each in snapshot.served.values() for record in each]
    # A grant from Redis takes a moment even when a slot is free.
    unnoticed = 0.01 if snapshot.dispatcher.allocator.replica else 0
    if (
        snapshot.auto_slots
        or len(records) < 200
        or snapshot.dispatcher.allocator.depth
        or any(v.wait > unnoticed for v in records)
    ):
        return None
    return (
        f"None of the last {len(records):,} requests had to wait, so scheduling has no effect. "
        + snapshot.suggest_auto_slots("limits requests only where that helps")
    )


def slots_too_high(snapshot: Snapshot) -> str | None:
    """Detect service times that grow with concurrency under a fixed limit."""
    if snapshot.auto_slots or not snapshot.served:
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
    return (
        f"Requests slow each other down inside the backend: {pattern} takes "
        f"{format_duration(alone)} with {least + 1} at once, and {format_duration(among)} with "
        f"{at_once:.0f}. {snapshot.suggest_auto_slots('learns what the backend can run at once')}"
    )


def large_requests(snapshot: Snapshot, capacity: float) -> str | None:
    """Detect a few large requests that keep the cores from all the others for much of the time."""
    pool, plan = snapshot.dispatcher.pool, snapshot.dispatcher.policy.slot_plan
    embedded = not snapshot.say.has("backend")
    if embedded or not plan or any(each.for_large for each in pool.backends):
        return None
    served = [(name, record) for name, each in snapshot.served.items() for record in each]
    if len(served) < 100:
        return None
    shares = np.array([plan.share_of(record.prediction.route) for _, record in served])
    sizes = shares * [record.size for _, record in served]
    large = shares * [record.estimate.size for _, record in served] >= boundary_of(sizes)
    seconds = snapshot.now - min(record.arrived for _, record in served)
    work = float(sizes[large].sum())
    if large.sum() < 3 or work < max(_LARGE_WORK * sizes.sum(), _LARGE_LOAD * capacity * seconds):
        return None
    by_route = defaultdict[str, float](float)
    for (name, _), size in zip(compress(served, large), sizes[large], strict=True):
        by_route[name] += size
    heaviest = max(by_route, key=by_route.__getitem__)
    remedy = (
        f"Add {snapshot.say('large_workers', str(len(pool.backends)))}"
        if pool.private
        else "Start a second copy of the backend under nice, and add it as --backend URL#size=large"
    )
    return (
        f"{large.mean():.0%} of the requests, such as {heaviest}, do {work / sizes.sum():.0%} of "
        f"the computing, and slow the others. {remedy}, so that they run at a low priority."
    )


def overload(snapshot: Snapshot, found: Overload | None) -> str | None:
    """Describe the overload that `telemetry/demand.py` has found, and the status page shows.

    The text gives counts and no load, because the status page shows the load over other windows.
    """
    if not found:
        return None
    evidence = (
        f"there was capacity for about {found.room_for:,.0f} of the usual size"
        if found.room_for
        else "more and more of them stayed at the backend"
    )
    text = (
        f"More work arrives than can be done: in the last {format_duration(round(found.seconds))}, "
        f"{found.arrived:,} requests arrived, and {evidence}. No scheduling policy can fix that."
    )
    if snapshot.auto_slots:
        return f"{text} Add capacity, or send less work."
    return (
        f"{text} {snapshot.suggest_auto_slots('finds out whether more can run at once')} "
        "If the overload remains, add capacity."
    )


def worse_than_fcfs(snapshot: Snapshot, pairs: NDArray[np.float64], automatic: bool) -> str | None:
    """Detect a p99 well above the shadow's. `pairs` has a row of real times, then one of FCFS."""
    policy = snapshot.dispatcher.policy.name
    if policy == "fcfs" or pairs.shape[1] < 100:
        return None
    real, fcfs = np.quantile(pairs, 0.99, axis=1)
    if real < 1.2 * fcfs + 0.01:
        return None
    safer = snapshot.say("policy", "fcfs" if policy == "nudge" else "nudge")
    remedy = "Auto keeps checking itself, so no change is needed." if automatic else f"Set {safer}."
    return (
        f"The policy is doing worse than FCFS: over the last {pairs.shape[1]:,} requests, p99 is "
        f"{format_duration(real)} under {policy}, and would have been {format_duration(fcfs)}. "
        f"{remedy}"
    )


def clients_hang_up(snapshot: Snapshot, timeouts: Mapping[str, LearnedDeadline]) -> str | None:
    """Detect clients that time out while no deadline is in force."""
    if not timeouts or snapshot.dispatcher.policy.shortest_deadline < math.inf:
        return None
    route = min(timeouts, key=timeouts.__getitem__)
    return (
        f"Many clients of {route} disconnect after {format_duration(timeouts[route].seconds)}, and "
        "slots are spent on requests that cannot finish by then. "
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
                f"One caller has {most:,} of the first {len(tickets):,} queued requests, and "
                f"others wait behind it. Add {snapshot.say('tenant', source)}."
            )
    return None
