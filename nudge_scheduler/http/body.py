"""Buffers the bodies of requests and responses, so that a slow client occupies no slot."""

import errno
from collections.abc import Iterator

from nudge_scheduler.http.block_file import BLOCK, BlockFile

IN_MEMORY = BLOCK
_SHARE_FOR_RESPONSES = 0.75  # The rest is kept for requests, which cannot be made to wait.
_FILE = BlockFile()


class Budget:
    """The bytes that all buffers together may hold, in memory or on disk."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0

    def fits(self, count: int) -> bool:
        return self.used + count <= self.limit

    @property
    def has_room_for_responses(self) -> bool:
        return self.used < self.limit * _SHARE_FOR_RESPONSES


class Body:
    """Bytes that are kept in memory if they are few, and in the shared temporary file if not."""

    __slots__ = ("_budget", "_memory", "_spool", "size")

    def __init__(self, content: bytes = b"", budget: Budget | None = None) -> None:
        self._memory: bytes | bytearray = content
        self._spool: _Spool | None = None
        self._budget = budget
        self.size = len(content)

    def append(self, data: bytes) -> None:
        """Add to the end. If the disk is full, raise `OSError` and change nothing."""
        if self._spool:
            self._spool.append(data)
        elif self.size <= IN_MEMORY < self.size + len(data):
            spool = _Spool()
            spool.append(bytes(self._memory) + data)
            self._spool, self._memory = spool, b""
        elif isinstance(self._memory, bytearray):
            self._memory += data
        else:
            self._memory = bytearray(self._memory + data) if self._memory else data
        self._grow(len(data))

    def append_if_spare(self, data: bytes) -> None:
        """Add what could wait instead, such as a response. It leaves half of the disk's room."""
        if self.size + len(data) > IN_MEMORY and _FILE.has_half_the_disk():
            raise OSError(errno.ENOSPC, "the rest of the disk is kept for requests")
        self.append(data)

    def keep(self, data: bytes) -> None:
        """Add what cannot be had again, such as a job's result. If need be, it stays in memory."""
        try:
            self.append(data)
        except OSError:
            self._memory = bytearray(self.read() + data)
            self._close_spool()
            self._grow(len(data))

    def charge_to(self, budget: Budget) -> None:
        """Count a body that was filled with no budget, as it must be in another thread."""
        self._budget = budget
        budget.used += self.size

    def read(self) -> bytes:
        return b"".join(self.pieces()) if self._spool else bytes(self._memory)

    def pieces(self) -> Iterator[bytes]:
        for offset in range(0, self.size, IN_MEMORY):
            yield self.piece(offset, IN_MEMORY)

    def piece(self, offset: int, count: int) -> bytes:
        if self._spool:
            return self._spool.read(offset, min(offset + count, self.size))
        return bytes(self._memory[offset : offset + count])

    def take(self) -> bytes:
        """Remove the first piece and return it."""
        piece = self.piece(0, IN_MEMORY)
        self._grow(-len(piece))
        if not self.size:
            self._memory = b""
            self._close_spool()
        elif self._spool:
            self._spool.drop_first_block()
        elif isinstance(self._memory, bytearray):
            del self._memory[:IN_MEMORY]
        else:
            self._memory = bytearray(self._memory[IN_MEMORY:])
        return piece

    def close(self) -> None:
        if self._budget:
            self._budget.used -= self.size
            self._budget = None
        if self._spool:
            self._close_spool()
        self._memory = b""

    def _grow(self, count: int) -> None:
        self.size += count
        if self._budget:
            self._budget.used += count

    def _close_spool(self) -> None:
        if spool := self._spool:
            self._spool = None
            spool.shrink_to(0)


class _Spool:
    """A run of bytes in the blocks of the shared file."""

    def __init__(self) -> None:
        self._blocks: list[int] = []
        self._size = 0

    def __del__(self) -> None:
        _FILE.abandoned += self._blocks

    def append(self, data: bytes) -> None:
        before, rest = self._size, memoryview(data)
        try:
            while rest:
                if self._size == len(self._blocks) * BLOCK:
                    self._blocks.append(_FILE.allocate())
                written = _FILE.write(self._blocks[-1], self._size % BLOCK, rest)
                self._size, rest = self._size + written, rest[written:]
        except OSError:
            self.shrink_to(before)
            raise

    def read(self, start: int, end: int) -> bytes:
        parts = []
        while start < end:
            index, offset = divmod(start, BLOCK)
            parts.append(_FILE.read(self._blocks[index], offset, end - start))
            start += BLOCK - offset
        return b"".join(parts)

    def drop_first_block(self) -> None:
        self._size -= BLOCK
        _FILE.release([self._blocks.pop(0)])

    def shrink_to(self, size: int) -> None:
        kept = -(-size // BLOCK)
        self._size, self._blocks, unused = size, self._blocks[:kept], self._blocks[kept:]
        _FILE.release(unused)
