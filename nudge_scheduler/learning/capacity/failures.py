"""Learns the concurrency above which a backend rejects requests or breaks, and tests it again."""

import math

import numpy as np

from nudge_scheduler.learning.capacity.samples import Result, Window

_RECENT = 300  # requests
_LEAST_FAILURES = 3
# Seconds before a request is sent above the limit. The wait doubles each time that one fails. A
# rejection costs one request, but a backend that breaks may take the others with it.
_FIRST_WAIT, _LONGEST_WAIT = 2.0, {Result.REJECTED: 10.0, Result.BROKEN: 300.0}


class FailureLimit:
    """The most requests that one machine has been seen to take without failing them.

    The cause may pass, as when it was one caller's quota. So while requests wait, one at a time is
    sent above the limit as a probe. Each success in a row raises the limit by more.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.probe = 0  # the number of the probe that may be sent, if any
        self._cause = Result.REJECTED
        self._wait, self._successes = _FIRST_WAIT, 0
        self._changed_at = self._probe_at = -math.inf

    def update(self, window: Window) -> None:
        """Take in the requests that have started since the limit last changed."""
        recent = np.flatnonzero(window.complete & (window.starts >= self._changed_at))[-_RECENT:]
        results, now = window.results[recent], float(window.ends.max())
        failed = recent[(results == Result.REJECTED) | (results == Result.BROKEN)]
        if (found := _threshold(window, failed)) < self.limit:
            self._cause = Result(int(window.results[failed].max()))
            self._set(found, now, _FIRST_WAIT)
            return
        probes = results[(window.level_at_start[recent] > self.limit) & (results != Result.RUNNING)]
        if np.isin(probes, (Result.REJECTED, Result.BROKEN)).any():
            self._set(self.limit, now, min(2 * self._wait, _LONGEST_WAIT[self._cause]))
        elif len(probes):
            self._successes += 1
            # One success may be a race between the backend's count and ours.
            self.limit += 2 ** (self._successes - 2) if self._successes > 1 else 0
            self._changed_at = self._probe_at = now

    def allow_probe(self, now: float) -> None:
        if self.limit < math.inf and now >= self._probe_at:
            self.probe, self._probe_at = self.probe + 1, now + _LONGEST_WAIT[self._cause]

    def _set(self, limit: float, now: float, wait: float) -> None:
        self.limit, self._successes, self._wait = limit, 0, wait
        self._changed_at, self._probe_at = now, now + wait


def _threshold(window: Window, failed: np.ndarray) -> float:
    """Return a concurrency above which most requests fail, and up to which few do, if there is one.

    A failure counts at the highest concurrency that it met, since a backend that breaks may fail
    the requests that it already had. Failures that do not depend on concurrency set no limit.
    """
    working = (window.results != Result.REJECTED) & (window.results != Result.BROKEN)
    fine = np.flatnonzero(window.complete & (window.results <= Result.RUNNING))[-_RECENT:]
    if len(failed) < _LEAST_FAILURES or not len(fine):
        return math.inf
    spans = zip(window.start_event[failed], window.end_event[failed], strict=True)
    peaks = np.array([window.levels[start:end].max() for start, end in spans])
    limits = np.arange(1, peaks.max() + 1)[:, None]
    failed_above = (peaks > limits).sum(axis=1)
    # Failures do not count towards what the others met, as they may take up nothing there.
    midway = (window.starts[fine] + window.ends[fine]) / 2
    starts, ends = window.starts[working], np.sort(window.ends[working])
    levels = starts.searchsorted(midway, "right") - ends.searchsorted(midway)
    fine_above = (levels > limits).sum(axis=1)
    best = int((failed_above - fine_above).argmax())
    most_above = failed_above[best] >= max(_LEAST_FAILURES, 2 * fine_above[best], len(failed) / 2)
    few_below = len(failed) - failed_above[best] <= (len(fine) - fine_above[best]) / 10
    return best + 1 if most_above and few_below else math.inf
