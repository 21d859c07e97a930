"""Time and timers behind one interface, so that tests and simulations can control them."""

import asyncio
import heapq
import itertools
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol

_LEAST_TO_PURGE = 256


class Timer(Protocol):
    """A scheduled call that can be cancelled."""

    def cancel(self) -> None: ...


class Clock(Protocol):
    """Monotonic time in seconds, and calls scheduled on it."""

    def now(self) -> float: ...
    def call_later(self, delay: float, callback: Callable[..., object], *args: Any) -> Timer: ...
    def call_soon(self, callback: Callable[[], object]) -> Timer: ...


class LoopClock:
    """The real clock. It finds the event loop at each call, so it can be made before one runs."""

    now = staticmethod(monotonic)

    def call_later(self, delay: float, callback: Callable[..., object], *args: Any) -> Timer:
        return asyncio.get_running_loop().call_later(delay, callback, *args)

    def call_soon(self, callback: Callable[[], object]) -> Timer:
        return asyncio.get_running_loop().call_soon(callback)


class _VirtualTimer:
    __slots__ = ("args", "callback")

    def __init__(self, callback: Callable[..., object] | None, args: tuple[Any, ...]) -> None:
        self.callback, self.args = callback, args

    def cancel(self) -> None:
        self.callback, self.args = None, ()


class VirtualClock:
    """A `Clock` that moves only in `advance_to`, for simulations."""

    def __init__(self, now: float = 0.0) -> None:
        self._now, self._order = now, itertools.count()
        self._timers: list[tuple[float, int, _VirtualTimer]] = []
        self._purge_at = _LEAST_TO_PURGE

    def now(self) -> float:
        return self._now

    def call_later(self, delay: float, callback: Callable[..., object], *args: Any) -> Timer:
        timer = _VirtualTimer(callback, args)
        heapq.heappush(self._timers, (self._now + max(delay, 0), next(self._order), timer))
        if len(self._timers) > self._purge_at:  # Most timeouts are cancelled long before they end.
            self._timers[:] = sorted(each for each in self._timers if each[2].callback)
            self._purge_at = 2 * len(self._timers) + _LEAST_TO_PURGE
        return timer

    def call_soon(self, callback: Callable[[], object]) -> Timer:
        return self.call_later(0, callback)

    def advance_to(self, moment: float) -> None:
        """Move forward, and run each timer that falls due at its own time."""
        timers = self._timers
        while timers and timers[0][0] <= moment:
            self._now, _, timer = heapq.heappop(timers)
            if timer.callback:
                timer.callback(*timer.args)
        self._now = max(moment, self._now)

    def run_out(self) -> None:
        """Move forward until no timer is left."""
        while self._timers:
            self.advance_to(self._timers[0][0])
