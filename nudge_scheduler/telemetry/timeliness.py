"""Every arrival, as on time or missed: in the real line, and in the FCFS shadow."""

from collections import deque

from nudge_scheduler.dispatch.record import OK, Outcome, RequestRecord

_RETRIED = Outcome.RETRIED
_TURNED_AWAY = frozenset({Outcome.QUEUE_FULL, Outcome.NO_BACKEND, Outcome.UNAVAILABLE})


class Timeliness:
    def __init__(self) -> None:
        self.arrivals = self.on_time = self.on_time_under_fcfs = 0
        self.lateness: deque[float] = deque(maxlen=1000)  # of the latest that were answered late

    def add(self, record: RequestRecord, on_time_under_fcfs: bool) -> None:
        if record.outcome is _RETRIED:  # it will be counted when it ends
            return
        self.arrivals += 1
        self.on_time_under_fcfs += on_time_under_fcfs
        if record.on_time:
            self.on_time += 1
        elif record.outcome is OK:
            self.lateness.append(record.response - record.deadline)

    def rejected(self, outcome: Outcome) -> None:
        """Before it reached the line. FCFS is taken to have had no more room."""
        self.arrivals += outcome in _TURNED_AWAY
