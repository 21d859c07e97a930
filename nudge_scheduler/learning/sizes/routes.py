"""Maps paths that differ only by a value to one route, so that they are learned together.

A route's name is shown and stored, so a segment stays in it only if it reads as a word.
"""

import re
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import unquote

_LONGEST = 200
_RECENT_ROUTES = 64
_PARAMETERS = re.compile(r"(?:;|%3[Bb])[^/]*")
_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{0,4}$", re.IGNORECASE)
_WORD = re.compile(r"\$?(?=.*[^\W\d_])[\w.:-]{1,48}")
# These have a word's characters: dimensions, hex, a long number, and too many to be like "v2".
_ID = re.compile(r"\d+x\d+|(?=.*\d)(?:[0-9a-fA-F-]{6,}|[\w-]{20,})|.*\d{5}.*")
_SHORTEST_TOKEN = 16
_LONGEST_READ, _MOST_SEGMENTS = 1024, 100  # These bound the cost of a hostile path.


def without_parameters(path: str) -> str:
    """Remove each segment's `;name=value`, which like a query may carry a session's id."""
    return _PARAMETERS.sub("", path)


def without_secrets(path: str) -> str:
    """Return the start of a path, with `{id}` for each value that may be a token or an email.

    Unlike in a route, a short value stays, since it tells one request from another.
    """
    segments = without_parameters(re.split("[?#]", path[:_LONGEST_READ])[0]).split("/")
    return "/".join(
        _folded(each) if len(each) >= _SHORTEST_TOKEN or "@" in unquote(each) else each
        for each in segments[:_MOST_SEGMENTS]
    )


def cleaned(route: str) -> str:
    """Take the values out of a stored route's name, where earlier releases left some."""
    method, *segments = without_parameters(route).split("/")
    named = (each if "{" in each or "*" in each else _folded(each) for each in segments)
    return "/".join([method, *named])


def parent_route(route: str) -> str:
    """Return the name that a rare route shares with its siblings, such as `GET /thumb/*`."""
    return route.rpartition("/")[0] + "/*"


def _folded(segment: str) -> str:
    """Return the segment if it is a word, and otherwise `{id}` with any file extension."""
    text = unquote(segment)
    found = _EXTENSION.search(text)
    extension = found[0] if found and "@" not in text else ""
    stem = text.removesuffix(extension)
    is_word = _WORD.fullmatch(stem) and not any(map(_is_random, re.split("[.:]", stem)))
    if is_word or not stem:
        return segment
    return "{id}" + extension


def _is_random(text: str) -> bool:
    # Random letters are capitals half the time, which is far more often than in camelCase.
    capitals = sum(map(str.isupper, text))
    jumbled = len(text) >= _SHORTEST_TOKEN and len(text) / 3 < capitals and not text.isupper()
    return jumbled or bool(_ID.fullmatch(text))


class Routes:
    """Names a request's route, by the operator's patterns or else with `{id}` for each value."""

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
        return parent_route(route)

    def _route_of(self, method: str, path: str) -> str:
        bare = without_parameters(path)
        for expression, pattern in self._patterns:
            if expression.fullmatch(path) or expression.fullmatch(bare):
                return f"{method} {pattern}".lstrip()
        start, *segments = bare.split("/")  # A gate's name has no method, and may have no slash.
        return "/".join([f"{method} {start}".lstrip(), *map(_folded, segments)])


def compile_path(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{[^{}/]*\}|\*)", pattern)
    wild = {"{": "[^/]+", "*": ".*"}
    return re.compile("".join(wild[p[0]] if n % 2 else re.escape(p) for n, p in enumerate(parts)))
