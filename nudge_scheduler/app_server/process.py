"""Starts and stops one process of `--app`. worker.py is the program that it runs."""

import asyncio
import concurrent.futures
import contextlib
import json
import mmap
import os
import signal
import socket
import subprocess
import tempfile
import threading
from collections.abc import Callable
from time import monotonic
from typing import Any

from nudge_scheduler.app_server.origin import WorkerMonitor, WorkerOrigin
from nudge_scheduler.app_server.own_time import SAMPLE_INTERVAL, OwnTime
from nudge_scheduler.children import PYTHON_M

_TIME_TO_STOP = 5.0
_TIME_IF_USELESS = 0.5  # A stuck or unready process has this long to stop before it is killed.
_BETWEEN_SIGNALS = 0.1  # time to act on one signal before the next overrides it
_NICENESS = 10  # This leaves a process a tenth of a contended core, so it never starves.


class WorkerFailed(Exception):
    """A worker has failed. The message is a predicate, such as "failed to start"."""


class WorkerProcess:
    """A running process, which listens on a socket of its own.

    When it exits, for whatever reason, its children are killed and `exited` gets its status.
    """

    def __init__(self, arguments: dict[str, Any], path: str, folder: str) -> None:
        self.origin, self._path = WorkerOrigin(f"unix:{path}"), path
        self.started = monotonic()
        self.ready = False
        self.stuck_requests = 0
        self._asked_to_stop = self._low_priority = False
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
            # The worker inherits this mask, and clears it when these can no longer kill it.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGUSR2])
            child.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            self._process = subprocess.Popen(
                [*PYTHON_M, "nudge_scheduler.app_server.worker", as_json],
                stdin=subprocess.DEVNULL,
                pass_fds=list(ends.values()),
                cwd=folder,
                # In its own group the worker does not get Ctrl-C, so the scheduler can drain first.
                # A session would do that too, but Linux shares the CPU equally among sessions,
                # regardless of their priorities.
                process_group=0,
            )
            self.exited = _exit_status(self._process)
            self._cleanup = parent.pop_all()
        self.pid = self._process.pid
        loop = asyncio.get_running_loop()
        self._first_message: asyncio.Future[str] = loop.create_future()
        self._report.setblocking(False)
        loop.add_reader(self._report.fileno(), self._read_first_message)
        self.exited.add_done_callback(self._clean_up)

    @property
    def ending(self) -> str:
        """How it ended, as a predicate."""
        status = self.exited.result()
        return f"ended with {'signal' if status < 0 else 'status'} {abs(status)}"

    async def wait_until_ready(self, timeout: float | None) -> None:
        await asyncio.wait([self._first_message], timeout=timeout)
        if not self._first_message.done():
            self.log_stacks()
            raise WorkerFailed(f"was still loading after {timeout:.0f} s; the log has its stacks")
        if (message := self._first_message.result()) != "ready":
            raise WorkerFailed(f"cannot be loaded: {message}" if message else "failed to start")
        self.ready = True

    def lower_priority(self) -> None:
        """On Linux each thread has its own priority, and only the group's reaches them all."""
        self._low_priority = self.origin.low_priority = True
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
        # The process may have ended, or the app may have lowered some thread further itself.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.setpriority(os.PRIO_PGRP, self.pid, niceness)

    def monitor(self, on_blocked: Callable[[], None], on_reply: Callable[[], None]) -> None:
        self._monitor = WorkerMonitor(self._report, self._shared, on_blocked, on_reply)
        self._cleanup.enter_context(self.origin.monitored(self._monitor, self._report))

    async def ping(self) -> None:
        """Ask for a reply, which the callback that was given to `monitor` receives."""
        with contextlib.suppress(OSError):
            await self._monitor.ping()

    def log_stacks(self) -> None:
        """Make the process write the stack of each of its threads to standard error."""
        self._process.send_signal(signal.SIGQUIT)

    def ask_to_stop(self) -> None:
        """Ask the process to exit once its background tasks have ended."""
        if not self._asked_to_stop:
            self._asked_to_stop = True
            self._process.terminate()

    async def wait(self, timeout: float) -> bool:
        """Return True if it exits in time. At a low priority, only its own time counts."""
        if self._low_priority:
            clock = OwnTime(self.pid)
            while not self.exited.done() and clock.sample() < timeout:
                await asyncio.wait([self.exited], timeout=SAMPLE_INTERVAL)
        else:
            await asyncio.wait([self.exited], timeout=timeout)
        return self.exited.done()

    async def stop(self, finish_by: float = 0.0) -> bool:
        """Send SIGTERM, SIGINT at `finish_by`, and then SIGKILL. Return False if it needed that."""
        useful = self.ready and not self.stuck_requests
        await self.wait(0 if useful else _BETWEEN_SIGNALS)  # It may be writing its stacks.
        self.ask_to_stop()
        await self.wait(_BETWEEN_SIGNALS)
        await asyncio.wait([self.exited], timeout=max(0, finish_by - monotonic()) * useful)
        # If the process has not run meanwhile, a second SIGTERM would merge with the first.
        self._process.send_signal(signal.SIGINT)
        in_time = await self.wait(_TIME_TO_STOP if useful else _TIME_IF_USELESS)
        self._process.kill()
        await asyncio.wait([self.exited], timeout=_TIME_TO_STOP)
        return in_time or not useful

    def _read_first_message(self) -> None:
        if not self._first_message.done():
            asyncio.get_running_loop().remove_reader(self._report.fileno())
            message = b""
            with contextlib.suppress(OSError):
                message = self._report.recv(1 << 16)
            self._first_message.set_result(message.decode(errors="replace"))

    def _clean_up(self, _: object) -> None:
        self._read_first_message()  # A child of the worker may have kept the socket open.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)
        self.origin.close()
        self._cleanup.close()


def _exit_status(process: subprocess.Popen[bytes]) -> asyncio.Future[int]:
    """Wait in a thread, because uvloop's subprocesses cannot be given a process group."""
    status = concurrent.futures.Future[int]()
    threading.Thread(target=lambda: status.set_result(process.wait()), daemon=True).start()
    return asyncio.wrap_future(status)
