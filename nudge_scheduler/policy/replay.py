"""The server's own line in front of imagined slots, with the time passed in."""

import heapq
import math
from collections.abc import Callable, Iterator

import numpy as np

from nudge_scheduler.policy.asymptotics import Floats
from nudge_scheduler.policy.classes import Estimate, Kin
from nudge_scheduler.policy.line import Line
from nudge_scheduler.policy.ranks import Policy

_Job = tuple[
    int, float, bool, float
]  # its number and size, whether it is large, and when it leaves


class Replay:
    def __init__(
        self,
        slots: int,
        policy: Policy,
        finished: Callable[[int, float, bool], None],
        patience: float = math.inf,
    ) -> None:
        """`finished` hears a job's number, when it ended, and whether it had run.

        A job leaves the line once it has waited for `patience`.
        """
        self.policy = policy
        self._slots, self._finished, self._patience = slots, finished, patience
        self._line: Line[_Job] = Line()
        self._running: list[tuple[float, int, bool]] = []  # a heap, by when each ends
        self._large = 0

    def arrive(
        self, now: float, number: int, size: float, estimate: Estimate, kin: Kin = ()
    ) -> None:
        """After an `advance` to the same time."""
        placement = self.policy.place(estimate, self.policy.parameters.deadline)
        self._line.push(
            (number, size, placement.hold > 0, now + self._patience), placement, now, kin
        )
        self._fill(now)

    def advance(self, until: float) -> None:
        running, line = self._running, self._line
        while running:
            now = running[0][0]
            if len(running) < self._slots and line:
                now = min(now, line.held_until)
            if (
                self._patience < math.inf
                and line
                and (oldest := next(iter(line)))[3] < min(now, until)
            ):
                line.remove(oldest)
                self._finished(oldest[0], oldest[3], False)
                continue
            if now > until:
                return
            if now == running[0][0]:
                _, number, large = heapq.heappop(running)
                self._large -= large
                self._finished(number, now, True)
            self._fill(now)

    def _fill(self, now: float) -> None:
        slots, line = self._slots, self._line
        while line and len(self._running) < slots:
            if not (popped := line.pop(now, self._large >= slots - self.policy.parameters.reserve)):
                return
            number, size, large, _ = popped[0]
            self._large += large
            heapq.heappush(self._running, (now + size, number, large))


def replay(rows: Floats, slots: int, policy: Policy, responses: Floats) -> Iterator[None]:
    """Fills in the response times for a history's rows, which are in order of arrival.

    It yields after each, so that a server can go on with its work meanwhile.
    """
    ends = np.empty(len(rows))
    line = Replay(slots, policy, lambda number, end, ran: ends.put(number, end))
    for number, (now, size, estimate, spread) in enumerate(rows.tolist()):
        line.advance(now)
        line.arrive(now, number, size, Estimate(estimate, spread))
        yield
    line.advance(math.inf)
    responses[:] = ends - rows[:, 0]
