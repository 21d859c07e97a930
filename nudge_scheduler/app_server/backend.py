"""A worker of `--app` as a backend: which process gets its requests, and whether that one can."""

import logging
import os
from collections.abc import Callable

from nudge_scheduler.app_server.origin import WorkerOrigin
from nudge_scheduler.app_server.own_time import was_only_slow
from nudge_scheduler.app_server.process import WorkerProcess
from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.loop import Alarm, Tasks

log = logging.getLogger(__name__)


class Worker(HttpBackend):
    """A backend that keeps its name and its slots while one process follows another.

    `on_stuck` is called whenever a request or a background task is found to be stuck in it.
    """

    origin: WorkerOrigin

    def __init__(
        self,
        name: str,
        machine_name: str,
        health: HealthTracker,
        tasks: Tasks,
        on_stuck: Callable[["Worker"], None],
    ) -> None:
        # Nothing listens there. Each process brings its own origin when it is ready.
        super().__init__(WorkerOrigin(f"unix:{os.devnull}/{id(self)}"), 1, name, machine_name)
        self.state, self.trouble = BackendState.STARTING, "is starting"
        self.process: WorkerProcess | None = None  # the one that gets its new requests
        self._all_slots = 1
        self._health, self._tasks, self._on_stuck = health, tasks, on_stuck
        self._blocked_too_long = Alarm(self.timed_out)
        self._watched: WorkerProcess | None = None  # a process that may be only slow

    @property
    def can_serve(self) -> bool:
        return self._usable_slots > 0

    @property
    def _usable_slots(self) -> int:
        """A stuck request still has its thread, so it keeps its slot."""
        return self._all_slots - (self.process.stuck_requests if self.process else 0)

    def set_slots(self, slots: int) -> None:
        self._all_slots = slots
        self.configured_slots = self.slots = max(1, self._usable_slots)

    def switch_to(self, process: WorkerProcess) -> None:
        """Send the requests to a process from now on."""
        if self.for_large:
            process.lower_priority()
        log.info("%s is ready, as process %d", self.name, process.pid)
        process.origin.connect_timeout = self.origin.connect_timeout
        self.process, self.origin = process, process.origin
        process.monitor(lambda: self._blocked(process), lambda: self._replied(process))
        self._blocked_too_long.clear()
        self._recount_slots()
        self._health.change_state(self, BackendState.HEALTHY)

    def take_out(self, state: BackendState, trouble: str) -> None:
        """Leave the worker with no process."""
        self.process = None
        self._blocked_too_long.clear()
        self._health.change_state(self, state, trouble)

    def timed_out(self) -> None:
        if not (process := self.process) or process is self._watched:
            return
        self._blocked_too_long.clear()
        self._health.change_state(self, BackendState.BLOCKED, "is in a request that timed out")
        if self.for_large:
            self._watched = process
            self._tasks.spawn(self._watch(process))
        else:
            self._stuck(process)

    async def _watch(self, process: WorkerProcess) -> None:
        """Give a process of low priority the processor time that another would have had."""
        slow = await was_only_slow(process.pid, self._health.dispatcher.limits.request_timeout)
        if process is self._watched:
            self._watched = None
        if process is self.process and slow:
            self._replied(process)
        elif process is self.process:
            self._stuck(process)

    def _stuck(self, process: WorkerProcess) -> None:
        if not process.stuck_requests:
            message = "%s is stuck, and is being replaced. The stacks of process %d follow"
            log.warning(message, self.name, process.pid)
            process.log_stacks()
        process.stuck_requests += 1
        self._on_stuck(self)
        if process is self.process:  # If it replies, it serves until its successor is ready.
            self._recount_slots()
            self._tasks.spawn(process.ping())

    def _recount_slots(self) -> None:
        if self._usable_slots != self.configured_slots:
            self.set_slots(self._all_slots)
            self._health.dispatcher.pool.recount()
            self._health.dispatcher.pool_changed()

    def _blocked(self, process: WorkerProcess) -> None:
        if self.healthy and process is self.process:
            # This matches a timed-out request, which gets a second timeout to finish.
            self._blocked_too_long.set(2 * self._health.dispatcher.limits.request_timeout)
            self._health.change_state(self, BackendState.BLOCKED, "is blocked in a background task")

    def _replied(self, process: WorkerProcess) -> None:
        held = self.state is BackendState.BLOCKED and process is not self._watched
        if held and process is self.process:
            self._blocked_too_long.clear()
            self._health.change_state(self, BackendState.HEALTHY)
