"""The Lua scripts. Redis has no imports, so each is sent joined to the files that it needs."""

import functools
import hashlib
import re
from importlib.resources import files
from typing import NamedTuple

from nudge_scheduler.policy.affinity import FIRST_KEY, FORGOTTEN, KEYS_TRIED, REMEMBERED
from nudge_scheduler.policy.fair_queue import IDLE_KEPT, LOOK_AHEAD
from nudge_scheduler.policy.machine import LARGER, ROUNDS, MachineLimit
from nudge_scheduler.policy.queue import OVERDUE_EVERY, SIMILAR_DEADLINES
from nudge_scheduler.policy.ranks import DEMOTIONS_AT_ONCE
from nudge_scheduler.policy.shares import JOB_HANDICAP, LOW, NORMAL, WEIGHTS
from nudge_scheduler.replicas.policy_codec import encode_limit
from nudge_scheduler.version import __version__

_NEEDS = {
    **dict.fromkeys(
        ("advance", "heartbeat", "resign"),
        (
            "basics",
            "fair_share",
            "queue",
            "machines",
            "backends",
            "affinity",
            "slots",
            "leases",
            "fill",
        ),
    ),
    **dict.fromkeys(
        ("save_job", "save_webhook", "retry_jobs", "delete_jobs", "purge_jobs"), ("retire",)
    ),
    **dict.fromkeys(("index_jobs", "list_jobs"), ("numbers",)),
    **dict.fromkeys(("add_job", "risk"), ("durability",)),
}
# A script says `@NAME@` for each of these, so that Python has the only definition.
_CONSTANTS = {
    "DEMOTIONS_AT_ONCE": DEMOTIONS_AT_ONCE,
    "FIRST_KEY": FIRST_KEY,
    "FORGOTTEN": FORGOTTEN,
    "IDLE_KEPT": IDLE_KEPT,
    "INDEX_BLOCK": 16384,  # jobs
    "JOB_HANDICAP": JOB_HANDICAP,
    "KEYS_TRIED": KEYS_TRIED,
    "LARGER": LARGER,
    "LOOK_AHEAD": LOOK_AHEAD,
    "LOW": f"'{LOW}'",
    "NO_LIMIT": repr(encode_limit(MachineLimit(ceiling=10**9))),
    "NORMAL": f"'{NORMAL}'",
    "OVERDUE_EVERY": OVERDUE_EVERY,
    "REMEMBERED": REMEMBERED,
    "ROUNDS": ROUNDS,
    "SIMILAR_DEADLINES": SIMILAR_DEADLINES,
    "VERSION": repr(__version__),
    "WEIGHTS": "{" + ", ".join(f"['{n}'] = {weight}" for n, weight in enumerate(WEIGHTS)) + "}",
}
_LOCATION = re.compile(r"@?user_script: ?(\d+)(?:: -?)?")
# Redis 6.2 puts its own words before the cause. Later versions, and Valkey, put them after it.
_WRAPPING = re.compile(r"(?:ERR )?Error running script \(call to \w+\): | script: (?:\w+, )?on @.*")


class Script(NamedTuple):
    """A complete script, as it is sent to Redis."""

    text: str
    digest: str
    places: list[str]  # for each line of the text, its file and its line there


@functools.cache
def script(name: str) -> Script:
    lines, places = [], []
    for part in ("keys", *_NEEDS.get(name, ()), name):
        source = (files("nudge_scheduler.replicas") / "lua" / f"{part}.lua").read_text("utf-8")
        for number, line in enumerate(source.splitlines(), 1):
            lines.append(line)
            places.append(f"{part}.lua:{number}")
    text = re.sub(r"@([A-Z_]+)@", lambda name: str(_CONSTANTS[name[1]]), "\n".join(lines))
    digest = hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()
    return Script(text, digest, places)


def located(error: str, name: str | None) -> str:
    """Rewrites an error from the named script as its cause, followed by the file and line."""
    if not name or not (place := _LOCATION.search(error)):
        return error
    cause = _LOCATION.sub("", _WRAPPING.sub("", error)).strip(" :.")
    places, line = script(name).places, int(place[1])
    return f"{cause}, at {places[line - 1]}" if 0 < line <= len(places) else cause
