"""Moves a large body from one socket to another inside the kernel, where Linux allows that."""

import contextlib
import os
import sys

if sys.platform == "linux":
    import fcntl

LEAST = 1 << 20  # bytes. For fewer, making the pipe costs more than copying them.
_MOST_AT_ONCE = 8 << 20  # This takes about a millisecond, for which other requests wait.


def splice(source: int, target: int, most: int) -> tuple[int, bytes]:
    """Move what has arrived at `source`, up to `most` bytes, for as long as `target` takes it.

    Both sockets must be non-blocking. Return the number moved, and any further bytes that were
    read but not taken. An error only ends the move, since the sockets' owners will meet it too.
    """
    moved, in_pipe = 0, 0
    with contextlib.ExitStack() as cleanup:
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                reader, writer = os.pipe()
                cleanup.callback(os.close, reader)
                cleanup.callback(os.close, writer)
                fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, LEAST)
                while not in_pipe and (wanted := min(most, _MOST_AT_ONCE) - moved):
                    if not (in_pipe := os.splice(source, writer, wanted)):
                        break
                    sent = os.splice(reader, target, in_pipe, flags=os.SPLICE_F_NONBLOCK)
                    moved, in_pipe = moved + sent, in_pipe - sent
        return moved, os.read(reader, in_pipe) if in_pipe else b""
