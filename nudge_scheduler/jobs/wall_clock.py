"""Timers that follow the wall clock.

The event loop's timers use the monotonic clock, which ignores a step in the wall clock and stands
still while the machine is suspended. A job's times are dates, so they must follow both.
"""

import asyncio
from collections.abc import Callable
from time import monotonic, time

CHECK_INTERVAL = 1.0
_SMALLEST_STEP = 0.1
_LOOP_RESOLUTION = 0.001


class WallTimer:
    """Calls back once, and never before the wall clock has reached `when`."""

    def __init__(self, when: float, callback: Callable[[], None], pending: set["WallTimer"]):
        self.when = when
        self._callback, self._pending = callback, pending
        self._handle = self._schedule()
        pending.add(self)

    def cancel(self) -> None:
        self._handle.cancel()
        self._pending.discard(self)

    def check(self) -> None:
        """Call back if the time has come, and otherwise work out afresh how long to wait."""
        if self not in self._pending:
            return
        if time() >= self.when:
            self.cancel()
            self._callback()
        else:
            self._handle.cancel()
            self._handle = self._schedule()

    def _schedule(self) -> asyncio.TimerHandle:
        delay = max(self.when - time(), 0) + _LOOP_RESOLUTION
        return asyncio.get_running_loop().call_later(delay, self.check)


class WallClock:
    """Makes timers, and corrects them when the wall clock moves against the monotonic clock."""

    def __init__(self) -> None:
        self._pending: set[WallTimer] = set()
        self._offset = time() - monotonic()

    def call_at(self, when: float, callback: Callable[[], None]) -> WallTimer:
        return WallTimer(when, callback, self._pending)

    def check_for_step(self) -> None:
        """The owner calls this every `CHECK_INTERVAL` seconds."""
        offset = time() - monotonic()
        if abs(offset - self._offset) >= _SMALLEST_STEP:
            self._offset = offset
            for timer in sorted(self._pending, key=lambda timer: timer.when):
                timer.check()
