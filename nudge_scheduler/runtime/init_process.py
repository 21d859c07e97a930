"""The duties of process 1 in a container: reaping orphans and forwarding signals."""

import contextlib
import os
import signal


def fork_and_reap() -> None:
    """Returns in a child process. The parent reaps until that child ends, and exits as it did.

    The scheduler cannot reap for itself, since waiting for any child would take the exit statuses
    of its own subprocesses.
    """
    forwarded = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, forwarded)
    if not (child := os.fork()):
        os.setsid()  # Otherwise Ctrl-C would arrive twice: from the terminal and from the parent.
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return

    def forward(number: int, _: object) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(child, number)

    for number in forwarded:
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, forwarded)
    while True:
        pid, status = os.wait()
        if pid == child:
            code = os.waitstatus_to_exitcode(status)
            os._exit(code if code >= 0 else 128 - code)
