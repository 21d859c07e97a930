"""Learns how long the clients of each route wait, from when they disconnect.

A request that was answered shows only that its client would wait at least that long. So this is
the Kaplan-Meier estimate: of the clients still waiting at each moment, the share that left.
"""

import math
from collections import OrderedDict, deque

import numpy as np

from nudge_scheduler.policy.ranks import LearnedDeadline

_MAX_ROUTES = 256
_MAX_SAMPLES = 2000  # for each route
_MIN_EVIDENCE = 15  # disconnects to learn a timeout, or clients that outwait it to drop it
_MIN_STILL_WAITING = 5  # fewer clients than this say nothing about the rest
_STAYING = 0.6  # the timeout is the wait at which the share of clients that stay falls to this
_STEADY_WITHIN = 1.05  # a smaller change is ignored
_OUTWAITED = 1.5  # a client that waits this many timeouts contradicts the estimate
_RECENT = 10  # the observations that decide whether a timeout is still confirmed
_CONFIRMED_SECONDS, _CONFIRMED_TIMEOUTS = 10.0, 3  # a disconnect counts for the longer of these


class TimeoutEstimator:
    """Estimates the timeout of one route's clients. It is infinite until there is evidence."""

    def __init__(self) -> None:
        self.timeout = math.inf
        self._waits: deque[float] = deque(maxlen=_MAX_SAMPLES)  # negative for a disconnect
        # One entry for each client that disconnected (True) or outwaited the timeout (False).
        self._decisive: deque[bool] = deque(maxlen=_MIN_EVIDENCE)
        self._last_disconnect = -math.inf
        self._stale = False

    def add(self, waited: float, disconnected: bool, now: float = 0.0) -> None:
        self._waits.append(-waited if disconnected else waited)
        if disconnected:
            self._last_disconnect = now
        if disconnected or waited > _OUTWAITED * self.timeout:
            self._decisive.append(disconnected)
        self._stale = self._stale or disconnected or waited > self.timeout

    def confirmed(self, now: float) -> bool:
        """Return True if clients are still being seen to disconnect.

        Only then may the timeout reject requests. A rejected client cannot show that it would
        have waited, so rejecting on old evidence would keep a wrong timeout forever.
        """
        recent = list(self._decisive)[-_RECENT:]
        lifetime = max(_CONFIRMED_SECONDS, _CONFIRMED_TIMEOUTS * self.timeout)
        fresh = now - self._last_disconnect < lifetime
        return fresh and sum(recent) >= (1 - _STAYING) * len(recent)

    def update(self) -> None:
        """Estimate again if there is new evidence. With none either way, the timeout stands."""
        if not self._stale:
            return
        self._stale = False
        if len(self._decisive) == _MIN_EVIDENCE and not any(self._decisive):
            # The clients have changed, so the earlier disconnects no longer describe them.
            self._waits.clear()
            self._decisive.clear()
            self.timeout = math.inf
            return
        found = self._estimate()
        if not 1 / _STEADY_WITHIN < found / self.timeout < _STEADY_WITHIN:
            self.timeout = found

    def _estimate(self) -> float:
        signed = np.array(self._waits)
        signed = signed[np.abs(signed).argsort()]
        waits, left, waiting = np.abs(signed), signed < 0, np.arange(len(signed), 0, -1)
        staying = np.cumprod(1 - left / waiting)
        gone = np.flatnonzero((staying <= _STAYING) & (waiting >= _MIN_STILL_WAITING))
        if len(gone) and left[waits <= _STEADY_WITHIN**4 * waits[gone[0]]].sum() >= _MIN_EVIDENCE:
            return float(waits[gone[0]])
        if (waits[~left] > _OUTWAITED * self.timeout).sum() >= _MIN_EVIDENCE:
            return math.inf
        return self.timeout


class ClientTimeouts:
    """A timeout estimator for each of the most recently used routes.

    Routes are kept apart because an editor that cancels its completions says nothing about how
    long a chat client will wait.
    """

    def __init__(self) -> None:
        self.learned: dict[str, LearnedDeadline] = {}  # replaced, never changed in place
        self._routes: OrderedDict[str, TimeoutEstimator] = OrderedDict()

    @property
    def any_confirmed(self) -> bool:
        """True if the clients of some route are timing out now."""
        return any(each.confirmed for each in self.learned.values())

    def add(self, route: str, waited: float, disconnected: bool, now: float) -> None:
        if estimator := self._routes.get(route):
            self._routes.move_to_end(route)
        else:
            estimator = self._routes[route] = TimeoutEstimator()
            if len(self._routes) > _MAX_ROUTES:
                self._routes.popitem(last=False)
        estimator.add(waited, disconnected, now)

    def update(self, now: float) -> bool:
        """Bring `learned` up to date, and return True if it has changed."""
        before, self.learned = self.learned, {}
        for route, estimator in self._routes.items():
            estimator.update()
            if estimator.timeout < math.inf:
                self.learned[route] = LearnedDeadline(estimator.timeout, estimator.confirmed(now))
        return self.learned != before

    def restore(self, timeouts: dict[str, float]) -> None:
        """Start from saved timeouts, which are unconfirmed until clients disconnect again."""
        self._routes.clear()
        for route, timeout in timeouts.items():
            estimator = self._routes[route] = TimeoutEstimator()
            estimator.timeout = timeout
        self.update(0.0)
