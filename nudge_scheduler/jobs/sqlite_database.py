"""Runs transactions on the SQLite file, and keeps it usable when its disk fills or it is deleted.

In SQLite even deleting takes disk space, because every change goes to the write-ahead log first.
Three rules keep a full disk from locking the store up:

1. The file is extended before a commit, so the log can always be copied into it and emptied.
2. A reserve file holds some space. A change that fails for want of space may borrow that, unless it
   is a new job.
3. After such a failure, the file's unused pages are given back to the disk.
"""

import contextlib
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.sqlite_file import (
    MEMORY,
    RESERVE_SUFFIX,
    create_private,
    is_out_of_room,
    open_database,
    path_of,
    wipe,
)
from nudge_scheduler.jobs.store import StoreRefused

log = logging.getLogger(__name__)

_RESERVE = 2**20
# Pages to give back at a time. The first step fits in half the reserve, and each pays for the next.
_FIRST_STEP, _LARGEST_STEP = 16, 4096


class Operation(NamedTuple):
    """Some queries that succeed or fail together."""

    run: Callable[[sqlite3.Connection], Any]
    may_use_reserve: bool = True


class Database:
    """The store's connection. If the disk keeps it from opening, each later use tries again."""

    def __init__(self, location: str) -> None:
        self._path = None if location == MEMORY else path_of(location)
        self._db: sqlite3.Connection | None = None
        self._descriptor = -1  # Closing this would drop SQLite's lock, so it lives as long as that.
        self._identities: list[int | None] = []
        self.before_rewrite: Callable[[], None] = lambda: None
        with contextlib.suppress(StoreRefused):
            self._open()

    def transact(self, operations: Sequence[Operation]) -> list[Any]:
        """Run the operations and commit. Return a result or an exception for each one."""
        try:
            db = self._connection()
            try:
                return self._commit(db, operations)
            except Exception as error:
                # Retry them singly, so that one failure does not fail the rest.
                if len(operations) > 1:
                    return [self.transact([operation])[0] for operation in operations]
                if not (self._path and is_out_of_room(error)):
                    raise
            return self._commit_on_full_disk(db, *operations)
        except OSError as error:
            return [StoreRefused(error.strerror)] * len(operations)
        except (sqlite3.Error, InputError) as error:
            return [StoreRefused(str(error).removeprefix("--store: "))] * len(operations)
        except Exception as error:
            return [error] * len(operations)

    def wipe(self, effort: int) -> None:
        if self._db:
            wipe(self._db, effort)

    def close(self) -> None:
        if self._db:
            self.transact([])  # The file may have been deleted since its last use.
        if self._db:
            wipe(self._db)
            self._disconnect()

    def _connection(self) -> sqlite3.Connection:
        if self._db and self._path and (found := self._identify()) != self._identities:
            self._write_again(self._db, replaced=found[0] not in (None, self._identities[0]))
        return self._db or self._open()

    def _open(self) -> sqlite3.Connection:
        self._db = open_database(str(self._path or MEMORY))
        [(self._page_size,)] = self._db.execute("PRAGMA page_size")
        if self._path:
            self._descriptor, self._identities = os.open(self._path, os.O_RDWR), self._identify()
            self._fill_reserve()
        return self._db

    def _disconnect(self) -> None:
        assert self._db
        self._db.close()
        self._db = None
        if self._path:
            os.close(self._descriptor)

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self._path}{suffix}")

    def _identify(self) -> list[int | None]:
        """Return the inodes that the names of the file and its log lead to."""
        inodes: list[int | None] = []
        for suffix in ("", "-wal"):
            try:
                inodes.append(os.stat(f"{self._path}{suffix}").st_ino)
            except FileNotFoundError:
                inodes.append(None)
        return inodes

    def _write_again(self, db: sqlite3.Connection, replaced: bool) -> None:
        """Copy a deleted store back to its path. The open connection can still read all of it."""
        if replaced:
            raise StoreRefused("another file has taken the place of its own; move that away")
        self.before_rewrite()
        copy = self._beside("-copy")
        copy.unlink(missing_ok=True)
        create_private(copy)
        try:
            with contextlib.closing(sqlite3.connect(copy)) as target:
                db.backup(target)
        except sqlite3.Error as error:
            copy.unlink()
            raise StoreRefused(f"its file was deleted, and cannot be rewritten ({error})") from None
        self._disconnect()
        self._beside("-wal").unlink(missing_ok=True)
        copy.replace(self._beside(""))
        log.warning("the store %s was deleted or moved, and has been written again", self._path)

    def _commit(
        self, db: sqlite3.Connection, operations: Sequence[Operation], leave_free: int = 0
    ) -> list[Any]:
        size_before = None
        try:
            with db:
                db.execute("BEGIN")
                changes = db.total_changes
                results = [operation.run(db) for operation in operations]
                if self._path and db.total_changes != changes:
                    [(pages,)] = db.execute("PRAGMA page_count")
                    size = os.fstat(self._descriptor).st_size
                    if (growth := pages * self._page_size - size) > 0:
                        size_before = size
                        self._extend(size, growth, leave_free)
                return results
        except (OSError, sqlite3.Error) as error:
            if size_before is not None and is_out_of_room(error):
                os.ftruncate(self._descriptor, size_before)
            raise

    def _extend(self, size: int, growth: int, leave_free: int) -> None:
        if leave_free and shutil.disk_usage(self._beside("")).free < growth + leave_free:
            raise StoreRefused("database or disk is full")
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self._descriptor, size, growth)
            except OSError as error:
                if is_out_of_room(error):  # Any other error means that this disk cannot do it.
                    raise

    def _commit_on_full_disk(self, db: sqlite3.Connection, operation: Operation) -> list[Any]:
        with self._reserve_lent(db):
            if operation.may_use_reserve:
                # Zeroing deleted pages would take as much log as they have. They are cut off next.
                db.execute("PRAGMA secure_delete = FAST")
                try:
                    return self._commit(db, [operation], leave_free=_RESERVE // 2)
                finally:
                    db.execute("PRAGMA secure_delete = ON")
        try:
            return self._commit(db, [operation])
        except (OSError, sqlite3.Error):
            self._shrink(db)
            raise

    @contextlib.contextmanager
    def _reserve_lent(self, db: sqlite3.Connection) -> Iterator[None]:
        self._beside(RESERVE_SUFFIX).unlink(missing_ok=True)
        self._shrink(db)
        try:
            yield
        finally:
            self._shrink(db)
            self._fill_reserve()

    def _shrink(self, db: sqlite3.Connection) -> None:
        """Empty the log, and give the file's unused pages back to the disk."""
        step, before = _FIRST_STEP, None
        with contextlib.suppress(sqlite3.Error):
            while True:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
                [(unused,)] = db.execute("PRAGMA freelist_count")
                if unused in (0, before):
                    return
                db.executescript(f"PRAGMA incremental_vacuum({step})")
                step, before = min(step + step // 4, _LARGEST_STEP), unused

    def _fill_reserve(self) -> None:
        """Take as much of the reserve as the disk has. Zeros would take no space on some disks."""
        with contextlib.suppress(OSError):
            create_private(reserve := self._beside(RESERVE_SUFFIX))
            with reserve.open("ab", buffering=0) as file:
                file.write(os.urandom(max(_RESERVE - file.tell(), 0)))
