"""Keeps each worker of `--app` supplied with a process.

A process is replaced in the same way whatever the cause: its successor loads, takes over the new
requests, and leaves it to finish those that it has. `Workers._review` decides which worker is due,
and runs whenever something has changed.

    cause         the old process meanwhile   the successor loads
    exited        is gone                     after a backoff
    stuck         serves if it can            at once
    reload        serves                      when no other is loading
    max_requests  serves                      the same, and when the one before has exited
"""

import asyncio
import contextlib
import itertools
import logging
import os
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Coroutine, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any, Literal

from nudge_scheduler.app_server.backend import Worker
from nudge_scheduler.app_server.process import WorkerFailed, WorkerProcess
from nudge_scheduler.backends.health import HealthTracker
from nudge_scheduler.backends.probes import HealthChecks
from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.fetch import fetch
from nudge_scheduler.http.client.origin import LONGEST_SOCKET_PATH
from nudge_scheduler.loop import Tasks

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _MAX_BACKOFF = 0.1, 10.0
_STEADY_AFTER = 10.0  # A process that has lived this long resets the backoff.
# A load is taken to hang after this time, or this many times the longest so far if that is more.
_LEAST_LOAD_TIMEOUT, _LOAD_TIME_MARGIN = 60.0, 5
_DRAIN_INTERVAL, _COUNT_INTERVAL = 0.05, 0.25


@dataclass
class _Succession:
    """Where one worker stands in the replacement of its process."""

    loading: asyncio.Task[None] | None = None
    pause: asyncio.Task[None] | None = None  # after a failure
    backoff: float = _FIRST_BACKOFF
    outdated: bool = False  # Its process was started before the reload that is under way.
    retiring: int = 0  # its earlier processes that have not exited


