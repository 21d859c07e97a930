"""Lets several real backends run side by side on one core, each as if on a slower one of its own.

Run in turn, each would meet the machine at another speed, and at load 0.8 that drowns any gain.
"""

import contextlib
import time
from collections.abc import Iterator


@contextlib.contextmanager
def slowed(factor: float) -> Iterator[None]:
    """The work within takes this many times its CPU time."""
    began, used = time.monotonic(), time.process_time()
    yield
    time.sleep(max(began + factor * (time.process_time() - used) - time.monotonic(), 0))
