"""The limit on open files, which every waiting request counts against."""

import contextlib
import sys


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
