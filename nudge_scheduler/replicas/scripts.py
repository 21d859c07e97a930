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
_PLACE = re.compile(r"@?user_script: ?(\d+)")


class Script(NamedTuple):
    text: str
    digest: str
    places: list[str]  # for each line of the text, its file and its line there


_loaded: list[Script] = []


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
    _loaded.append(Script(text, digest, places))
    return _loaded[-1]


def located(error: str) -> str:
    """An error from Redis, with a script's digest and line turned into a file and line."""
    for _, digest, places in _loaded:
        if digest in error and (place := _PLACE.search(error)):
            cause = _PLACE.sub("", re.sub(rf"script: {digest}.*|f_{digest}", "", error))
            return f"{cause.strip(' :.')}, at {places[int(place[1]) - 1]}"
    return error
