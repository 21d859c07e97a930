"""Measures the last seconds and minutes, where the metrics give totals since start-up.

The counters and histograms are read once a second, and a window is the difference between two
readings. So this costs nothing for each request, and idle time cannot dilute a recent incident.
"""

from collections import Counter, deque
from typing import NamedTuple

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.dispatch.record import Outcome
from nudge_scheduler.telemetry.histogram import Reading
from nudge_scheduler.telemetry.measurements import Measurements
from nudge_scheduler.telemetry.status import TimelinePoint

SAMPLE_EVERY, MINUTE = 1.0, 60.0  # seconds
STEP, _STEPS = 10.0, 90  # of the timeline

FAILED = Outcome.BACKEND_ERROR, Outcome.BAD_GATEWAY, Outcome.REQUEST_TIMEOUT
REJECTED = (
    Outcome.QUEUE_FULL,
    Outcome.QUEUE_TIMEOUT,
    Outcome.LATE,
    Outcome.NO_BACKEND,
    Outcome.UNAVAILABLE,
)


class Totals(NamedTuple):
    """This replica's totals up to a moment or, after `since`, within a window."""

    seconds: float  # the moment, or the window's length
    arrivals: int
    outcomes: Counter[Outcome]
    response: Reading
    first_byte: Reading
    wait: Reading
    service: Reading
    gave_up: int  # clients that left before a response began, even if the backend works on

    def since(self, earlier: "Totals") -> "Totals":
        return Totals(
            self.seconds - earlier.seconds,
            max(self.arrivals - earlier.arrivals, 0),
            self.outcomes - earlier.outcomes,
            self.response.since(earlier.response),
            self.first_byte.since(earlier.first_byte),
            self.wait.since(earlier.wait),
            self.service.since(earlier.service),
            max(self.gave_up - earlier.gave_up, 0),
        )

    def count_of(self, *outcomes: Outcome) -> int:
        return sum(self.outcomes[each] for each in outcomes)


class Activity:
    """Keeps a minute of readings, and a timeline of 15 minutes. Call `sample` every second.

    A caller that needs several figures calls `read` once and passes the result as `now`, so that
    the figures all describe the same moment.
    """

    def __init__(self, dispatcher: Dispatcher, measurements: Measurements) -> None:
        self._dispatcher, self._measurements = dispatcher, measurements
        self._readings: deque[Totals] = deque()
        self._step_began: Totals | None = None
        self._most_waiting, self._longest_wait = 0, 0.0  # in the current step
        self._timeline: deque[tuple[float, TimelinePoint]] = deque(maxlen=_STEPS - 1)

    @property
    def oldest_wait(self) -> float:
        """How long the longest-waiting client has waited. Jobs may wait long by design."""
        oldest = next(iter(self._dispatcher.queue.clients), None)
        return self._dispatcher.clock.now() - oldest.record.arrived if oldest else 0.0

    def read(self) -> Totals:
        """Return the totals since start-up. This copies four histograms."""
        dispatcher, seen = self._dispatcher, self._measurements
        dispatcher.reports.flush()
        outcomes = Counter(seen.outcomes)
        running = (ticket.record for ticket in dispatcher.running)
        abandoned = sum(r.disconnected_after is not None and not r.counted for r in running)
        return Totals(
            dispatcher.clock.now(),
            outcomes.total() + len(dispatcher.queue) + len(dispatcher.running),
            outcomes,
            seen.response.read(),
            seen.first_byte.read(),
            seen.wait.read(),
            seen.service.read(),
            seen.gave_up + abandoned,
        )

    def sample(self) -> None:
        self._readings.append(now := self.read())
        while now.seconds - self._readings[0].seconds > MINUTE:
            self._readings.popleft()
        self._step_began = self._step_began or now
        self._note_queue()
        if now.seconds - self._step_began.seconds >= STEP - SAMPLE_EVERY / 2:
            self._timeline.append((now.seconds, self._current_point(now, self._step_began)))
            self._step_began, self._most_waiting, self._longest_wait = now, 0, 0.0

    def last(self, seconds: float, now: Totals | None = None) -> Totals:
        """Return the totals for about the last `seconds`, which may be up to a minute."""
        now = now or self.read()
        within = (each for each in self._readings if now.seconds - each.seconds <= seconds)
        return now.since(next(within, self._readings[-1] if self._readings else now))

    def timeline(self, now: Totals | None = None) -> list[TimelinePoint]:
        """Return the steps of the last 15 minutes, oldest first. The last is still under way."""
        now = now or self.read()
        ended = (p.model_copy(update={"ago": now.seconds - end}) for end, p in self._timeline)
        return [*ended, self._current_point(now, self._step_began or now)]

    def _note_queue(self) -> None:
        self._most_waiting = max(self._most_waiting, self._dispatcher.allocator.depth)
        self._longest_wait = max(self._longest_wait, self.oldest_wait)

    def _current_point(self, now: Totals, began: Totals) -> TimelinePoint:
        self._note_queue()
        step = now.since(began)
        return TimelinePoint(
            ago=0,
            answered=step.response.observations,
            unserved=step.count_of(*FAILED, *REJECTED),
            wait=step.wait.mean,
            service=step.service.mean,
            waiting=self._most_waiting,
            oldest_wait=self._longest_wait,
        )
