"""Starts and stops one process of `--app`. worker.py is the program that it runs."""

import asyncio
import contextlib
import json
import mmap
import os
import signal
import socket
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any

from nudge_scheduler.app_server.origin import WorkerMonitor, WorkerOrigin
from nudge_scheduler.children import PYTHON_M
from nudge_scheduler.loop import until

TIME_TO_STOP = 5.0
_LEAST_GRACE_PERIOD = 0.1
_REPORT_INTERVAL = 0.01
_NICENESS = 10  # This leaves a process a tenth of a contended core, so it never starves.


class WorkerFailed(Exception):
    """A worker has failed. The message is a predicate, such as "failed to start"."""


class WorkerProcess:
    """A running process, which listens on a socket of its own. The owner must call `stop`."""

    def __init__(self, arguments: dict[str, Any], path: str) -> None:
        self.origin, self._path = WorkerOrigin(f"unix:{path}"), path
        self._asked_to_stop = False
        with contextlib.ExitStack() as parent, contextlib.ExitStack() as child:
            self._report, child_report = socket.socketpair()
            parent.enter_context(self._report)
            child.enter_context(child_report)
            child_lifeline, lifeline = os.pipe()
            parent.callback(os.close, lifeline)
            child.callback(os.close, child_lifeline)
            file = child.enter_context(tempfile.TemporaryFile(buffering=0))
            file.write(bytes(8))
            self._shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
            ends = {"report": child_report.fileno(), "lifeline": child_lifeline}
            ends["shared"] = file.fileno()
            as_json = json.dumps(arguments | ends | {"socket": path})
            self._process = subprocess.Popen(
                [*PYTHON_M, "nudge_scheduler.app_server.worker", as_json],
                stdin=subprocess.DEVNULL,
                pass_fds=list(ends.values()),
                # In its own group the worker does not get Ctrl-C, so the scheduler can drain first.
                # A session would do that too, but Linux shares the CPU equally among sessions,
                # regardless of their priorities.
                process_group=0,
            )
            self._cleanup = parent.pop_all()
        self.pid = self._process.pid

    def ended(self) -> bool:
        return self._process.poll() is not None

    def raise_if_ended(self) -> None:
        if (status := self._process.poll()) is not None:
            raise WorkerFailed(f"ended with {'signal' if status < 0 else 'status'} {abs(status)}")

    async def wait_until_ready(self) -> None:
        if (message := await self._read_report()) != "ready":
            raise WorkerFailed(f"cannot be loaded: {message}" if message else "failed to start")

    def lower_priority(self) -> None:
        """On Linux each thread has its own priority, and only the group's reaches them all."""
        self.origin.low_priority = True
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
        # The process may have ended, or the app may have lowered some thread further itself.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.setpriority(os.PRIO_PGRP, self.pid, niceness)

    def monitor(self, on_blocked: Callable[[], None], on_reply: Callable[[], None]) -> None:
        monitor = WorkerMonitor(self._report, self._shared, on_blocked, on_reply)
        self._cleanup.enter_context(self.origin.monitored(monitor, self._report))

    def ask_to_stop(self) -> None:
        """Ask the process to exit once its background tasks have ended."""
        if not self._asked_to_stop:
            self._asked_to_stop = True
            self._process.terminate()

    async def stop(self, for_work: float, for_lifespan: float) -> bool:
        """Send SIGTERM twice, each with a grace period, then SIGKILL.

        Return True if the process ended in time.
        """
        try:
            self.ask_to_stop()
            await until(self.ended, max(for_work, _LEAST_GRACE_PERIOD))
            self._process.terminate()
            in_time = await until(self.ended, for_lifespan)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path)
            self.origin.close()
            self._cleanup.close()
        await until(self.ended, TIME_TO_STOP)
        return in_time

    async def _read_report(self) -> str:
        """Return the worker's first message, or "" if it exits without one.

        This polls, because a child of the worker may keep the socket open after the worker died.
        """
        self._report.setblocking(False)
        while True:
            ended = self.ended()
            with contextlib.suppress(BlockingIOError):
                return self._report.recv(1 << 16).decode(errors="replace")
            if ended:
                return ""
            await asyncio.sleep(_REPORT_INTERVAL)
