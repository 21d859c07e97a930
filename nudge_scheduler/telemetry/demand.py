"""Measures the load, and decides whether the backends are overloaded.

Each second, a sample of the arrivals is noted by route. They are priced only later, at what their
routes are then known to cost, so a request counts whether it was served, is waiting or gave up.

There is an *overload* if the backends are answering, and for 10 seconds or more have been falling
behind by more than chance or one rush explains. That shows in the work that arrives or, where the
capacity is not known, in a growing number of requests that wait, or linger at the backends.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, islice, takewhile
from statistics import fmean
from typing import NamedTuple

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.learning.controller import Controller
from nudge_scheduler.policy.machine import SlotPlan
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.status import Overload
from nudge_scheduler.telemetry.usual import Usual, own_estimate

_KEPT, _LASTING, _RUSH = 60, 10, 5  # seconds
_SAMPLED = 200  # requests a second, which bounds the cost of all this
_CLEARLY_BEHIND, _CLEARLY_ROOM = 2.0, 3.0  # standard deviations
_CROWDED = 8  # requests present for each core, which load 0.7 reaches under 6% of the time
_MISSING_ARRIVALS = 6  # Traffic has stopped if none came where this many were to be expected.
_LINGERS = 1.25  # times its route's quickest time, which a poll of fixed length does not reach
_LEFT_OVER = 5  # requests
_ENOUGH_SIZES, _FEW_UNPRICED = 5, 2

Kind = tuple[str, bool]  # a route, and whether the requests have estimates of their own
Records = list[RequestRecord]


class _Second(NamedTuple):
    seconds: float
    arrivals: int  # at all replicas
    units: dict[Kind, float]  # of a mean arrival: estimated seconds, or else a number of requests
    full: bool  # The backends had no capacity to spare.
    queued: bool  # Requests were waiting here, or were turned away.
    served: int  # at all replicas
    lingering: int  # the change in the number that linger at the backends


class Demand:
    """Follows the work that arrives. Call `sample` every second.

    Among replicas, only the leader sees every arrival, so the others take `overload` from it.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        controller: Controller,
        measurements: Measurements,
        usual: Usual,
    ) -> None:
        self._dispatcher, self._controller = dispatcher, controller
        self._measurements, self._usual = measurements, usual
        self.overload: Overload | None = None
        self._seconds: deque[_Second] = deque(maxlen=_KEPT)
        self._sampled_at, self._counts = dispatcher.clock.now(), self._count()
        self._newest: RequestRecord | None = None
        self._prices: dict[Kind, float] = {}
        self._unpriced = self._crowded = False
        self._lingering = 0
        self._plan: SlotPlan | None = None
        self._full_at = self._overloaded_at = self._refuted_at = -math.inf

    def sample(self) -> None:
        dispatcher, plan = self._dispatcher, self._dispatcher.policy.slot_plan
        dispatcher.reports.flush()
        now, latest = dispatcher.clock.now(), self._measurements.latest_records
        ended = list(takewhile(lambda r: r is not self._newest, islice(reversed(latest), _SAMPLED)))
        running = [ticket.record for ticket in dispatcher.running]
        waiting = [ticket.record for ticket in islice(reversed(dispatcher.queue.entries), _SAMPLED)]
        changed = plan and self._plan and plan.changes != self._plan.changes
        if changed:
            self._usual.forget_slowed_sizes()
            self._refuted_at = now
        if changed or not (self.overload and plan and self._plan):
            self._plan = plan  # Deep in an overload, the fit can no longer tell the routes' shares.
        # In a crowd the quick requests finish first, so the sizes from before it are kept.
        present = running + [record for record in waiting if record.live]
        self._crowded = crowded = (
            bool(plan) and sum(map(self._share, present)) > _CROWDED * self._slots
        )
        for record in (served := [each for each in ended if each.representative]):
            self._usual.learn(record, now, time=not self.in_overload(record), size=not crowded)
        self._set_prices(now, ended, running, waiting)

        counts, lingering = self._count(), sum(self.lingers(record, now) for record in running)
        admitted, turned_away, finished = (a - b for a, b in zip(counts, self._counts, strict=True))
        full = dispatcher.busy >= self._slots
        self._full_at = now if full else self._full_at
        # If a list was cut short, only the arrivals since then are all there to be sampled fairly.
        cuts = (
            [r.ended or 0 for r in ended[_SAMPLED - 1 :]],
            [r.arrived for r in waiting[_SAMPLED - 1 :]],
        )
        since = max([self._sampled_at, *cuts[0], *cuts[1]])
        if now > self._sampled_at:
            self._seconds.append(
                _Second(
                    now - self._sampled_at,
                    admitted + turned_away,
                    self._units(r for r in ended + running + waiting if r.arrived >= since),
                    full,
                    bool(turned_away or dispatcher.allocator.depth),
                    max(len(served), finished),
                    lingering - self._lingering,
                )
            )
        self._sampled_at, self._counts, self._lingering = now, counts, lingering
        self._newest = latest[-1] if latest else None
        if not (replica := dispatcher.allocator.replica) or replica.leads:
            self.overload = self._find_overload()
        elif not replica.connected:
            self.overload = None  # The leader's latest word may be long out of date.
        self._overloaded_at = now if self.overload else self._overloaded_at

    def load(self, seconds: float = _KEPT) -> float | None:
        """Return the work that arrived lately as a share of the capacity, or None if not known."""
        window = list(self._seconds)[-round(seconds) :]
        if not any(each.arrivals for each in window):
            return 0.0
        if not self._measurable or self._sampled_at - self._refuted_at < seconds:
            return None
        return self._load_in(window)

    def work_of(self, record: RequestRecord) -> float:
        """Return the work that an unfinished request is expected to be, in seconds."""
        kind, units = self._kind_of(record)
        return units * self._prices.get(kind, 0.0)

    def relative_work(self, records: Records, now: float) -> list[float]:
        """Return amounts that are in proportion to the work of unfinished requests."""
        if self.load(_LASTING) is not None:
            return list(map(self.work_of, records))
        # Waits inside the backend make every route look alike, except in its quickest time.
        return [
            route.quickest if (route := self._usual.of(each)) else each.service_until(now)
            for each in records
        ]

    def in_overload(self, record: RequestRecord) -> bool:
        """Return True if there has been an overload since the request arrived."""
        return self.overload is not None or record.arrived < self._overloaded_at

    def lingers(self, record: RequestRecord, now: float) -> bool:
        """Return True if a running request has had no response well past its route's best time."""
        age = record.service_until(now)
        route = self._usual.of(record) if age > 1 and not record.status else None
        return route is not None and age > _LINGERS * route.quickest

    @property
    def _slots(self) -> float:
        return self._controller.history.capacity or max(self._dispatcher.pool.all_slots, 1)

    @property
    def _measurable(self) -> bool:
        """True if the sizes and the capacity are known. A limit that is reached is a capacity."""
        planner = self._controller.planner
        if self._unpriced or not planner:
            return not self._unpriced
        learned = all(machine.fit.believed for machine in planner.hosts.values())
        return not planner.batches and (learned or self._sampled_at - self._full_at < _KEPT)

    def _count(self) -> tuple[int, int, int]:
        history = self._controller.history
        turned_away = self._measurements.outcomes[Outcome.QUEUE_FULL]
        return history.arrival_count, turned_away, history.count

    def _share(self, record: RequestRecord) -> float:
        return self._plan.share_of(record.prediction.route) if self._plan else 1.0

    def _kind_of(self, record: RequestRecord) -> tuple[Kind, float]:
        estimate = 0.0 if self._crowded else own_estimate(record)  # Estimates learn from a crowd.
        return (self._usual.pattern_of(record), estimate > 0), (estimate or 1) * self._share(record)

    def _units(self, arrivals: Iterable[RequestRecord]) -> dict[Kind, float]:
        each, units = list(map(self._kind_of, arrivals)), defaultdict[Kind, float](float)
        for kind, amount in each:
            units[kind] += amount / len(each)
        return units

    def _set_prices(self, now: float, ended: Records, running: Records, waiting: Records) -> None:
        """Find the seconds that a unit of each kind takes, from its route's latest requests."""
        pattern_of, learns = self._usual.pattern_of, self._controller.planner is not None
        at_backend = defaultdict(list)
        for record in running:
            at_backend[pattern_of(record)].append((record.service_until(now), own_estimate(record)))
        unanswered = Counter(pattern_of(r) for r in running + waiting if not r.status)
        names = {*at_backend, *unanswered, *map(pattern_of, ended)}
        self._prices = {k: p for k, p in self._prices.items() if k[0] in self._usual.routes}
        self._unpriced = False
        for name in names:
            sizes = list(route.sizes) if (route := self._usual.routes.get(name)) else []
            few = len(sizes) < (_ENOUGH_SIZES if self._crowded else 1)
            self._unpriced |= few and unanswered[name] > _FEW_UNPRICED
            mean = sum(each.size for each in sizes) / max(len(sizes), 1)
            if learns and sizes:
                pairs = [(each.size, each.estimate) for each in sizes]
            else:  # The time in a slot changes with the backend, and is at least the time so far.
                pairs = [(s.size, s.estimate) for s in sizes if now - s.ended < _KEPT]
                pairs += [(max(age, guess or mean), guess) for age, guess in at_backend[name]]
            self._prices[name, False] = sum(s for s, _ in pairs) / len(pairs) if pairs else mean
            guessed = sum(guess for _, guess in pairs)
            self._prices[name, True] = sum(s for s, g in pairs if g) / guessed if guessed else 1.0

    def _work_in(self, second: _Second) -> float:
        if not second.units:  # They all came to other replicas, or found the queue full.
            return second.arrivals * self._controller.history.mean_size
        prices = self._prices
        return second.arrivals * sum([n * prices.get(kind, 0) for kind, n in second.units.items()])

    def _load_in(self, window: Sequence[_Second]) -> float:
        span = max(sum(each.seconds for each in window), _RUSH)
        return sum(map(self._work_in, window)) / span / self._slots

    def _find_overload(self) -> Overload | None:
        newest_first, scale = list(reversed(self._seconds)), self._usual.scale
        # A backend that answers nothing is stuck or away, and more of it would not help.
        if not any(each.served for each in newest_first[: round(max(_LASTING, 2 * scale))]):
            return None
        quiet = sum(1 for _ in takewhile(lambda each: not each.arrivals, newest_first))
        if quiet > 1 and quiet * fmean(s.arrivals for s in newest_first) > _MISSING_ARRIVALS:
            return None
        spell = list(takewhile(lambda each: each.full or each.queued, newest_first))
        if len(spell) >= _LASTING and self._measurable:
            excess = [self._work_in(each) - each.seconds * self._slots for each in spell]
            # The variance of a sum of requests that arrive at random is its mean times the scale.
            if window := _falling_behind(spell, excess, scale * self._slots):
                return _overload(window, self._load_in(window))
        # Where the load can be measured, it has already shown that the queue is no overload.
        queued = list(takewhile(lambda each: each.queued, newest_first))
        queued = queued if len(queued) >= _LASTING and not self._measurable else []
        growth = [each.arrivals - each.served for each in queued]
        growth += [each.lingering for each in newest_first[len(queued) :]]
        if not (window := _falling_behind(newest_first, growth, 1 + fmean(map(abs, growth)))):
            return None
        if self._load_in(newest_first[:_LASTING]) < 1:  # That must be wrong, since they pile up.
            self._refuted_at = self._sampled_at
        return _overload(window, None)


