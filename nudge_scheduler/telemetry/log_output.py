"""Writes the request log's lines to a file or to standard output. Writing may block."""

import os
import select
import sys
from collections.abc import Iterable, Iterator

from nudge_scheduler.errors import InputError

STANDARD_OUTPUT = "-"
# A pipe never mixes a write of up to this size with another process's.
_ATOMIC = getattr(select, "PIPE_BUF", 512)


class LogOutput:
    """Appends only whole lines, so that several processes can share the file or the pipe."""

    def __init__(self, path: str) -> None:
        self._path = None if path == STANDARD_OUTPUT else os.path.expanduser(path)
        self._descriptor = 1
        if self._path is None and sys.__stdout__ is None:
            raise InputError("--request-log: standard output is closed")
        try:
            self.write([])
        except OSError as error:
            raise InputError(f"--request-log: cannot write {path}: {error.strerror}") from None

    def reserve(self) -> None:
        """If this is standard output, send all else that is printed to standard error.

        Child processes inherit that, so what the app of `--app` prints cannot break a line.
        """
        if self._path is None:
            self._descriptor = os.dup(1)
            os.dup2(2, 1)

    def write(self, lines: Iterable[bytes]) -> None:
        if self._path is None:
            _write(self._descriptor, lines)
            return
        # The file is opened each time, so that rotating it needs no signal.
        with open(self._path, "ab", 0, opener=lambda path, how: os.open(path, how, 0o600)) as file:
            _write(file.fileno(), lines)


def _write(descriptor: int, lines: Iterable[bytes]) -> None:
    for batch in _batches(lines):
        while batch:
            try:
                batch = batch[os.write(descriptor, batch) :]
            except BlockingIOError:  # Another process that has the pipe made it non-blocking.
                select.select([], [descriptor], [])


def _batches(lines: Iterable[bytes]) -> Iterator[bytes]:
    batch = b""
    for line in lines:
        if len(batch) + len(line) > _ATOMIC:
            yield batch
            batch = b""
        batch += line
    yield batch