class Workers:
    """Starts the worker processes and replaces them. `replacements` counts that, by cause."""

    def __init__(
        self,
        health: HealthTracker,
        app: str,
        trusted: Sequence[object],
        log_config: dict[str, Any],
        failure: asyncio.Future[InputError],
        replacements: Counter[str],
        checks: HealthChecks,
    ) -> None:
        self._health, self._replacements, self._checks = health, replacements, checks
        self._arguments = {"app": app, "trusted": list(map(str, trusted)), "log_config": log_config}
        self._folder = _folder_as_named()
        self.finish_by = 0.0  # At shutdown, an app's background tasks may run until this time.
        # This is done once the app has loaded in any process.
        self.loaded: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._failure = failure  # set if its first load fails
        self._workers: dict[Worker, _Succession] = {}
        self._processes: dict[WorkerProcess, Worker] = {}  # all that have not exited
        self._reload: asyncio.Future[str] | None = None
        self._max_requests: int | None = None
        self._counting: asyncio.Task[None] | None = None
        self._longest_load = 0.0
        self._running = False
        self._tasks = Tasks()

    @property
    def backends(self) -> list[Worker]:
        return list(self._workers)

    def add(self, count: int, for_large: bool, suffix: str) -> None:
        """Add workers of one kind, which share a learned limit. `running` starts them."""
        kind = "large worker" if for_large else "worker"
        for number in range(1, count + 1):
            names = f"{kind} {number}{suffix}", f"{kind}s{suffix}"
            worker = Worker(*names, self._health, self._tasks, self._stuck)
            worker.for_large = for_large
            self._workers[worker] = _Succession()

    def set_max_requests(self, max_requests: int | None) -> None:
        self._max_requests = max_requests
        if max_requests and (not self._counting or self._counting.done()):
            self._counting = self._tasks.spawn(self._count_requests())

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        path_fits = len(os.fsencode(tempfile.gettempdir())) < LONGEST_SOCKET_PATH - 25
        parent = None if path_fits else "/tmp"
        with tempfile.TemporaryDirectory(prefix="nudge-", dir=parent) as folder:
            self._socket_paths = (f"{folder}/{n:x}" for n in itertools.count())
            self._running = True
            self._review()
            try:
                yield
            finally:
                self._running = False
                for worker in self._workers:
                    worker.take_out(worker.state, worker.trouble)
                await self._tasks.cancel()
                await asyncio.gather(*map(self._stop, list(self._processes)))

    def reload(self) -> asyncio.Future[str]:
        """Give every worker a process that starts after now. The result is why that failed, or "".

        A reload that is under way begins again, since its code may be out of date or may hang.
        """
        log.info("reloading the app")
        reload = self._reload = self._reload or asyncio.get_running_loop().create_future()
        for succession in self._workers.values():
            succession.outdated = True
            for task in filter(None, (succession.loading, succession.pause)):
                task.cancel()
        self._review()
        return reload

    def give_up_reload(self, reason: str) -> None:
        if self._reload:
            old = sum(succession.outdated for succession in self._workers.values())
            message = f"{old} of {len(self._workers)} workers keep the old code, because {reason}"
            log.error("the reload failed: %s", message)
            self._end_reload(message)

    def _end_reload(self, failure: str) -> None:
        assert self._reload
        self._reload.set_result(failure)
        self._reload = None
        for succession in self._workers.values():
            succession.outdated = False

    def _review(self) -> None:
        """Start a successor for each worker that is due one, and whose turn it is."""
        if not self._running or self._failure.done():
            return
        successions = self._workers.values()
        if self._reload and not any(each.outdated for each in successions):
            log.info("the app is reloaded")
            self._end_reload("")
        for worker, succession in self._workers.items():
            if succession.loading or succession.pause or not (cause := self._cause(worker)):
                continue
            if cause in ("exited", "stuck") or not any(each.loading for each in successions):
                succession.loading = self._spawn(self._replace(worker), succession, "loading")

    def _cause(self, worker: Worker) -> str | None:
        """Return why a worker needs a new process, if it does."""
        succession, process = self._workers[worker], worker.process
        if not process:
            return "exited"
        if process.stuck_requests:
            return "stuck"
        if succession.outdated:
            return "reload"
        reached = self._max_requests and process.origin.requests >= self._max_requests
        return "max_requests" if reached and not (succession.retiring or self._reload) else None

    def _spawn(
        self,
        work: Coroutine[Any, Any, None],
        succession: _Succession,
        field: Literal["loading", "pause"],
    ) -> asyncio.Task[None]:
        """Run the task that a field holds. A callback clears it, even if the task never starts."""

        def ended(_: object) -> None:
            setattr(succession, field, None)
            self._review()

        task = self._tasks.spawn(work)
        task.add_done_callback(ended)
        return task

    async def _replace(self, worker: Worker) -> None:
        if not worker.process:
            self._health.change_state(worker, BackendState.STARTING, "is starting")
        try:
            successor = await self._load(worker)
        except (WorkerFailed, OSError) as failure:
            reason = f"cannot be started: {failure}" if isinstance(failure, OSError) else failure
            self._load_failed(worker, str(reason))
            return
        old, cause = worker.process, self._cause(worker)
        if old:
            if cause == "max_requests":
                log.info("%s is replaced after %d requests", worker.name, old.origin.requests)
            if cause in ("reload", "max_requests"):  # The others were counted when they happened.
                self._replacements[cause] += 1
            self._retire(worker, old)
        self._workers[worker].outdated = False
        worker.switch_to(successor)
        if not self.loaded.done():
            self.loaded.set_result(None)

    async def _load(self, worker: Worker) -> WorkerProcess:
        process = WorkerProcess(self._arguments, next(self._socket_paths), self._folder)
        self._processes[process] = worker
        process.exited.add_done_callback(lambda _: self._exited(process))
        timeout = max(_LEAST_LOAD_TIMEOUT, _LOAD_TIME_MARGIN * self._longest_load)
        try:
            # Nothing tells how long the first load should take.
            await process.wait_until_ready(timeout if self.loaded.done() else None)
            self._longest_load = max(self._longest_load, monotonic() - process.started)
            if worker.healthy:  # A process that works is not given up for one that does not.
                await self._check_health(process, process.started + timeout)
            if process.exited.done():
                raise WorkerFailed(process.ending)
        except BaseException:
            self._tasks.spawn(process.stop())
            raise
        return process

    async def _check_health(self, process: WorkerProcess, deadline: float) -> None:
        """Some faults show only in a request, such as a wrong password for the database."""
        while request := self._checks.request:
            status, _, fault = await fetch(process.origin, request, deadline - monotonic())
            if fault:
                raise WorkerFailed(f"failed a health check: it {fault.detail}")
            if status and status < 400:
                return
            # An app that warms up after it has loaded says so with 503.
            if status != 503 or monotonic() + self._checks.interval >= deadline:
                raise WorkerFailed(f"answered {status} to a health check")
            await asyncio.sleep(self._checks.interval)

    def _load_failed(self, worker: Worker, reason: str) -> None:
        if not self.loaded.done():
            if not self._failure.done():
                self._failure.set_result(InputError(f"--app: {self._arguments['app']} {reason}"))
            return
        cause = self._cause(worker)
        self.give_up_reload(f"{self._arguments['app']} {reason}")
        if cause == "exited":
            self._restart_later(worker, reason)
        elif cause != "reload":
            log.warning("%s keeps its process, because a new one %s", worker.name, reason)
            self._pause(worker, _MAX_BACKOFF)

    def _exited(self, process: WorkerProcess) -> None:
        worker = self._processes.pop(process)
        if process is worker.process:
            if monotonic() - process.started > _STEADY_AFTER:
                self._workers[worker].backoff = _FIRST_BACKOFF
            self._restart_later(worker, process.ending)
            if self._workers[worker].loading:
                self._health.change_state(worker, BackendState.STARTING, "is starting")

    def _restart_later(self, worker: Worker, reason: str) -> None:
        succession = self._workers[worker]
        log.warning("%s %s; it starts again in %g s", worker.name, reason, succession.backoff)
        self._replacements["exited"] += 1
        worker.take_out(BackendState.STOPPED, "has stopped")
        self._pause(worker, succession.backoff)
        succession.backoff = min(2 * succession.backoff, _MAX_BACKOFF)

    def _pause(self, worker: Worker, seconds: float) -> None:
        succession = self._workers[worker]
        if succession.pause:
            succession.pause.cancel()  # It was for a worker that still had a process.
        else:
            succession.pause = self._spawn(asyncio.sleep(seconds), succession, "pause")

    def _stuck(self, worker: Worker) -> None:
        process = worker.process
        assert process
        self._replacements["stuck"] += process.stuck_requests == 1
        if not worker.can_serve:
            worker.take_out(BackendState.STUCK, "is being replaced")
            self._health.change_state(worker, BackendState.STARTING, "is being replaced")
            self._retire(worker, process)
        self._review()

    def _retire(self, worker: Worker, process: WorkerProcess) -> None:
        """Stop a process that gets no new requests, once it has finished those that it has."""
        succession, running = self._workers[worker], self._health.dispatcher.running
        with_slots = [ticket for ticket in running if ticket.backend is worker]

        def in_use() -> bool:
            # A stuck process may never end its streams and WebSockets, which have no timeout.
            awaited = not process.stuck_requests or any(each in running for each in with_slots)
            return awaited and process.origin.in_use

        async def retire() -> None:
            # The first pause lets a request that has just been given a slot take its connection.
            await asyncio.sleep(_DRAIN_INTERVAL)
            while in_use() and not process.exited.done():
                await asyncio.sleep(_DRAIN_INTERVAL)
            if not process.stuck_requests:
                process.ask_to_stop()
                await process.wait(self._request_timeout)
            await self._stop(process)
            succession.retiring -= 1

        succession.retiring += 1
        self._tasks.spawn(retire())

    async def _stop(self, process: WorkerProcess) -> None:
        if (worker := self._processes.get(process)) and not await process.stop(self.finish_by):
            log.warning("%s did not stop in time, and was killed", worker.name)

    async def _count_requests(self) -> None:
        """Poll, so that counting adds nothing to a request."""
        while self._max_requests:
            await asyncio.sleep(_COUNT_INTERVAL)
            self._review()

    @property
    def _request_timeout(self) -> float:
        return self._health.dispatcher.limits.request_timeout


def _folder_as_named() -> str:
    """Return the current folder by the shell's name for it, so that a link is followed afresh."""
    with contextlib.suppress(OSError):
        if os.path.isabs(named := os.environ.get("PWD", "")) and os.path.samefile(named, "."):
            return named
    return os.getcwd()
