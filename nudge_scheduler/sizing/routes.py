"""Folds the paths that differ only by an id into one route."""

import re
from collections.abc import Sequence

_LONGEST = 200
# A whole segment that is a number or, with a digit in it, is too long to be a word like "v2".
_ID = re.compile(r"(?<=/)(?:\d+|(?=[^/]*\d)(?:[0-9a-fA-F-]{6,}|[\w=-]{20,}))(?=(?:\.\w+)?(?:/|$))")


class Routes:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        """In a pattern, `{name}` stands for one segment and `*` for anything."""
        self._patterns = [(_compile(pattern), pattern) for pattern in patterns]

    def fold(self, method: str, path: str) -> str:
        path = path[:_LONGEST]
        for expression, pattern in self._patterns:
            if expression.fullmatch(path):
                return f"{method} {pattern}".lstrip()
        return f"{method} {_ID.sub('{id}', path)}".lstrip()  # a gate's names have no method


def _compile(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{[^{}/]*\}|\*)", pattern)
    wild = {"{": "[^/]+", "*": ".*"}
    return re.compile("".join(wild[p[0]] if n % 2 else re.escape(p) for n, p in enumerate(parts)))
