"""Opens the SQLite file with private permissions and an exclusive lock, and migrates it."""

import contextlib
import errno
import logging
import os
import sqlite3
from itertools import accumulate
from pathlib import Path

from nudge_scheduler.errors import InputError
from nudge_scheduler.jobs.store import StoreRefused

log = logging.getLogger(__name__)

MEMORY = ":memory:"
RESERVE_SUFFIX = "-reserve"
_APPLICATION_ID = int.from_bytes(b"Nudg")

# Entry i takes a store from format i to format i + 1. Append; never edit one that is released.
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        idempotency_key TEXT,
        state TEXT NOT NULL,
        finished_at REAL,
        record BLOB NOT NULL
    );
    CREATE UNIQUE INDEX jobs_by_key ON jobs (idempotency_key) WHERE idempotency_key IS NOT NULL;
    CREATE INDEX jobs_by_state ON jobs (state);
    CREATE INDEX jobs_by_end ON jobs (finished_at) WHERE finished_at IS NOT NULL;
    CREATE TABLE requests (
        number INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        target BLOB NOT NULL,
        fields BLOB NOT NULL,
        body BLOB NOT NULL
    );
    CREATE TABLE results (
        number INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
        status INTEGER NOT NULL,
        content_type BLOB NOT NULL,
        content_encoding BLOB NOT NULL,
        body BLOB NOT NULL
    );
    CREATE TRIGGER forget_request AFTER UPDATE OF finished_at ON jobs
    WHEN new.finished_at IS NOT NULL
    BEGIN DELETE FROM requests WHERE number = new.number; END;
    CREATE TABLE notes (name TEXT PRIMARY KEY, content BLOB NOT NULL);
    """,
    """
    ALTER TABLE results ADD COLUMN fields BLOB NOT NULL DEFAULT x'';
    CREATE TABLE webhooks (number INTEGER PRIMARY KEY REFERENCES jobs, due REAL NOT NULL);
    CREATE INDEX webhooks_by_due ON webhooks (due);
    """,
    # sqlite_listing.py explains the three indexes.
    """
    DROP TRIGGER forget_request;
    ALTER TABLE jobs ADD COLUMN path TEXT NOT NULL DEFAULT '';
    ALTER TABLE jobs ADD COLUMN tenant TEXT NOT NULL DEFAULT '';
    ALTER TABLE jobs ADD COLUMN created_at REAL NOT NULL DEFAULT 0;
    UPDATE jobs SET
        path = coalesce(json_extract(CAST(record AS TEXT), '$.path'), ''),
        tenant = coalesce(json_extract(CAST(record AS TEXT), '$.tenant'), ''),
        created_at = coalesce(json_extract(CAST(record AS TEXT), '$.created_at'), 0)
    WHERE json_valid(CAST(record AS TEXT));
    CREATE INDEX jobs_by_path ON jobs (number >> 15, path);
    CREATE INDEX jobs_by_tenant ON jobs (number >> 15, tenant);
    CREATE INDEX jobs_by_time ON jobs (number >> 15, created_at);
    CREATE TABLE retried (number INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE);
    CREATE TRIGGER forget_request AFTER UPDATE OF state ON jobs
    WHEN new.state IN ('succeeded', 'cancelled')
    BEGIN
        DELETE FROM requests WHERE number = new.number;
        DELETE FROM retried WHERE number = new.number;
    END;
    CREATE TABLE counts (state TEXT PRIMARY KEY, jobs INTEGER NOT NULL) WITHOUT ROWID;
    INSERT INTO counts SELECT column1, (SELECT count(*) FROM jobs WHERE state = column1)
    FROM (VALUES ('queued'), ('running'), ('succeeded'), ('failed'), ('cancelled'), ('expired'));
    CREATE TRIGGER count_insert AFTER INSERT ON jobs
    BEGIN UPDATE counts SET jobs = jobs + 1 WHERE state = new.state; END;
    CREATE TRIGGER count_delete AFTER DELETE ON jobs
    BEGIN UPDATE counts SET jobs = jobs - 1 WHERE state = old.state; END;
    CREATE TRIGGER count_update AFTER UPDATE OF state ON jobs
    BEGIN
        UPDATE counts SET jobs = jobs - 1 WHERE state = old.state;
        UPDATE counts SET jobs = jobs + 1 WHERE state = new.state;
    END;
    """,
]
FORMAT = len(_MIGRATIONS)

_PRAGMAS = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA foreign_keys = ON;
    PRAGMA secure_delete = ON;
    PRAGMA journal_size_limit = 16777216;
    BEGIN EXCLUSIVE; COMMIT;
"""


