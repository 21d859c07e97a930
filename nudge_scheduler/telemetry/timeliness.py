"""Counts the arrivals that were on time, both in the real queue and in the FCFS shadow."""

from collections import deque

from nudge_scheduler.dispatch.record import NO_ROOM, OK, Outcome, RequestRecord

_RETRIED = Outcome.RETRIED


class Timeliness:
    """Totals since start-up. Every arrival that is not on time counts as missed."""

    def __init__(self) -> None:
        self.arrivals = self.on_time = self.on_time_under_fcfs = 0
        self.lateness: deque[float] = deque(maxlen=1000)  # seconds past the deadline

    def add(self, record: RequestRecord, on_time_under_fcfs: bool) -> None:
        if record.outcome is _RETRIED:  # Only a job's last attempt is counted.
            return
        self.arrivals += 1
        self.on_time_under_fcfs += on_time_under_fcfs
        if record.on_time:
            self.on_time += 1
        elif record.outcome is OK:
            self.lateness.append(record.response - record.deadline)

    def rejected(self, outcome: Outcome) -> None:
        """Count a request that never entered the queue. FCFS is assumed to reject it too."""
        self.arrivals += outcome in NO_ROOM
