"""Child processes: finding their programs and ports, and being sure to stop them."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping
from pathlib import Path
from signal import SIGINT
from subprocess import DEVNULL
from typing import Any

from nudge_scheduler.errors import InputError

_START_TIMEOUT = 60.0
_STOP_TIMEOUT = 5.0


class Child:
    """A child process that is stopped on exit. Its output goes to a file, so it never blocks."""

    def __init__(self, *command: object, env: Mapping[str, str] | None = None) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="nudge-")
        self._log = Path(self._folder.name, "output")
        with self._log.open("wb") as log:
            words = [str(word) for word in command]
            self.process = subprocess.Popen(words, stdin=DEVNULL, stdout=log, stderr=log, env=env)

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_TIMEOUT)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._folder.cleanup()

    @property
    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def expect(self, pattern: str) -> re.Match[str]:
        """Wait until the output matches `pattern`, and return the match."""
        deadline = time.monotonic() + _START_TIMEOUT
        while True:
            alive = self.process.poll() is None
            if match := re.search(pattern, self.output):
                return match
            if not alive or time.monotonic() > deadline:
                raise InputError(f"a child process did not start:\n{self.output.strip()}")
            time.sleep(0.02)

    def backend_url(self) -> str:
        return self.expect(r"listening on (http://\S+)\s")[1]

    def scheduler_urls(self) -> tuple[str, str]:
        """Wait until the scheduler is ready, and return the URLs of its proxy and its API."""
        match = self.expect(r"proxy (http://\S+), API (http://\S+),")
        return match[1], match[2]


# -P keeps the current folder off the import path.
PYTHON_M = (sys.executable, "-P", "-m")
NUDGE = (*PYTHON_M, "nudge_scheduler")
LOADGEN = (*PYTHON_M, "loadgen")


class Family(contextlib.ExitStack):
    """A group of child processes that are stopped together, in reverse order."""

    def start(self, *command: object, env: Mapping[str, str] | None = None) -> Child:
        """Start a child. Ctrl-C is deferred until it is registered, so that it cannot be leaked."""
        deferred: list[int] = []
        previous = signal.signal(SIGINT, lambda number, _: deferred.append(number))
        try:
            return self.enter_context(Child(*command, env=env))
        finally:
            signal.signal(SIGINT, previous)
            if deferred:
                signal.raise_signal(SIGINT)


@contextlib.contextmanager
def family() -> Iterator[Family]:
    """Yield a group of children that is also stopped on SIGTERM or SIGHUP."""
    with Family() as stack:
        # Each signal is raised again as SIGINT, on which asyncio cancels its work. An exception
        # raised from the handler instead would be swallowed by the event loop.
        stack.callback(signal.signal, SIGINT, signal.signal(SIGINT, signal.default_int_handler))
        for name in {"SIGTERM", "SIGHUP"}.intersection(dir(signal)):
            number = getattr(signal, name)
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                previous = signal.signal(number, lambda *_: signal.raise_signal(SIGINT))
                stack.callback(signal.signal, number, previous)
        yield stack


def read_json(url: str) -> Any:
    """Fetch JSON from a local child, ignoring any proxy that the environment names."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=10) as reply:
        return json.load(reply)


def without_settings() -> dict[str, str]:
    """Return the environment without NUDGE_* variables, which are for the user's own scheduler."""
    return {name: value for name, value in os.environ.items() if not name.startswith("NUDGE_")}


def find_program(name: str) -> str | None:
    """Find a program on PATH or in the sbin directories, where servers are often installed."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


def free_port(preferred: int = 0) -> int:
    """Return a free port for a server that has yet to start, and that sets SO_REUSEADDR.

    The port is left in TIME_WAIT, so for a minute Linux gives it only to a socket that asks for it.
    """
    try:
        with socket.create_server(("127.0.0.1", preferred)) as listener:
            # The end that closes first stays in TIME_WAIT, and that holds the port.
            with socket.create_connection(listener.getsockname()):
                listener.accept()[0].close()
            return int(listener.getsockname()[1])
    except OSError:
        if not preferred:
            raise
        return free_port()
