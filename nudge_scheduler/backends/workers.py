"""`--app`: keeps worker processes running, each as a backend."""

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

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_STEADY_AFTER = 10.0  # a worker that lived this long starts the pauses afresh
_TIME_TO_STOP, _TIME_IF_UNREADY = 5.0, 0.5
_LOOK_EVERY = 0.05


class _Failed(Exception):
    """The message completes "it ..."."""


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
        self._brief = {"app": app, "trusted": list(map(str, trusted)), "log_config": log_config}
        self.backends: list[HttpBackend] = []
        self._has_worked = False
        self.finish_by = 0.0  # when we stop, an app's background tasks have until then
        self._failure = failure  # set if the app has never worked

    @contextlib.asynccontextmanager
    async def running(
        self, names: Sequence[str], slots: int, timeout: float
    ) -> AsyncIterator[None]:
        roomy = len(os.fsencode(tempfile.gettempdir())) < LONGEST_SOCKET_PATH - 25
        with tempfile.TemporaryDirectory(prefix="nudge-", dir=None if roomy else "/tmp") as folder:
            tasks = Tasks()
            for n, name in enumerate(names):
                backend = _Worker(WorkerOrigin(f"unix:{folder}/{n}", timeout=timeout), slots, name)
                backend.state, backend.trouble = BackendState.STARTING, "is starting"
                self.backends.append(backend)
                tasks.spawn(self._keep(backend, f"{folder}/{n}"))
            try:
                yield
            finally:
                await tasks.cancel_once()

    async def _keep(self, backend: _Worker, path: str) -> None:
        pause = _FIRST_PAUSE
        while not self._failure.done():
            self._health.change_state(backend, BackendState.STARTING, "is starting")
            began = monotonic()
            try:
                await self._run(backend, path)
            except (_Failed, OSError) as failure:
                if not self._has_worked:
                    if not self._failure.done():
                        self._failure.set_result(
                            InputError(f"--app: {self._brief['app']} {failure}")
                        )
                    return
                pause = _FIRST_PAUSE if monotonic() - began > _STEADY_AFTER else pause
                log.warning("%s %s; it starts again in %g s", backend.name, failure, pause)
                self._health.change_state(backend, BackendState.STOPPED, "has stopped")
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    async def _run(self, backend: _Worker, path: str) -> None:
        """One process's life. Returns if it is to be replaced at once."""
        async with self._process(backend, path) as (process, report, shared):
            words = await _hear(report, process)
            if words != "ready":
                raise _Failed(f"cannot be loaded: {words}" if words else "failed to start")
            self._has_worked = True
            log.info("%s is ready, as process %d", backend.name, process.pid)
            monitor = WorkerMonitor(
                report, shared, lambda: self._blocked(backend), lambda: self._replied(backend)
            )
            with backend.origin.monitored(monitor, report):
                self._health.change_state(backend, BackendState.HEALTHY)
                while process.poll() is None and backend.state is not BackendState.STUCK:
                    await asyncio.sleep(_LOOK_EVERY)
                    # A request that has timed out is also given as long again.
                    limit = 2 * self._health.dispatcher.limits.request_timeout
                    blocked = backend.state is BackendState.BLOCKED
                    if blocked and monotonic() - backend.blocked_at > limit:
                        self._health.gave_up_on(backend)
            if (status := process.returncode) is not None:
                raise _Failed(f"ended with {'signal' if status < 0 else 'status'} {abs(status)}")
            log.warning("%s held a slot past its time, and is being replaced", backend.name)
            while backend.busy:  # its other requests may finish, or time out in their turn
                await asyncio.sleep(_LOOK_EVERY)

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
                brief = json.dumps(self._brief | ends | {"socket": path})
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "nudge_scheduler.backends.worker", brief],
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


async def _hear(report: socket.socket, process: subprocess.Popen[bytes]) -> str:
    """By polling, since a child of the worker may keep its end open."""
    report.setblocking(False)
    while True:
        ended = process.poll() is not None
        with contextlib.suppress(BlockingIOError):
            return report.recv(1 << 16).decode(errors="replace")
        if ended:
            return ""
        await asyncio.sleep(_LOOK_EVERY / 5)


async def _stop(process: subprocess.Popen[bytes], for_work: float, for_lifespan: float) -> bool:
    """Returns whether it ended by itself."""

    def ended() -> bool:
        return process.poll() is not None

    try:
        for patience in (max(for_work, 2 * _LOOK_EVERY), for_lifespan):
            process.terminate()
            in_time = await until(ended, patience)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    await until(ended, _TIME_TO_STOP)
    return in_time
