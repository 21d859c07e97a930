"""Helpers for asyncio: a cheap timeout, a log throttle and a group of background tasks."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Coroutine
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)

_TIMER_RESOLUTION = 0.001
_QUIET_BETWEEN_WARNINGS = 10.0


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run on uvloop where it exists."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


class Alarm:
    """A timeout that is cheap to move: a later deadline reuses the timer already set."""

    __slots__ = ("_callback", "_deadline", "_fires_at", "_timer")

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._deadline = self._fires_at = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def set(self, delay: float) -> None:
        self._deadline = monotonic() + delay
        if self._deadline < self._fires_at:
            self._arm(delay)

    def clear(self) -> None:
        self._deadline = math.inf

    def close(self) -> None:
        """Drop the timer and callback, so that the owner is freed without garbage collection."""
        if self._timer:
            self._timer.cancel()
        self._timer, self._callback, self._fires_at = None, _nothing, -math.inf

    def _arm(self, delay: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._fires_at = self._deadline
        self._timer = asyncio.get_running_loop().call_later(delay, self._fire)

    def _fire(self) -> None:
        self._timer, self._fires_at = None, math.inf
        left = self._deadline - monotonic()
        if left <= _TIMER_RESOLUTION:
            self.clear()
            self._callback()
        elif left < math.inf:
            self._arm(left)


def _nothing() -> None:
    pass


class Throttle:
    """Keeps a fault that recurs with every request from flooding the log."""

    def __init__(self) -> None:
        self._quiet_until = -math.inf

    def due(self) -> bool:
        if (now := monotonic()) < self._quiet_until:
            return False
        self._quiet_until = now + _QUIET_BETWEEN_WARNINGS
        return True


def until_tick(interval: float) -> float:
    """Return the time to the clock's first multiple of `interval` that is half of one away."""
    return 1.5 * interval - (asyncio.get_running_loop().time() + interval / 2) % interval


async def watch_lag(interval: float, report: Callable[[float], None]) -> None:
    """Report how late a timer fires. It shares the periodic tasks' wake-up, and goes first."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def fire(due: float) -> None:
        nonlocal timer
        now, delay = monotonic(), until_tick(interval)
        timer = loop.call_later(delay, fire, now + delay)
        report(max(now - due, 0))

    timer = loop.call_later(interval, fire, monotonic() + interval)
    try:
        await loop.create_future()
    finally:
        timer.cancel()


class Tasks:
    """Background tasks that are kept alive, have their errors logged, and end together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._reap)
        return task

    def every(self, interval: float, action: Callable[[], Awaitable[None] | None]) -> None:
        """Repeat an action at the clock's multiples of `interval`, so that tasks share wake-ups."""

        async def repeat() -> None:
            while True:
                await asyncio.sleep(until_tick(interval))
                try:
                    if (pending := action()) is not None:
                        await pending
                except Exception:
                    log.exception("a periodic task failed and will run again")

        self.spawn(repeat())

    async def cancel(self) -> None:
        # Repeated, since a library may swallow a cancellation that races with its own timeout.
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=0.1)

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


async def until(condition: Callable[[], object], timeout: float) -> bool:
    """Poll for a condition that has no event of its own; for start-up and shutdown only."""
    deadline = monotonic() + timeout
    while not condition():
        if monotonic() >= deadline:
            return False
        await asyncio.sleep(0.01)
    return True


async def regardless(work: Coroutine[Any, Any, T]) -> T:
    """Await work that continues even if the caller is cancelled.

    Unlike with asyncio.shield, an error that it raises after the cancellation is not logged.
    """
    task, ended = asyncio.create_task(work), asyncio.get_running_loop().create_future()
    task.add_done_callback(lambda _: None if ended.cancelled() else ended.set_result(None))
    try:
        await ended
    except asyncio.CancelledError:
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        raise
    try:
        return task.result()
    finally:
        del task  # Its error refers to this frame, and that cycle would keep the work's data alive.