def _overload(window: Sequence[_Second], load: float | None) -> Overload:
    seconds, arrivals = sum(s.seconds for s in window), sum(s.arrivals for s in window)
    return Overload(seconds=seconds, arrived=arrivals, room_for=load and arrivals / load)


def _falling_behind(
    seconds: Sequence[_Second], excess: Sequence[float], variance: float
) -> Sequence[_Second]:
    """Return the most of the latest `seconds` in which there has clearly been an excess.

    The newest comes first, and `variance` is that of one second's `excess`. That rests on
    estimates, so requests must also be seen to be left over.
    """
    left_over, longest = [each.arrivals - each.served for each in seconds], 0
    # Without its worst seconds, even the shortest window of a steady overload keeps half its pace.
    pace = max(
        (each / max(n, _LASTING) for n, each in enumerate(accumulate(left_over), 1)), default=0
    )
    totals = accumulate(excess), _without_a_rush(excess), _without_a_rush(left_over)
    for n, (total, lasting, requests) in enumerate(zip(*totals, strict=True), 1):
        noise = math.sqrt(n * variance)
        if n > 2 and total < -_CLEARLY_ROOM * noise:
            break
        piles_up = requests >= max(_LEFT_OVER, n * pace / 3)
        if n >= _LASTING and lasting > _CLEARLY_BEHIND * noise and piles_up:
            longest = n
    return seconds[:longest]


def _without_a_rush(amounts: Sequence[float]) -> Iterator[float]:
    """Yield the running totals, each less its worst few seconds in a row."""
    totals, rush = [0, *accumulate(amounts)], 0.0
    for n in range(1, len(totals)):
        rush = max(rush, totals[n] - totals[max(n - _RUSH, 0)])
        yield totals[n] - rush
