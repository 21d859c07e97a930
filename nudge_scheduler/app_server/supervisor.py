"""Supervises the worker processes of `--app`, each of which is a backend."""

import asyncio
import contextlib
import itertools
import logging
import os
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from time import monotonic
from typing import Any

from nudge_scheduler.app_server.origin import WorkerOrigin
from nudge_scheduler.app_server.process import TIME_TO_STOP, WorkerFailed, WorkerProcess
from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import LONGEST_SOCKET_PATH
from nudge_scheduler.loop import Tasks, until

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _MAX_BACKOFF = 0.1, 10.0
_STEADY_AFTER = 10.0  # A worker that has lived this long resets the backoff.
_TIME_IF_UNREADY = 0.5  # A stuck or unready process has this long to stop before it is killed.
_POLL_INTERVAL = 0.05


class _Worker(HttpBackend):
    """A backend that keeps its name and its slots while one process follows another."""

    origin: WorkerOrigin
    process: WorkerProcess  # the one that gets its new requests
    replaceable = True
    blocked_at = 0.0  # when it last became blocked
    recycling = False  # True from when it reaches --max-requests until the old process has ended


class Workers:
    """Starts the worker processes, and replaces those that die, get stuck or reach `max_requests`.

    `replacements` counts those, by cause.
    """

    def __init__(
        self,
        health: HealthTracker,
        app: str,
        trusted: Sequence[object],
        log_config: dict[str, Any],
        failure: asyncio.Future[InputError],
        replacements: Counter[str],
    ) -> None:
        self._health, self._replacements = health, replacements
        self._arguments = {"app": app, "trusted": list(map(str, trusted)), "log_config": log_config}
        self.backends: list[_Worker] = []
        self.max_requests: int | None = None
        self.finish_by = 0.0  # At shutdown, an app's background tasks may run until this time.
        self._has_worked = False
        self._failure = failure  # set if the app has never worked
        self._tasks = Tasks()
        self._loading_successor = asyncio.Lock()

    def add(self, count: int, for_large: bool, suffix: str, slots: int, timeout: float) -> None:
        """Add workers of one kind, which share a learned limit. `running` starts them."""
        kind = "large worker" if for_large else "worker"
        for number in range(1, count + 1):
            # Nothing listens there. Each process brings its own origin when it is ready.
            origin = WorkerOrigin(f"unix:{os.devnull}/{len(self.backends)}", timeout=timeout)
            worker = _Worker(origin, slots, f"{kind} {number}{suffix}", f"{kind}s{suffix}")
            worker.for_large = for_large
            worker.state, worker.trouble = BackendState.STARTING, "is starting"
            self.backends.append(worker)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        path_fits = len(os.fsencode(tempfile.gettempdir())) < LONGEST_SOCKET_PATH - 25
        parent = None if path_fits else "/tmp"
        with tempfile.TemporaryDirectory(prefix="nudge-", dir=parent) as folder:
            self._socket_paths = (f"{folder}/{n:x}" for n in itertools.count())
            for backend in self.backends:
                self._tasks.spawn(self._supervise(backend))
            try:
                yield
            finally:
                await self._tasks.cancel_once()

    async def _supervise(self, backend: _Worker) -> None:
        """Keep one worker running, with exponential backoff. Give up if the app never worked."""
        backoff = _FIRST_BACKOFF
        while not self._failure.done():
            self._health.change_state(backend, BackendState.STARTING, "is starting")
            began = monotonic()
            try:
                await self._run(backend)
            except (WorkerFailed, OSError) as failure:
                if not self._has_worked:
                    if not self._failure.done():
                        message = f"--app: {self._arguments['app']} {failure}"
                        self._failure.set_result(InputError(message))
                    return
                backoff = _FIRST_BACKOFF if monotonic() - began > _STEADY_AFTER else backoff
                log.warning("%s %s; it starts again in %g s", backend.name, failure, backoff)
                self._replacements["exited"] += 1
                self._health.change_state(backend, BackendState.STOPPED, "has stopped")
                await asyncio.sleep(backoff)
                backoff = min(2 * backoff, _MAX_BACKOFF)

    async def _run(self, backend: _Worker) -> None:
        """Run a worker. Return if it is stuck and must be replaced; raise if its process ends."""
        self._switch_to(backend, await self._start_process())
        try:
            self._has_worked = True
            self._health.change_state(backend, BackendState.HEALTHY)
            while not backend.process.ended() and backend.state is not BackendState.STUCK:
                # This matches a timed-out request, which gets a second timeout to finish.
                limit = 2 * self._health.dispatcher.limits.request_timeout
                blocked = backend.state is BackendState.BLOCKED
                if blocked and monotonic() - backend.blocked_at > limit:
                    self._health.gave_up_on(backend)
                elif self._is_due(backend) and not backend.recycling:
                    backend.recycling = True
                    self._tasks.spawn(self._recycle(backend))
                await asyncio.sleep(_POLL_INTERVAL)
            backend.process.raise_if_ended()
            log.warning(
                "%s is stuck in an abandoned or timed-out request, and is being replaced",
                backend.name,
            )
            self._replacements["stuck"] += 1
            while backend.busy and backend.origin.in_use:  # These may still finish or time out.
                await asyncio.sleep(_POLL_INTERVAL)
        finally:
            if backend.state is BackendState.STUCK:
                await backend.process.stop(0, _TIME_IF_UNREADY)
            else:
                await self._stop_gracefully(backend, backend.process)

    def _is_due(self, backend: _Worker) -> bool:
        """Return True if a worker's process has had `max_requests`, and is not already ending."""
        reached = self.max_requests is not None and backend.origin.requests >= self.max_requests
        return reached and backend.state is not BackendState.STUCK and not backend.process.ended()

    async def _recycle(self, backend: _Worker) -> None:
        """Replace a working process. It serves until its successor is ready, so nothing waits."""
        try:
            async with self._loading_successor:
                if not self._is_due(backend):
                    return
                successor = await self._start_process()
            if not self._is_due(backend):  # Its supervisor has had to replace it in the meantime.
                await successor.stop(0, TIME_TO_STOP)
                return
            old = backend.process
            log.info("%s is replaced after %d requests", backend.name, old.origin.requests)
            self._replacements["max_requests"] += 1
            self._switch_to(backend, successor)
            await self._retire(backend, old)
        except (WorkerFailed, OSError) as failure:
            log.warning("%s keeps its process, because a new one %s", backend.name, failure)
            await asyncio.sleep(_MAX_BACKOFF)
        finally:
            backend.recycling = False

    async def _retire(self, backend: _Worker, process: WorkerProcess) -> None:
        """Stop a process that gets no new requests, once it has finished those that it has."""
        try:
            # The first pause lets a request that has just been given a slot take its connection.
            await asyncio.sleep(_POLL_INTERVAL)
            while process.origin.in_use and not process.ended():
                await asyncio.sleep(_POLL_INTERVAL)
            process.ask_to_stop()
            await until(process.ended, self._health.dispatcher.limits.request_timeout)
        finally:
            await self._stop_gracefully(backend, process)

    async def _start_process(self) -> WorkerProcess:
        process = WorkerProcess(self._arguments, next(self._socket_paths))
        try:
            await process.wait_until_ready()
        except BaseException:
            await process.stop(0, _TIME_IF_UNREADY)
            raise
        return process

    def _switch_to(self, backend: _Worker, process: WorkerProcess) -> None:
        """Send a worker's requests to a process from now on."""
        if backend.for_large:
            process.lower_priority()
        log.info("%s is ready, as process %d", backend.name, process.pid)
        process.origin.connect_timeout = backend.origin.connect_timeout
        backend.process, backend.origin = process, process.origin
        process.monitor(
            lambda: self._blocked(backend, process), lambda: self._replied(backend, process)
        )
        self._replied(backend, process)  # Only its predecessor can have been blocked.

    async def _stop_gracefully(self, backend: _Worker, process: WorkerProcess) -> None:
        if not await process.stop(self.finish_by - monotonic(), TIME_TO_STOP):
            log.warning("%s did not stop in time, and was killed", backend.name)

    def _blocked(self, backend: _Worker, process: WorkerProcess) -> None:
        if backend.healthy and process is backend.process:
            backend.blocked_at = monotonic()
            trouble = "is blocked in a background task"
            self._health.change_state(backend, BackendState.BLOCKED, trouble)

    def _replied(self, backend: _Worker, process: WorkerProcess) -> None:
        if backend.state is BackendState.BLOCKED and process is backend.process:
            self._health.change_state(backend, BackendState.HEALTHY)
