"""Maps paths that differ only by an id to one route, so that they are learned together."""

import re
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache

_LONGEST = 200
_RECENT_ROUTES = 64
# A whole segment that is a number or, with a digit in it, is too long to be a word like "v2".
_ID = re.compile(
    r"(?<=/)(?:\d+(?:x\d+)?|(?=[^/]*\d)(?:[0-9a-fA-F-]{6,}|[\w=-]{20,}))(?=(?:\.\w+)?(?:/|$))"
)


class Routes:
    """Names a request's route, by the operator's patterns or else by replacing ids with `{id}`."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        """In a pattern, `{name}` stands for one segment and `*` for anything."""
        self._patterns = [(compile_path(pattern), pattern) for pattern in patterns]
        self._fold = lru_cache(maxsize=1024)(self._route_of)
        self._recent: OrderedDict[str, None] = OrderedDict()

    def fold(self, method: str, path: str) -> str:
        return self._fold(method, path[:_LONGEST])

    def group(self, route: str) -> str:
        """Return the route itself if it recurs, and otherwise its parent followed by `/*`.

        Paths such as /thumb/cat.jpg seldom come twice, so they only give evidence together.
        """
        if route in self._recent:
            self._recent.move_to_end(route)
            return route
        self._recent[route] = None
        if len(self._recent) > _RECENT_ROUTES:
            self._recent.popitem(last=False)
        return route.rpartition("/")[0] + "/*"

    def _route_of(self, method: str, path: str) -> str:
        for expression, pattern in self._patterns:
            if expression.fullmatch(path):
                return f"{method} {pattern}".lstrip()
        return f"{method} {_ID.sub('{id}', path)}".lstrip()  # a gate's names have no method


def compile_path(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{[^{}/]*\}|\*)", pattern)
    wild = {"{": "[^/]+", "*": ".*"}
    return re.compile("".join(wild[p[0]] if n % 2 else re.escape(p) for n, p in enumerate(parts)))
