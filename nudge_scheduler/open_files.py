"""The limit on open files, which every waiting request counts against."""

import bisect
import contextlib
import sys
from typing import NamedTuple

_OTHER_FILES = 256  # for the store, the temporary file, workers, webhooks and lookups


class Shares(NamedTuple):
    """How many of each thing may be open at once."""

    connections: int  # that are served on the proxy port
    bypassed: int
    proxy_sockets: int  # These include the connections that are being rejected.
    api_sockets: int


def divide(allowed: int, connections: int, slots: int, bypassed: int, rejections: int) -> Shares:
    """Divide the open files, giving no more `connections` or `bypassed` than were asked for."""
    files = max(allowed - _OTHER_FILES, allowed // 2)
    api_sockets = files // 8 + rejections
    room = files - api_sockets - rejections
    # A running request has a socket to its backend, and a duplicate while it sends a large body.
    # However many slots there are, a connection therefore never needs more than three files.
    for_backends = 2 * slots + min(bypassed, room // 4)
    connections = min(connections, max(room - for_backends, room // 3, 1))
    spare = max(room - connections - 2 * slots, 0)
    bypassed = min(bypassed, max(spare, room // 4, 1))
    proxy_sockets = connections + rejections + max(spare - bypassed, 0)
    return Shares(connections, bypassed, proxy_sockets, api_sockets)


def files_needed(connections: int, slots: int, bypassed: int, rejections: int) -> int:
    """Return the least limit, in round thousands, under which `divide` gives all `connections`."""

    def given(allowed: int) -> int:
        return divide(allowed, connections, slots, bypassed, rejections).connections

    limits = range(1000, 1 << 40, 1000)
    return limits[bisect.bisect_left(limits, connections, key=given)]


def raise_open_file_limit() -> int:
    """Raise the soft limit as far as the system allows, and return it."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (hard, 24576):  # macOS reports an unlimited hard limit, but rejects that value.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            break
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if allowed == resource.RLIM_INFINITY else allowed
