"""Gives each service its own default store, so that a job reaches only the service that took it.

The stores are the files `jobs*.db` in the user's state folder. Beside each is a small file that
names its service, which unlike the store can be read while that service is running.
"""

import contextlib
import json
import logging
import os
import secrets
from pathlib import Path

from pydantic import BaseModel

from nudge_scheduler.backends.spec import service_name
from nudge_scheduler.jobs.sqlite_file import StoreInUse, create_private, path_of
from nudge_scheduler.jobs.sqlite_store import SqliteStore
from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.settings.declarations import Settings, state_folder

log = logging.getLogger(__name__)


class Owner(BaseModel):
    """The service that a store belongs to. Two are the same if they have a name in common."""

    names: list[str] = []
    listen: str = ""  # This chooses among the stores of one service that runs more than once.

    @classmethod
    def of(cls, settings: Settings) -> "Owner":
        # Many apps are called main:app. A shell's PWD keeps a link such as "current" unresolved.
        folders = {os.getcwd()}
        with contextlib.suppress(OSError):
            folders |= {pwd} if os.path.samefile(pwd := os.environ.get("PWD", ""), ".") else set()
        in_folders = [f"{settings.app} in {folder}" for folder in sorted(folders)]
        names = in_folders if settings.app else settings.service
        return cls(names=names, listen=str(settings.listen))


async def open_default_store(settings: Settings) -> tuple[SqliteStore, Path]:
    """Open this service's store, or else one that has no owner yet, or else a new one."""
    me, first = Owner.of(settings), state_folder() / "jobs.db"
    owners = {path: _owner_of(path) for path in sorted(first.parent.glob("jobs*.db"))}
    own = [path for path, owner in owners.items() if owner and set(owner.names) & set(me.names)]
    same_port = [path for path, owner in owners.items() if owner and owner.listen == me.listen]
    if len(own) > 1 and set(own).isdisjoint(same_port):
        log.warning("this service has the stores %s. --store chooses one", ", ".join(map(str, own)))
    for path in sorted(own, key=lambda path: (path not in same_port, path != first)):
        try:
            return SqliteStore(str(path)), path
        except StoreInUse:
            log.warning("another scheduler for this service has %s, and keeps its jobs", path)
    if not owners.get(first):
        with contextlib.suppress(StoreInUse):
            store = SqliteStore(str(first))
            if not await _was_another_services(store, settings):
                return store, first
            await store.close()
    for path in set(same_port).difference(own):
        log.warning(
            "%s belongs to %s, so its jobs stay there. If that is this service at an earlier "
            "address, start once with --store %s",
            *(path, ", ".join((owners[path] or Owner()).names), path),
        )
    path = first.with_name(f"jobs-{secrets.token_hex(4)}.db")
    return SqliteStore(str(path)), path


def is_default_store(location: str) -> bool:
    return (path := path_of(location)).parent == state_folder() and path.match("jobs*.db")


def record_owner(store: Path, settings: Settings) -> None:
    """Note that the store is this service's. On a full disk, a later call will."""
    if _owner_of(store) != (owner := Owner.of(settings)):
        with contextlib.suppress(OSError):
            create_private(draft := Path(f"{store}-owner.new"))
            with draft.open("w") as file:
                file.write(json.dumps(owner.model_dump()))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(f"{store}-owner")


def _owner_of(store: Path) -> Owner | None:
    try:
        return Owner.model_validate_json(Path(f"{store}-owner").read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        return Owner(names=["an unknown service"])


async def _was_another_services(store: SqliteStore, settings: Settings) -> bool:
    """Judge a store from before owners were recorded. It names backends only under --slots auto."""
    try:
        machines = json.loads(await store.read_note("steering") or "")["capacity"]["machines"]
        named = {each.get("group") or name for name, each in machines.items()}
    except (StoreUnavailable, ValueError, LookupError, TypeError, AttributeError):
        return False
    ours = {"workers"} if settings.app else set(settings.service)
    return bool(named) and ours.isdisjoint(map(service_name, named))
