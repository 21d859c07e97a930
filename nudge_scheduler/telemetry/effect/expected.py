"""Gives each arrival an expected response time, which shows how unlucky its moment was.

It is the time in a first-come queue, if every request had its route's mean size. The sizes and the
capacity are fixed before each pair of blocks, so nothing that an arm does can change it.
"""

import math

from nudge_scheduler.dispatch.record import RequestRecord

_MOST_ROUTES = 500
_MEAN_OF = 2000  # requests
_LONGEST_QUEUE = 50  # times a request's mean computing; a wrong capacity must not pile up work


class ExpectedTimes:
    """Call `fix` before each pair of blocks."""

    def __init__(self) -> None:
        # By route: the number of requests, their mean size, and their mean computing time.
        self._learning: dict[str, tuple[int, float, float]] = {}
        self._fixed: dict[str, tuple[int, float, float]] = {}
        self._capacity = self._most_backlog = math.inf
        self._backlog = self._latest = 0.0

    def fix(self, capacity: float) -> None:
        self._capacity, self._fixed = capacity, dict(self._learning)
        # This is the size of the request that an arrival usually finds running.
        work = sum(count * computing for count, _, computing in self._fixed.values())
        squares = sum(count * computing**2 for count, _, computing in self._fixed.values())
        self._most_backlog = _LONGEST_QUEUE * squares / (work or 1)

    def arrived(self, record: RequestRecord) -> float:
        _, size, computing = self._fixed.get(record.prediction.route, (0, 0.0, 0.0))
        done, self._latest = (record.arrived - self._latest) * self._capacity, record.arrived
        ahead = max(self._backlog - done, 0)
        self._backlog = min(ahead + computing, self._most_backlog)
        return size + ahead / self._capacity * bool(computing)

    def finished(self, record: RequestRecord) -> None:
        route, routes = record.prediction.route, self._learning
        if record.representative and (route in routes or len(routes) < _MOST_ROUTES):
            count, size, computing = routes.get(route, (0, 0.0, 0.0))
            step = 1 / min(count + 1, _MEAN_OF)
            size += step * (record.size - size)
            computing += step * (record.size * record.computing - computing)
            routes[route] = count + 1, size, computing
