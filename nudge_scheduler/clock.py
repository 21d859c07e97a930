"""Time and timers behind one interface, so that tests can control them."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol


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
