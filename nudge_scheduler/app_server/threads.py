"""Decides when each request of a WSGI worker starts, and on which thread.

- A request that holds a slot keeps it here until its thread is free, which is after the response's
  `close()`. The slots therefore limit the threads, although the scheduler frees a slot sooner.
- A request without a slot, such as a health check, starts at once.
- The main thread is used whenever it is free. An app that was written for one thread needs that.
"""

import contextvars
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import SimpleQueue
from time import monotonic

# A worker's only slot waits for the main thread until a request without a slot has had it for this
# long. That is enough for a health check, and an endless stream must not keep the slot waiting.
_LONGEST_LOAN = 1.0


@dataclass(eq=False)
class Task:
    """A request to run. `slots` is the worker's number of slots, or 0 if the request holds none."""

    run: Callable[["Task"], None]
    slots: int
    started: float = field(default=0.0, init=False)


class Threads:
    """The threads that run the app. They are made on demand, and last as long as the process.

    `on_full` is told whether work that follows a response is keeping the next slot from starting.
    """

    def __init__(self, on_full: Callable[[bool], None]) -> None:
        self._on_full = on_full
        self._lock = threading.Lock()
        self._main: SimpleQueue[Task | None] = SimpleQueue()
        self._on_main: Task | None = None
        self._idle: list[SimpleQueue[Task | None]] = []
        self._waiting: list[Task] = []
        self._in_slots: set[Task] = set()
        self._past_response: set[Task] = set()  # some of `_in_slots`
        self._slots, self._unfinished = 1, 0
        self._full = self._stopping = False

    def run_main(self) -> None:
        """Lend the calling thread, until `stop` has been called and all the work is done."""
        self._work(self._main)

    def submit(self, task: Task) -> None:
        with self._lock:
            self._unfinished += 1
            if task.slots:
                self._slots = task.slots
                self._waiting.append(task)
            else:
                self._start(task)
            self._advance()

    def note_response_over(self, task: Task) -> None:
        """Note that the scheduler regards the task's slot as free."""
        with self._lock:
            if task in self._in_slots:
                self._past_response.add(task)
                self._advance()

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            self._advance()

    def wait_for_main(self) -> float | None:
        """Return how soon to call this again, if a request waits for a loan of the main thread."""
        if not self._waiting:
            return None
        with self._lock:
            left = self._loan_left()
            self._advance()
            return left or None

    def _loan_left(self) -> float:
        if self._slots == 1 and self._on_main and not self._on_main.slots:
            return max(self._on_main.started + _LONGEST_LOAN - monotonic(), 0)
        return 0

    def _advance(self) -> None:
        while self._waiting and len(self._in_slots) < self._slots and not self._loan_left():
            self._in_slots.add(task := self._waiting.pop(0))
            self._start(task)
        full = bool(self._past_response) and len(self._in_slots) >= self._slots
        if full != self._full:
            self._full = full
            self._on_full(full)
        if self._stopping and not self._unfinished:
            self._main.put(None)

    def _start(self, task: Task) -> None:
        task.started = monotonic()
        if not self._on_main:
            self._on_main, inbox = task, self._main
        elif self._idle:
            inbox = self._idle.pop()
        else:
            inbox = SimpleQueue()
            threading.Thread(target=self._work, args=[inbox], daemon=True).start()
        inbox.put(task)

    def _work(self, inbox: "SimpleQueue[Task | None]") -> None:
        # It is empty at first, and lasts: Django keeps a thread's database connections in it.
        context = contextvars.Context()
        while task := inbox.get():
            context.run(task.run, task)
            with self._lock:
                self._unfinished -= 1
                self._in_slots.discard(task)
                self._past_response.discard(task)
                if inbox is self._main:
                    self._on_main = None
                else:
                    self._idle.append(inbox)
                self._advance()
