"""The Lua scripts. Redis has no imports, so each is sent joined to the files that it needs."""

import functools
import hashlib
import re
from importlib.resources import files
from typing import NamedTuple

_NEEDS = {
    **dict.fromkeys(("advance", "heartbeat", "resign"), ("turns", "order", "line")),
    **dict.fromkeys(("save_job", "save_webhook"), ("retire",)),
}
_PLACE = re.compile(r"@?user_script: ?(\d+)(?:: -?)?")
# Redis 6.2 puts its own words before the cause. Later versions, and Valkey, put them after it.
_WRAPPING = re.compile(r"(?:ERR )?Error running script \(call to \w+\): | script: (?:\w+, )?on @.*")


class Script(NamedTuple):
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
    text = "\n".join(lines)
    digest = hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()
    return Script(text, digest, places)


def located(error: str, name: str | None) -> str:
    """Rewrites an error from the named script as its cause, followed by the file and line."""
    if not name or not (place := _PLACE.search(error)):
        return error
    cause = _PLACE.sub("", _WRAPPING.sub("", error)).strip(" :.")
    places, line = script(name).places, int(place[1])
    return f"{cause}, at {places[line - 1]}" if 0 < line <= len(places) else cause
