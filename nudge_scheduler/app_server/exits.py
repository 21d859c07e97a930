"""How a worker ends. The first SIGTERM or SIGINT lets it finish its work, and the next does not."""

import atexit
import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Serve within this. The app's exit handlers run after it, whichever signal ends the work."""
    asked = False

    def handle(*_: object) -> None:
        nonlocal asked
        if asked:
            _exit_now()
        asked = True
        stop()

    apps_handler = signal.signal(signal.SIGTERM, handle)
    signal.signal(signal.SIGINT, handle)
    yield
    atexit.register(_ignore_signals)  # The last to be registered is the first to run.
    if asked and callable(apps_handler):
        apps_handler(signal.SIGTERM, None)


def _ignore_signals() -> None:
    """Leave the exit handlers to finish. If they take too long, the supervisor sends SIGKILL."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)


def _exit_now() -> None:
    """`sys.exit` would wait for the app's threads, and the app could catch it."""
    _ignore_signals()
    try:
        atexit._run_exitfuncs()
        sys.stdout.flush()
    finally:
        os._exit(0)
