"""Reconstructs how many requests a machine was running at each moment."""

import math

import numpy as np
from numpy.typing import NDArray

from nudge_scheduler.learning.asymptotics import Floats
from nudge_scheduler.policy.machine import Speed

Indexes = NDArray[np.intp]


class Timeline:
    """A machine's concurrency over time, with the requests that show their size.

    `starts` and `ends` are of every request; the end is infinite for one that is still running.
    """

    def __init__(self, starts: Floats, ends: Floats) -> None:
        count = len(starts)
        times = np.concatenate([ends, starts])
        # At a handoff one request ends as the next starts, so ends sort first. A request that was
        # rejected at once must still end after its own start.
        times[:count] = np.maximum(ends, np.nextafter(starts, math.inf))
        order = times.argsort(kind="stable")
        position = np.empty(2 * count, np.intp)
        position[order] = np.arange(2 * count)
        self.starts, self.ends = starts, ends
        self._end_index, self._start_index = position[:count], position[count:]
        self._levels = np.where(order < count, -1, 1).cumsum()  # after each event
        self._times = np.minimum(times[order], times[np.isfinite(times)].max())
        self._durations = np.diff(self._times)
        self.others_at_start = self._levels[self._start_index] - 1

    def concurrency_at_start(self, which: Indexes) -> Indexes:
        """Return how many requests were running as each of the chosen ones started, itself too.

        Requests that started together get the same number. `others_at_start` counts them in the
        order given, which is usually that of their ending, and so depends on their sizes.
        """
        after = self._levels[self._times.searchsorted(self.starts[which], "right") - 1]
        # At the timeline's last moment every request counts as having ended.
        return np.asarray(np.maximum(after, self.others_at_start[which] + 1))

    def work(self, speeds: list[Speed], which: Indexes) -> Floats:
        """Return a row for each speed, with the work of the chosen requests."""
        cores, batching = np.array(speeds).T
        levels = np.maximum(np.arange(self._levels.max() + 1), 1)[:, None]
        rates = np.minimum(cores / levels, 1) ** (1 - batching)
        # A server's event loop waits for this, so it skips the time before the chosen requests.
        starts, ends = self._start_index[which], self._end_index[which]
        first = int(starts.min(initial=len(self._durations)))
        clocks = np.zeros((len(self._levels) - first, len(speeds)))
        rates.take(self._levels[first:-1], axis=0, out=clocks[1:], mode="clip")
        clocks[1:] *= self._durations[first:, None]
        clocks.cumsum(axis=0, out=clocks)
        return np.asarray((clocks.take(ends - first, 0) - clocks.take(starts - first, 0)).T)

    def work_if_queued(self, workers: int, which: Indexes) -> Floats:
        """Return the work of the chosen requests, if those beyond `workers` waited for one.

        It is zero or less for a request that ended too early for that to be true.
        """
        starts, departures = self.starts[which], np.sort(self.ends)
        ahead = self.others_at_start[which] - workers
        turn = np.minimum(departures.searchsorted(starts, "right") + ahead, len(departures) - 1)
        return np.asarray(self.ends[which] - np.where(ahead < 0, starts, departures[turn]))
