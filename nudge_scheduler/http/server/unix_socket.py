"""Listens on a Unix socket, and looks after its file."""

import contextlib
import os
import socket
import stat
from collections.abc import Iterator

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.server.listener import BACKLOG
from nudge_scheduler.units import UnixAddress


@contextlib.contextmanager
def bind_unix(address: UnixAddress, setting: str) -> Iterator[socket.socket]:
    """Yield a listening socket, or raise an `InputError` that names `setting`."""
    if not hasattr(socket, "AF_UNIX"):
        raise InputError(f"{setting}: this system has no Unix sockets")
    with contextlib.ExitStack() as cleanup:
        # By the time this runs, the path may belong to the scheduler that follows this one.
        cleanup.callback(_remove_if_stale, address.path)
        listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        try:
            _remove_if_stale(address.path)
            listener.bind(address.path)
            listener.listen(BACKLOG)
            # A web server usually runs as another user. The folder's mode decides who may connect.
            os.chmod(address.path, 0o666)
        except OSError as error:
            in_the_way = os.path.lexists(address.path) and not _is_socket(address.path)
            cause = "it exists, and is not a socket" if in_the_way else error.strerror
            raise InputError(f"{setting}: cannot listen on {address}: {cause}") from None
        yield listener


def _is_socket(path: str) -> bool:
    return stat.S_ISSOCK(os.lstat(path).st_mode)


def _remove_if_stale(path: str) -> None:
    """Remove a socket's file if nothing listens on it."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            if _is_socket(path):
                os.unlink(path)
