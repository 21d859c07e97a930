"""Control over time, so that tests need not sleep."""

import heapq
import itertools


class FakeTimer:
    """A call that a `FakeClock` will make, unless it is cancelled first."""

    def __init__(self, callback, args):
        self.callback, self.args, self.cancelled = callback, args, False

    def cancel(self):
        self.cancelled = True


class FakeClock:
    """A `Clock` that moves only in `advance`."""

    def __init__(self):
        self._now = 1000.0  # It is not zero, so that a time cannot be mistaken for a duration.
        self._timers, self._order = [], itertools.count()

    def now(self):
        return self._now

    def call_later(self, delay, callback, *args):
        timer = FakeTimer(callback, args)
        heapq.heappush(self._timers, (self._now + max(delay, 0), next(self._order), timer))
        return timer

    def call_soon(self, callback):
        return self.call_later(0, callback)

    def advance(self, seconds=0):
        """Move forward, and run each timer that falls due at its own time."""
        end = self._now + seconds
        while self._timers and self._timers[0][0] <= end:
            self._now, _, timer = heapq.heappop(self._timers)
            if not timer.cancelled:
                timer.callback(*timer.args)
        self._now = end

    @property
    def pending(self):
        """The number of timers that have neither run nor been cancelled."""
        return sum(not timer.cancelled for _, _, timer in self._timers)


def skip_ahead(nudge, seconds):
    """Make every request in an in-process scheduler older.

    No timer fires any sooner, and Redis keeps its own time.
    """
    clock = nudge.scheduler.core.dispatcher.clock
    before = clock.now
    clock.now = lambda: before() + seconds
