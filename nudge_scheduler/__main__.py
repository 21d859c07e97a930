"""The entry point of the `nudge` command."""

import os
import signal
import sys


def main() -> None:
    # Start-up takes a second or two, and a reload or a log's rotation may come at once. Blocked
    # here, before any import starts a thread, a signal waits until the scheduler is ready for it.
    if sys.argv[1:2] == ["serve"] and hasattr(signal, "SIGHUP"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2])
        if os.getpid() == 1:
            from nudge_scheduler.runtime.init_process import fork_and_reap

            fork_and_reap()

    from nudge_scheduler.cli.main import app
    from nudge_scheduler.cli.shell import launch

    launch(app, "nudge")


if __name__ == "__main__":
    main()
