"""When one machine's recent requests started and ended, which is all that is learned from."""

import math
from collections import deque
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.learning.asymptotics import Floats

Indexes = NDArray[np.intp]
KEPT = 800  # About three of the fit's half-lives, beyond which a sample has little say.
_MOST_DELAY = 0.2  # of the median time. Where sizes are alike, the quickest say little of it.


class Result(IntEnum):
    """What one request says about its machine."""

    SERVED = 0  # in full, so its time shows its size
    RUNNING = 1  # It needs at least the time that it has had.
    REJECTED = 2  # as overloaded
    BROKEN = 3  # The backend failed, or dropped the connection.
    OTHER = 4  # It took up room, but it was cut short or its time is not typical.


class Sample(NamedTuple):
    """One request. `predicted` is its estimated size, or NaN."""

    started: float
    ended: float
    predicted: float
    result: Result
    route: str


class Window:
    """Samples as columns, in order of starting, with the machine's concurrency over time.

    Requests that started before `complete_from` overlapped others that have been forgotten. They
    count towards the concurrency, but nothing is learned from their own times.
    """

    def __init__(self, samples: Sequence[Sample], complete_from: float = -math.inf) -> None:
        self._samples, self._complete_from = samples, complete_from
        *numbers, routes = zip(*sorted(samples), strict=True)
        self.starts, self.ends, self.predicted, self.results = np.array(numbers, float)
        self.routes: list[str] = sorted(set(routes))
        index = {route: number for number, route in enumerate(self.routes)}
        self.route_of: Indexes = np.array([index[route] for route in routes])
        self.complete = self.starts >= complete_from
        self.served = self.complete & (self.results == Result.SERVED)
        count = len(self.starts)
        # At a handoff one request ends as the next starts, so ends sort first. A request that was
        # rejected at once must still end after its own start.
        times = np.concatenate(
            [np.maximum(self.ends, np.nextafter(self.starts, math.inf)), self.starts]
        )
        self.events = times.argsort(kind="stable")  # Those under `count` are ends.
        position = np.empty(2 * count, np.intp)
        position[self.events] = np.arange(2 * count)
        self.end_event, self.start_event = position[:count], position[count:]
        self.changes = np.where(self.events < count, -1, 1)
        self.times: Floats = times[self.events]
        self.levels: Indexes = self.changes.cumsum()  # the concurrency after each event

    def __len__(self) -> int:
        return len(self.starts)

    def without_delay(self) -> "Window":
        """Return the samples less the network's delay, which the quickest times estimate."""
        quickest, median = np.quantile((self.ends - self.starts)[self.served], (0.02, 0.5)).tolist()
        delay = min(quickest, _MOST_DELAY * median)
        later = [
            each._replace(started=each.started + min(delay, 0.9 * (each.ended - each.started)))
            for each in self._samples
        ]
        return Window(later, self._complete_from)

    @cached_property
    def level_at_start(self) -> Indexes:
        """How many requests were running as each one started, itself included."""
        return np.asarray(self.levels[self.start_event])

    @cached_property
    def level_midway(self) -> Indexes:
        """The same, halfway through each request, when a burst's quick rejections have gone."""
        midway = self.times.searchsorted((self.starts + self.ends) / 2, "right") - 1
        return np.asarray(np.maximum(self.levels[midway], 1))


class Samples:
    """The latest requests that have ended on one machine."""

    def __init__(self) -> None:
        self.count = 0  # of all that were ever added
        self._samples: deque[Sample] = deque(maxlen=KEPT)

    def add(self, sample: Sample) -> None:
        self._samples.append(sample)
        self.count += 1

    def window(self, running: Sequence[Sample]) -> Window:
        """Return them with the requests that are still running. There must be one or the other."""
        complete_from = self._samples[0].ended if self.count > KEPT else -math.inf
        return Window([*self._samples, *running], complete_from)
