"""Estimates the time that passing through the scheduler adds to a request.

A request is delayed for as long as the event loop's thread works on it, or waits for a core to do
so. The second part is what grows when the backend shares the machine. `--mode compare` cannot
measure either part, since both of its arms pay them.
"""

import statistics
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nudge_scheduler.learning.asymptotics import Floats

_KEPT = 60  # samples
_LEAST_REQUESTS = 10  # in a sample. Among fewer, periodic work would be most of the time.
# A request can wait for a client's connection, its own bytes, a backend's connection and the
# response. Further wake-ups are for streams and WebSockets.
_MOST_WAKE_UPS = 4


class ThreadTime(NamedTuple):
    """A thread's totals since it started."""

    seconds: float  # running, or waiting for a core
    wake_ups: int  # 0 if they are not known


def thread_time() -> ThreadTime:
    try:
        _, waiting, wake_ups = map(int, Path("/proc/thread-self/schedstat").read_bytes().split())
    except OSError:  # Only Linux has it.
        waiting = wake_ups = 0
    return ThreadTime(time.thread_time() + waiting / 1e9, wake_ups)


def without_hop(response: float | Floats, hop: float) -> Floats:
    """Take the hop from response times. It is only an estimate, so at least half of each stays."""
    return np.asarray(np.maximum(response - hop, response / 2))


class Hop:
    """Follows the event loop's time for each request. Call `sample` every second, in that loop."""

    def __init__(self, read: Callable[[], ThreadTime] = thread_time) -> None:
        self._read = read
        self._before: tuple[ThreadTime, int] | None = None
        self._samples: deque[float] = deque(maxlen=_KEPT)

    @property
    def seconds(self) -> float | None:
        """The median over the latest busy seconds, or None if there has been none."""
        return statistics.median(self._samples) if self._samples else None

    def sample(self, requests: int) -> None:
        """`requests` is the number that have ended since start-up."""
        now = self._read()
        before, self._before = self._before, (now, requests)
        if before and (count := requests - before[1]) >= _LEAST_REQUESTS:
            seconds, wake_ups = now.seconds - before[0].seconds, now.wake_ups - before[0].wake_ups
            self._samples.append(seconds / max(count, wake_ups / _MOST_WAKE_UPS))
