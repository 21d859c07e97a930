"""The one temporary file that holds every large buffer, so that a buffer needs no descriptor."""

import shutil
import tempfile
import threading
from typing import IO

BLOCK = 256 * 1024


class BlockFile:
    """An unnamed file that is lent out in blocks, and exists only while some are in use.

    Any thread may use it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._count = 0
        self._free: set[int] = set()
        # The garbage collector may run while the lock is held, so it leaves blocks here.
        self.abandoned: list[int] = []

    def allocate(self) -> int:
        with self._lock:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            if self._free:
                self._free.remove(block := min(self._free))  # The lowest lets the file shrink.
                return block
            self._count += 1
            return self._count - 1

    def has_half_the_disk(self) -> bool:
        """Return True if the blocks in use take as much as the disk still has free."""
        free = shutil.disk_usage(tempfile.gettempdir()).free
        return (self._count - len(self._free)) * BLOCK >= free

    def write(self, block: int, offset: int, data: memoryview) -> int:
        """Write what fits in the block and on the disk, and return how many bytes that was."""
        with self._lock:
            return self._at(block, offset).write(data[: BLOCK - offset])

    def read(self, block: int, offset: int, count: int) -> bytes:
        with self._lock:
            return self._at(block, offset).read(min(count, BLOCK - offset))

    def release(self, blocks: list[int]) -> None:
        with self._lock:
            self._free.update(blocks)
            while self.abandoned:
                self._free.add(self.abandoned.pop())
            before = self._count
            while self._count - 1 in self._free:
                self._count -= 1
                self._free.remove(self._count)
            if self._file and not self._count:
                self._file.close()
                self._file = None
            elif self._file and self._count < before:
                self._file.truncate(self._count * BLOCK)

    def _at(self, block: int, offset: int) -> IO[bytes]:
        assert self._file
        self._file.seek(block * BLOCK + offset)
        return self._file
