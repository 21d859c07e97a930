"""Lets several real backends share one core, as if each had a slower core of its own.

If they ran one after another, changes in the machine's speed would hide any gain at load 0.8.
"""

import contextlib
import time
from collections.abc import Iterator


@contextlib.contextmanager
def slowed(factor: float) -> Iterator[None]:
    """Sleep after the block, so that it takes `factor` times its CPU time in all."""
    began, used = time.monotonic(), time.process_time()
    yield
    time.sleep(max(began + factor * (time.process_time() - used) - time.monotonic(), 0))
