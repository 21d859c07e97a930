"""Tells those who listen what the line has done, at the end of the event loop's turn.

That keeps their work away from the handoff. And code that runs once for each request runs cold:
in a batch it takes a fraction of the time.
"""

import asyncio
from collections.abc import Callable

from nudge_scheduler.dispatch.record import Observer, RequestRecord

_BATCH = 32  # small enough to delay no handoff by much


class Reports:
    def __init__(self) -> None:
        self.listeners: list[
            Callable[[RequestRecord], None]
        ] = []  # hear of this process's requests
        self.line_observers: list[Observer] = []  # of every replica's, if this one leads
        self.whole_line = True  # whether this process's requests are all that there are
        self._arrived: list[RequestRecord] = []
        self._finished: list[RequestRecord] = []
        self._due: asyncio.Handle | None = None
        self.arrived = self._arrived.append

    def finished(self, record: RequestRecord) -> None:
        self._finished.append(record)
        if not self._due:
            self._due = asyncio.get_running_loop().call_soon(self.flush)
        elif len(self._finished) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        """Whoever is about to read what the listeners know calls this first."""
        if self._due:
            self._due.cancel()
        finished, self._finished, self._due = self._finished, [], None
        for listener in self.listeners:
            for record in finished:
                listener(record)
        for observer in self.line_observers if self.whole_line else ():
            for record in self._arrived:
                observer.arrived(record)
            for record in finished:
                observer.finished(record)
        self._arrived.clear()
