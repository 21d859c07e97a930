"""Reads the scheme that the client used, from the headers of a proxy in front."""

import re
from collections.abc import Mapping

_SECURE = frozenset({b"https", b"wss", b"on", b"ssl"})
_STATING = (
    b"x-forwarded-proto x-forwarded-scheme x-forwarded-protocol x-forwarded-ssl x-scheme "
    b"x-url-scheme front-end-https"
).split()
_PROTO = re.compile(rb'(?:^|;)\s*proto="?(\w+)', re.IGNORECASE)


def stated_scheme(index: Mapping[bytes, bytes]) -> str:
    """Return "https" or "http". In a list, the first entry is about the client's own hop."""
    for name in _STATING:
        if name in index:
            return "https" if index[name].partition(b",")[0].strip().lower() in _SECURE else "http"
    found = _PROTO.search(index.get(b"forwarded", b"").partition(b",")[0])
    return "https" if found and found[1].lower() in _SECURE else "http"
