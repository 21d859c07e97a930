"""Decides whether something is wrong now, and says what to do about it.

Four questions decide the state. Is a part of the system out? Are clients waiting too long, in the
queue or at a backend? Have requests ended with no response? Is a proxy in front being ignored? The
cause of a delay is found separately, and is the same for every symptom. The status page and the
metric `nudge_state` both show this verdict.
Advice, by contrast, is about settings that would be better changed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import RETURNING, Backend
from nudge_scheduler.dispatch.record import RESPONDED, Outcome, RequestRecord
from nudge_scheduler.dispatch.ticket import Ticket
from nudge_scheduler.telemetry.activity import FAILED, MINUTE, REJECTED, STEP, Activity, Totals
from nudge_scheduler.telemetry.demand import Demand
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.status import STATES, Problem, State
from nudge_scheduler.telemetry.usual import Usual, own_estimate
from nudge_scheduler.units import format_duration

# A wait must pass both a multiple of the SLO and a multiple of `Usual.scale`. At load 0.7, the
# chance of a longer wait falls by e for each 1.5 scales, so an hour's longest is 10 to 15.
_LONG, _FAR_TOO_LONG = (1, 20), (3, 30)
_OVERDUE = 4  # times its route's slowest time
_LONGEST_POLL = 35.0  # seconds that a route may take before it has ever been answered
_SEVERAL = 3  # One or two requests may simply be large ones, or unlucky.
# The shares of requests for a warning and for critical. Some clients always leave early, so that
# counts like a rejection only in an overload.
_UNSERVED, _GAVE_UP = (0.01, 0.05), (0.2, 0.4)
_SLOWED = 3  # A backend counts as slowed if requests take this many times the mean size.
_EXAMINED = 1000  # waiting requests

_WHY_REJECTED = {
    Outcome.QUEUE_FULL: "the queue was full",
    Outcome.QUEUE_TIMEOUT: "they had waited too long",
    Outcome.LATE: "they could not meet their deadlines",
    Outcome.NO_BACKEND: "no backend was available",
    Outcome.UNAVAILABLE: "the scheduler was stopping, or short of memory, connections or its store",
}
_ADD_CAPACITY = "Add backend capacity, or send fewer requests."
_RAISE_LIMIT = "If the backend can run more requests at once, raise the slots or set them to auto."
_CHECK_BACKEND = "Check the backend's log, and whatever it depends on."


def state_of(problems: Sequence[Problem]) -> State:
    return max((each.state for each in problems), key=STATES.index, default="healthy")


class Diagnosis:
    """Finds this replica's present problems.

    `slo` is the shortest `--slo`, and `caller_of` names a ticket's caller as that may be shown.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        activity: Activity,
        demand: Demand,
        usual: Usual,
        measurements: Measurements,
        slo: float,
        caller_of: Callable[[Ticket], str],
    ) -> None:
        self._dispatcher, self._activity, self._demand = dispatcher, activity, demand
        self._usual, self._measurements = usual, measurements
        self._slo, self._caller_of = slo, caller_of

    def problems(self, now: Totals | None = None) -> list[Problem]:
        """Return the problems, the most serious first."""
        now = now or self._activity.read()
        found = [*self._outages(), *self._delays(now), *self._unserved(now), *self._distrust()]
        found.sort(key=lambda each: -STATES.index(each.state))
        return found

    def _outages(self) -> Iterator[Problem]:
        dispatcher, pool = self._dispatcher, self._dispatcher.pool
        out = [each for each in pool.backends if not each.up and each.state not in RETURNING]
        if len(out) == len(pool.backends):
            names = [f"The name {url} {each.trouble}." for url, each in pool.lookups.items()]
            text = "Every backend is out of service." if out else "There is no backend."
            action = _troubles(out) or " ".join(names[:_SEVERAL])
            yield Problem(state="critical", text=text, action=action)
        elif out:
            text = f"{len(out)} of {len(pool.backends)} backends are out of service."
            yield Problem(state="warning", text=text, action=_troubles(out))
        if dispatcher.circuit_open:
            text = "Every backend keeps failing, so only one probe request is sent at a time."
            yield Problem(state="critical", text=text, action=_troubles(pool.healthy))
        if (replica := dispatcher.allocator.replica) and not replica.connected:
            text = "Redis is unreachable, so no job can be accepted or started."
            yield Problem(state="critical", text=text, action="Check Redis and the network to it.")
        if cause := self._measurements.store_failure:
            text = f"The store cannot keep jobs: {cause}."
            action = "Repair that, and waiting jobs will go on. A restart would lose held results."
            yield Problem(state="critical", text=text, action=action)
        if pool.paused:
            action = "To resume, send POST /v1/resume to this port."
            yield Problem(state="warning", text="Paused: no request starts.", action=action)

    def _distrust(self) -> Iterator[Problem]:
        """Report an ignored local proxy. App servers trust one by default, so sites rely on it."""
        if peer := self._measurements.untrusted_peer:
            text = (
                f"Forwarding headers from {peer}, such as X-Forwarded-Proto, are being dropped. "
                "The app sees plain HTTP from that address, and may redirect in a loop."
            )
            action = f"If that is your own proxy, restart with --trusted-proxy {peer}."
            yield Problem(state="warning", text=text, action=action)

    def _delays(self, now: Totals) -> Iterator[Problem]:
        """Find clients that have gone too long with no response, wherever they are waiting."""
        dispatcher, oldest = self._dispatcher, self._activity.oldest_wait
        clients, far_too_long = dispatcher.queue.clients, self._limit(_FAR_TOO_LONG)
        running = [ticket.record for ticket in dispatcher.running]
        silence, unanswered = self._silence(now.seconds), (r for r in running if not r.status)
        late = [r for r in unanswered if r.live and self._overdue(r, now.seconds, silence)]
        # Those in the queue are stuck as well if no running request is on its way to an end.
        behind = len(clients) if late and len(late) == len(running) and oldest > self._slo else 0
        stuck = len(late) + behind >= _SEVERAL
        time_to_drain = 0.0
        if oldest > self._slo:
            work = [self._demand.work_of(t.record) for t in islice(clients, _EXAMINED)]
            slots = max(dispatcher.allocator.own_slots, 1)
            time_to_drain = sum(work) / len(work) * len(clients) / slots
        # The backlog of an overload stays critical until it has drained.
        delayed = [*late, *(t.record for t in islice(clients, 1) if oldest > self._slo)]
        overloaded = any(map(self._demand.in_overload, delayed))
        critical = stuck or overloaded or max(oldest, time_to_drain) > far_too_long
        if not (critical or oldest > self._limit(_LONG)):
            return
        parts = []
        if oldest > self._slo:
            who = f"{len(clients):,} requests are" if len(clients) > 1 else "1 request is"
            parts.append(f"{who} waiting, the oldest for {format_duration(oldest)}.")
        if late:
            longest = format_duration(max(r.service_until(now.seconds) for r in late))
            who = f"{len(late):,} requests have" if len(late) > 1 else "1 request has"
            parts.append(f"{who} had no response from the backend, the oldest for {longest}.")
        text = " ".join([*parts, *self._sources(now.seconds)])
        yield Problem(
            state="critical" if critical else "warning", text=text, action=self._cause(now)
        )

    def _overdue(self, record: RequestRecord, now: float, silence: float) -> bool:
        """Return True if a running request has taken far longer than its route should."""
        age = record.service_until(now)
        if age <= _FAR_TOO_LONG[0] * self._slo:
            return False
        if self._demand.in_overload(record) and self._demand.lingers(record, now):
            return True
        route = self._usual.of(record)
        if not (route and route.settled):  # It may be a long poll, unless nothing is answered.
            age = min(age, silence)
        usual = _OVERDUE * route.slowest if route else _LONGEST_POLL
        return age > max(usual, _FAR_TOO_LONG[0] * self._slo)

    def _unserved(self, now: Totals) -> Iterator[Problem]:
        """Report requests that got no response as critical while that lasts, then as a warning."""
        windows = self._activity.last(STEP, now), self._activity.last(MINUTE, now)
        # A client that has left has ended, although its request may still be at the backend.
        ended = [
            w.outcomes.total() + max(w.gave_up - w.outcomes[Outcome.CANCELLED], 0) for w in windows
        ]
        leaving = _UNSERVED if self._demand.overload else _GAVE_UP
        for outcomes, (some, many) in (FAILED, _UNSERVED), (REJECTED, _UNSERVED), ((), leaving):
            lately, count = (w.count_of(*outcomes) if outcomes else w.gave_up for w in windows)
            enough = _SEVERAL if count < many * ended[1] else 1
            critical = lately >= max(many * ended[0], enough)
            if count < _SEVERAL or not (critical or count >= some * ended[1]):
                continue
            text = f"In the last minute, {count:,} of {ended[1]:,} "
            if outcomes is FAILED:
                text += f"requests failed at the backend.{self._failing_route(now.seconds)}"
                action = _CHECK_BACKEND
            elif outcomes is REJECTED:
                commonest = max(REJECTED, key=windows[1].outcomes.__getitem__)
                text += f"requests were rejected, mostly because {_WHY_REJECTED[commonest]}."
                is_load = commonest not in (Outcome.NO_BACKEND, Outcome.UNAVAILABLE)
                action = self._cause(now) if is_load else "The scheduler's log has the cause."
            else:
                text, action = f"{text}clients gave up before a response.", self._cause(now)
            if lately and outcomes is not FAILED:
                text = " ".join([text, *self._sources(now.seconds)])
            yield Problem(state="critical" if critical else "warning", text=text, action=action)

    def _cause(self, now: Totals) -> str:
        """Say why clients are getting no timely response, and what would end it."""
        dispatcher, latest = self._dispatcher, self._activity.last(STEP, now)
        if dispatcher.pool.paused or dispatcher.circuit_open or not dispatcher.pool.healthy:
            return "Requests cannot start until the backends are back in service."
        fixed, overload = not dispatcher.policy.slot_plan, self._demand.overload
        answered, window = latest.response.observations, f"the last {max(latest.seconds, 1):.0f} s"
        oldest = max((t.record.service_until(now.seconds) for t in dispatcher.running), default=0)
        silence = min(oldest, self._silence(now.seconds))
        if silence > max(self._slo, 2 * self._usual.scale) and not overload:
            return (
                f"The backend has finished nothing for {format_duration(silence)}. {_CHECK_BACKEND}"
            )
        usual, queued = now.service.mean, bool(dispatcher.allocator.depth or latest.wait.mean)
        if fixed and queued and latest.service.mean > _SLOWED * max(usual, self._usual.scale / 2):
            return (
                f"In {window}, a request took {format_duration(latest.service.mean)} at the "
                f"backend, where {format_duration(usual)} is usual. {_CHECK_BACKEND}"
            )
        counts = (
            f"In {window}, {latest.arrivals:,} requests arrived and {answered:,} were answered."
        )
        verdict = (
            f"More work keeps arriving than can be done. {_ADD_CAPACITY}"
            if overload
            else "No lasting overload is seen now."
        )
        return f"{counts} {verdict}" + f" {_RAISE_LIMIT}" * (fixed and queued)

    def _sources(self, now: float) -> Iterator[str]:
        """Name the route and the caller that have most of the unfinished work, if any has."""
        dispatcher, demand = self._dispatcher, self._demand
        # With nothing waiting for their slots, requests that run at their usual pace harm nobody.
        tickets = [
            t for t in dispatcher.running if dispatcher.queue or demand.lingers(t.record, now)
        ]
        tickets += islice(dispatcher.queue, _EXAMINED)
        work = list(
            zip(tickets, demand.relative_work([t.record for t in tickets], now), strict=True)
        )
        if route := _most_of((self._usual.pattern_of(t.record), each) for t, each in work):
            yield f"Most of the unfinished work is {route}."
        # The callers of requests that were abandoned may no longer be known.
        if caller := _most_of((name, each) for t, each in work if (name := self._caller_of(t))):
            yield f"Most of {'it' if route else 'the unfinished work'} comes from {caller}."

    def _failing_route(self, now: float) -> str:
        records = [*self._measurements.latest_records]
        failed = [r for r in records if r.outcome in FAILED and now - (r.ended or 0) < MINUTE]
        failed += [ticket.record for ticket in self._dispatcher.running if ticket.record.counted]
        route = _most_of((self._usual.pattern_of(record), 1) for record in failed)
        return f" Most of those were {route}." if route else ""

    def _silence(self, now: float) -> float:
        """Return the time since a backend last responded to one of this replica's requests."""
        records = reversed(self._measurements.latest_records)
        latest = (r.ended for r in records if r.status or r.outcome in RESPONDED)
        return now - (next(latest, None) or -math.inf)

    def _limit(self, multiples: tuple[float, float]) -> float:
        """Return the longest ordinary wait. A policy makes a large request wait longer."""
        oldest = next(iter(self._dispatcher.queue.clients), None)
        size = self._usual.scale + (own_estimate(oldest.record) if oldest else 0)
        limit = max(multiples[0] * self._slo, multiples[1] * size)
        return min(limit, max(self._dispatcher.limits.queue_timeout / 2, self._slo))


def _most_of(amounts: Iterable[tuple[str, float]]) -> str | None:
    """Return the name that has over half of the total, if one does."""
    totals = defaultdict[str, float](float)
    for name, amount in amounts:
        totals[name] += amount
    half = sum(totals.values()) / 2
    return next((name for name, total in totals.items() if total > half), None)


def _troubles(backends: Sequence[Backend]) -> str:
    troubles = [f"{each.name} {each.trouble}." for each in backends if each.trouble]
    more = ["The table of backends has the rest."] * (len(troubles) > _SEVERAL)
    return " ".join(troubles[:_SEVERAL] + more)