class StoreInUse(InputError):
    """Another process has the file open."""


def is_out_of_room(error: Exception) -> bool:
    """Return True if the disk is full. Over a quota, SQLite reports only that a write failed."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return _name_of(error).startswith(("SQLITE_FULL", "SQLITE_IOERR"))


def path_of(location: str) -> Path:
    try:
        return Path(location).expanduser().absolute()
    except RuntimeError:
        raise InputError(f"--store: cannot use {location}: its home folder is unknown") from None


def open_database(location: str) -> sqlite3.Connection:
    """Raise `StoreRefused` if the disk is full or the file damaged, and otherwise `InputError`."""
    try:
        if location != MEMORY:
            create_private(path := path_of(location))
            location = str(path)
        return _connect(location)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        # Without its header, a store can be told from a mistyped path only by the file beside it.
        was_ours = _name_of(error) == "SQLITE_NOTADB" and os.path.exists(location + RESERVE_SUFFIX)
        if is_out_of_room(error) or _name_of(error).startswith("SQLITE_CORRUPT") or was_ours:
            raise StoreRefused(f"its file cannot be opened ({cause})") from None
        if _name_of(error).startswith("SQLITE_BUSY"):
            raise StoreInUse(
                f"--store: another process has {location} open; give each its own --store"
            ) from None
        verb = "use" if isinstance(error, OSError) else "open"
        raise InputError(f"--store: cannot {verb} {location}: {cause}") from None


def create_private(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not path.is_file():
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))


def _name_of(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _check_format(path: str, application: int, version: int, tables: int) -> None:
    if application != _APPLICATION_ID and (tables or version):
        raise InputError(f"--store: {path} is another program's database")
    if version > FORMAT:
        raise InputError(
            f"--store: {path} has format {version}, and this release reads up to {FORMAT}; "
            "upgrade nudge-scheduler"
        )


def _connect(location: str) -> sqlite3.Connection:
    db = sqlite3.connect(location, timeout=0.2, isolation_level=None, check_same_thread=False)
    try:
        # With this mode set first, SQLite keeps the log's index in memory and needs no disk space.
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        [(application,)] = db.execute("PRAGMA application_id")
        [(version,)] = db.execute("PRAGMA user_version")
        [(tables,)] = db.execute("SELECT count(*) FROM sqlite_master")
        _check_format(location, application, version, tables)
        for file in map(Path, () if location == MEMORY else (location, f"{location}-wal")):
            if file.exists() and file.stat().st_mode & 0o077:
                file.chmod(0o600)
        db.executescript(_PRAGMAS)
        for reached, script in enumerate(_MIGRATIONS[version:], version + 1):
            db.executescript(
                f"BEGIN; {script}; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {reached}; COMMIT;"
            )
        _vacuum_once(db)
    except BaseException:
        db.close()
        raise
    wipe(db)
    return db


def wipe(db: sqlite3.Connection, effort: int = 32 * 2**20) -> None:
    """Remove the copies of deleted requests that secure_delete misses.

    The write-ahead log holds earlier versions of pages, so it is truncated. A row that moves
    between pages also leaves a copy, so the table is rewritten if it has at most `effort` bytes.
    """
    with contextlib.suppress(sqlite3.Error):  # a full disk is reported by the next write
        sizes = "SELECT 64 + length(target) + length(fields) + length(body) FROM requests"
        with contextlib.closing(db.execute(sizes)) as rows:
            small = all(total <= effort for total in accumulate(size for (size,) in rows))
        if small:
            _rewrite_requests(db)
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def _rewrite_requests(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA foreign_keys = OFF")  # so that DELETE clears whole pages, not row by row
    try:
        with db:
            db.execute("BEGIN")
            rows = db.execute("SELECT * FROM requests").fetchall()
            db.execute("DELETE FROM requests")
            db.executemany("INSERT INTO requests VALUES (?, ?, ?, ?)", rows)
    finally:
        db.execute("PRAGMA foreign_keys = ON")


def _vacuum_once(db: sqlite3.Connection) -> None:
    """Rewrite the file once, in the mode in which it can give space back to a full disk.

    That also erases the ended jobs' requests that release 0.1.0 left in its free pages.
    """
    wiped = db.execute("SELECT 1 FROM notes WHERE name = 'wiped'").fetchall()
    if wiped and db.execute("PRAGMA auto_vacuum").fetchall() != [(0,)]:
        return
    try:
        db.executescript(
            "PRAGMA auto_vacuum = INCREMENTAL; VACUUM; REPLACE INTO notes VALUES ('wiped', x'')"
        )
    except sqlite3.OperationalError as error:
        log.warning("the store could not be compacted, which the next start will retry: %s", error)
