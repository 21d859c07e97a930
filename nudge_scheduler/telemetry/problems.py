"""Decides whether something is wrong now, and says what to do about it.

The status page and the metric `nudge_state` both show this verdict. Advice, by contrast, is about
settings that would be better changed.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.pool import RETURNING
from nudge_scheduler.dispatch.record import Outcome, RequestRecord
from nudge_scheduler.learning.traffic import History
from nudge_scheduler.telemetry.activity import FAILED, MINUTE, REJECTED, STEP, Activity, Totals
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.status import STATES, Problem, State
from nudge_scheduler.units import format_duration

# A wait must pass both a multiple of the SLO and a multiple of the mean size to count, so that
# neither a very quick backend nor a very slow one raises false alarms.
_LONG, _FAR_TOO_LONG = (1, 5), (3, 20)
_MANY_STUCK = 5  # Fewer long-running requests than this may simply be large ones.
_SOME, _MANY = 0.01, 0.05  # shares of the requests that ended
_LEAST_UNSERVED = 3
_TREND = 3.0  # seconds, over which the backlog is seen to grow or shrink
_SLOWED = 3  # A backend counts as slowed if requests take this many times the mean size.

_WHY_REJECTED = {
    Outcome.QUEUE_FULL: "the queue was full",
    Outcome.QUEUE_TIMEOUT: "they had waited too long",
    Outcome.LATE: "they could not meet their deadlines",
    Outcome.NO_BACKEND: "no backend was available",
    Outcome.UNAVAILABLE: "the scheduler was stopping, or short of memory, connections or its store",
}
_ADD_CAPACITY = "Add backend capacity, or send fewer requests."
_RAISE_LIMIT = (
    "If the backend can run more requests at once, raise the number of slots or set it to auto. "
    "Otherwise add backend capacity, or send fewer requests."
)
_CHECK_BACKEND = "Check the backend's log, and whatever it depends on."


def state_of(problems: Sequence[Problem]) -> State:
    return max((each.state for each in problems), key=STATES.index, default="healthy")


class Diagnosis:
    """Finds this replica's present problems. `slo` is the shortest `--slo`."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        history: History,
        activity: Activity,
        measurements: Measurements,
        slo: float,
        pattern_of: Callable[[RequestRecord], str],
    ) -> None:
        self._dispatcher, self._history, self._activity = dispatcher, history, activity
        self._measurements, self._slo, self._pattern_of = measurements, slo, pattern_of

    def problems(self, now: Totals | None = None) -> list[Problem]:
        """Return the problems, the most serious first."""
        now = now or self._activity.read()
        found = [*self._outages(), *self._long_waits(now), *self._stuck(now), *self._unserved(now)]
        return sorted(found, key=lambda each: -STATES.index(each.state))

    def _outages(self) -> Iterator[Problem]:
        dispatcher, pool = self._dispatcher, self._dispatcher.pool
        out = [each for each in pool.backends if not each.healthy and each.state not in RETURNING]
        if len(out) == len(pool.backends):
            text = "Every backend is out of service." if out else "There is no backend."
            yield Problem(state="critical", text=text, action="The table of backends says why.")
        elif out:
            text = f"{len(out)} of {len(pool.backends)} backends are out of service."
            yield Problem(state="warning", text=text, action="The table of backends says why.")
        if dispatcher.circuit_open:
            text = "Every backend keeps failing, so only one probe request is sent at a time."
            yield Problem(state="critical", text=text, action=_CHECK_BACKEND)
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

    def _long_waits(self, now: Totals) -> Iterator[Problem]:
        dispatcher, oldest = self._dispatcher, self._activity.oldest_wait
        if oldest <= self._slo:
            return
        clients, slots = dispatcher.queue.clients, max(dispatcher.allocator.own_slots, 1)
        time_to_drain = len(clients) * self._usual_size / slots
        far_too_long = min(self._limit(_FAR_TOO_LONG), dispatcher.limits.queue_timeout / 2)
        critical = max(oldest, time_to_drain) > far_too_long
        if critical or oldest > self._limit(_LONG):
            records = [ticket.record for ticket in islice(clients, 1000)]
            who = f"{len(clients):,} requests are" if len(clients) > 1 else "1 request is"
            text = (
                f"{who} waiting, the oldest for {format_duration(oldest)}.{self._mostly(records)}"
            )
            yield Problem(
                state="critical" if critical else "warning", text=text, action=self._cause(now)
            )

    def _stuck(self, now: Totals) -> Iterator[Problem]:
        """Detect a backlog inside the backend, which forms if there is little or no limit."""
        limit = self._limit(_FAR_TOO_LONG)
        began_before = now.seconds - limit
        records = (ticket.record for ticket in self._dispatcher.running)
        stuck = [r for r in records if r.live and not r.status and (r.started or 0) < began_before]
        if len(stuck) >= _MANY_STUCK:
            text = (
                f"{len(stuck):,} requests have been at the backend for over "
                f"{format_duration(limit)} with no response.{self._mostly(stuck)}"
            )
            yield Problem(state="critical", text=text, action=self._cause(now))

    def _unserved(self, now: Totals) -> Iterator[Problem]:
        """Report failures and rejections as critical while they last, and then as a warning."""
        latest, minute = self._activity.last(STEP, now), self._activity.last(MINUTE, now)
        for outcomes in (FAILED, REJECTED):
            count, ended = minute.count_of(*outcomes), minute.outcomes.total()
            if count < max(_SOME * ended, _LEAST_UNSERVED):
                continue
            many = max(_MANY * latest.outcomes.total(), _LEAST_UNSERVED)
            state: State = "critical" if latest.count_of(*outcomes) >= many else "warning"
            text = f"In the last minute, {count:,} of {ended:,} requests "
            if outcomes is FAILED:
                text += "failed at the backend."
                yield Problem(state=state, text=text, action=_CHECK_BACKEND)
            else:
                commonest = max(REJECTED, key=minute.outcomes.__getitem__)
                text += f"were rejected, mostly because {_WHY_REJECTED[commonest]}."
                overloaded = commonest not in (Outcome.NO_BACKEND, Outcome.UNAVAILABLE)
                action = _ADD_CAPACITY if overloaded else "The scheduler's log has the cause."
                yield Problem(state=state, text=text, action=action)

    def _cause(self, now: Totals) -> str:
        """Say why requests are backing up, and what would end it."""
        dispatcher, usual = self._dispatcher, self._history.mean_size
        latest = self._activity.last(STEP, now)
        if dispatcher.pool.paused or dispatcher.circuit_open or not dispatcher.pool.healthy:
            return "They cannot start until the backends are back in service."
        answered, window = latest.response.observations, f"the last {max(latest.seconds, 1):.0f} s"
        ages = [ticket.record.service_until(now.seconds) for ticket in dispatcher.running]
        if ages and (not answered or min(ages) > self._limit(_LONG)):
            silence = format_duration(min(ages))
            return f"The backend has finished nothing for {silence}. {_CHECK_BACKEND}"
        if usual and latest.service.mean > _SLOWED * usual and not dispatcher.policy.slot_plan:
            return (
                f"In {window}, a request took {format_duration(latest.service.mean)} at the "
                f"backend, where {format_duration(usual)} is usual. {_CHECK_BACKEND}"
            )
        counts = f"In {window}, {latest.arrivals:,} requests arrived and {answered:,} were answered"
        moment = self._activity.last(_TREND, now)
        trend = "shrinking" if moment.arrivals < moment.outcomes.total() else "not shrinking"
        remedy = _ADD_CAPACITY if dispatcher.policy.slot_plan else _RAISE_LIMIT
        return f"{counts}. The backlog is {trend}. {remedy}"

    def _mostly(self, records: Sequence[RequestRecord]) -> str:
        [(route, count)] = Counter(map(self._pattern_of, records)).most_common(1)
        return f" Most are {route}." if count > max(len(records) / 2, 1) else ""

    @property
    def _usual_size(self) -> float:
        return self._history.mean_size or self._slo

    def _limit(self, multiples: tuple[float, float]) -> float:
        return max(multiples[0] * self._slo, multiples[1] * self._usual_size)
