"""Supervises the worker processes of `--app`, each of which is a backend."""

import asyncio
import contextlib
import json
import logging
import mmap
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from time import monotonic
from typing import Any

from nudge_scheduler.backends.health import HealthTracker, HttpBackend
from nudge_scheduler.backends.worker_origin import WorkerMonitor, WorkerOrigin
from nudge_scheduler.dispatch.pool import BackendState
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import LONGEST_SOCKET_PATH
from nudge_scheduler.loop import Tasks, until

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _MAX_BACKOFF = 0.1, 10.0
_STEADY_AFTER = 10.0  # a worker that lived this long resets the backoff
_TIME_TO_STOP, _TIME_IF_UNREADY = 5.0, 0.5
_POLL_INTERVAL = 0.05


class _Failed(Exception):
    """A worker has failed. The message is a predicate, such as "failed to start"."""


class _Worker(HttpBackend):
    origin: WorkerOrigin
    replaceable = True
    blocked_at = 0.0  # when it last became blocked


class Workers:
    """Starts the worker processes, and replaces those that die or get stuck."""

    def __init__(
        self,
        health: HealthTracker,
        app: str,
        trusted: Sequence[object],
        log_config: dict[str, Any],
        failure: asyncio.Future[InputError],
    ) -> None:
        self._health = health
        self._arguments = {"app": app, "trusted": list(map(str, trusted)), "log_config": log_config}
        self.backends: list[HttpBackend] = []
        self._has_worked = False
        self.finish_by = 0.0  # when we stop, an app's background tasks have until then
        self._failure = failure  # set if the app has never worked

    @contextlib.asynccontextmanager
    async def running(
        self, names: Sequence[str], machine_name: str, slots: int, timeout: float
    ) -> AsyncIterator[None]:
        path_fits = len(os.fsencode(tempfile.gettempdir())) < LONGEST_SOCKET_PATH - 25
        parent = None if path_fits else "/tmp"
        with tempfile.TemporaryDirectory(prefix="nudge-", dir=parent) as folder:
            tasks = Tasks()
            for n, name in enumerate(names):
                backend = _Worker(
                    WorkerOrigin(f"unix:{folder}/{n}", timeout=timeout), slots, name, machine_name
                )
                backend.state, backend.trouble = BackendState.STARTING, "is starting"
                self.backends.append(backend)
                tasks.spawn(self._supervise(backend, f"{folder}/{n}"))
            try:
                yield
            finally:
                await tasks.cancel_once()

    async def _supervise(self, backend: _Worker, path: str) -> None:
        """Keep one worker running, with exponential backoff. Give up if the app never worked."""
        backoff = _FIRST_BACKOFF
        while not self._failure.done():
            self._health.change_state(backend, BackendState.STARTING, "is starting")
            began = monotonic()
            try:
                await self._run(backend, path)
            except (_Failed, OSError) as failure:
                if not self._has_worked:
                    if not self._failure.done():
                        message = f"--app: {self._arguments['app']} {failure}"
                        self._failure.set_result(InputError(message))
                    return
                backoff = _FIRST_BACKOFF if monotonic() - began > _STEADY_AFTER else backoff
                log.warning("%s %s; it starts again in %g s", backend.name, failure, backoff)
                self._health.change_state(backend, BackendState.STOPPED, "has stopped")
                await asyncio.sleep(backoff)
                backoff = min(2 * backoff, _MAX_BACKOFF)

    async def _run(self, backend: _Worker, path: str) -> None:
        """Run one process. Return if it is stuck and must be replaced; raise _Failed if it ends."""
        async with self._process(backend, path) as (process, report, shared):
            message = await _read_report(report, process)
            if message != "ready":
                raise _Failed(f"cannot be loaded: {message}" if message else "failed to start")
            self._has_worked = True
            log.info("%s is ready, as process %d", backend.name, process.pid)
            monitor = WorkerMonitor(
                report, shared, lambda: self._blocked(backend), lambda: self._replied(backend)
            )
            with backend.origin.monitored(monitor, report):
                self._health.change_state(backend, BackendState.HEALTHY)
                while process.poll() is None and backend.state is not BackendState.STUCK:
                    await asyncio.sleep(_POLL_INTERVAL)
                    # This matches a timed-out request, which gets a second timeout to finish.
                    limit = 2 * self._health.dispatcher.limits.request_timeout
                    blocked = backend.state is BackendState.BLOCKED
                    if blocked and monotonic() - backend.blocked_at > limit:
                        self._health.gave_up_on(backend)
            if (status := process.returncode) is not None:
                raise _Failed(f"ended with {'signal' if status < 0 else 'status'} {abs(status)}")
            log.warning("%s held a slot past its time, and is being replaced", backend.name)
            while backend.busy:  # Its other requests may still finish or time out.
                await asyncio.sleep(_POLL_INTERVAL)

    def _blocked(self, backend: _Worker) -> None:
        if backend.healthy:
            backend.blocked_at = monotonic()
            trouble = "is blocked in a background task"
            self._health.change_state(backend, BackendState.BLOCKED, trouble)

    def _replied(self, backend: _Worker) -> None:
        if backend.state is BackendState.BLOCKED:
            self._health.change_state(backend, BackendState.HEALTHY)

    @contextlib.asynccontextmanager
    async def _process(
        self, backend: _Worker, path: str
    ) -> AsyncIterator[tuple[subprocess.Popen[bytes], socket.socket, "memoryview[float]"]]:
        report, its_report = socket.socketpair()
        its_lifeline, lifeline = (open(end, "rb", 0) for end in os.pipe())  # noqa: SIM115
        with report, lifeline:
            with its_report, its_lifeline, tempfile.TemporaryFile(buffering=0) as file:
                file.write(bytes(8))
                shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
                ends = {"report": its_report.fileno(), "lifeline": its_lifeline.fileno()}
                ends["shared"] = file.fileno()
                arguments = json.dumps(self._arguments | ends | {"socket": path})
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "nudge_scheduler.backends.worker", arguments],
                    stdin=subprocess.DEVNULL,
                    pass_fds=list(ends.values()),
                    start_new_session=True,  # Ctrl-C is for us, so that we can drain first
                )
            try:
                yield process, report, shared
            finally:
                if backend.state in (BackendState.STARTING, BackendState.STUCK):
                    await _stop(process, 0, _TIME_IF_UNREADY)
                elif not await _stop(process, self.finish_by - monotonic(), _TIME_TO_STOP):
                    log.warning("%s did not stop in time, and was killed", backend.name)


async def _read_report(report: socket.socket, process: subprocess.Popen[bytes]) -> str:
    """Return the worker's first message, or "" if it exits without one.

    This polls, because a child of the worker may keep the socket open after the worker has died.
    """
    report.setblocking(False)
    while True:
        ended = process.poll() is not None
        with contextlib.suppress(BlockingIOError):
            return report.recv(1 << 16).decode(errors="replace")
        if ended:
            return ""
        await asyncio.sleep(_POLL_INTERVAL / 5)


async def _stop(process: subprocess.Popen[bytes], for_work: float, for_lifespan: float) -> bool:
    """Send SIGTERM twice, each with a grace period, then SIGKILL. Return True if it
    ended in time.
    """

    def ended() -> bool:
        return process.poll() is not None

    try:
        for grace_period in (max(for_work, 2 * _POLL_INTERVAL), for_lifespan):
            process.terminate()
            in_time = await until(ended, grace_period)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    await until(ended, _TIME_TO_STOP)
    return in_time
