"""Buffers request bodies. A body is read in full first, so a slow upload occupies no slot."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO

IN_MEMORY = 256 * 1024


class Budget:
    """The bytes that all buffers together may hold, in memory or on disk."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0

    def fits(self, count: int) -> bool:
        return self.used + count <= self.limit


class Body:
    """A request body, kept in memory if it is small and in an unnamed temporary file if not."""

    __slots__ = ("_budget", "_file", "_memory", "size")

    def __init__(self, content: bytes = b"", budget: Budget | None = None) -> None:
        self._memory: bytes | bytearray = content
        self._file: IO[bytes] | None = None
        self._budget = budget
        self.size = len(content)

    def append(self, data: bytes) -> None:
        if self._file is None and self.size + len(data) > IN_MEMORY:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed by close()
            self._file.write(self._memory)
            self._memory = b""
        if self._file:
            self._file.write(data)
            self._file.flush()  # A full disk must be detected while the client can be told.
        elif isinstance(self._memory, bytearray):
            self._memory += data
        else:
            self._memory = bytearray(self._memory + data) if self._memory else data
        self.size += len(data)
        if self._budget:
            self._budget.used += len(data)

    def read(self) -> bytes:
        return b"".join(self.pieces()) if self._file else bytes(self._memory)

    def pieces(self) -> Iterator[bytes]:
        for offset in range(0, self.size, IN_MEMORY):
            yield self.piece(offset, IN_MEMORY)

    def piece(self, offset: int, count: int) -> bytes:
        if not self._file:
            return bytes(self._memory[offset : offset + count])
        self._file.seek(offset)
        return self._file.read(count)

    def close(self) -> None:
        if self._budget:
            self._budget.used -= self.size
            self._budget = None
        if self._file:
            # Closing retries a failed write, which may fail again.
            with contextlib.suppress(OSError):
                self._file.close()
        self._memory, self._file = b"", None
