"""Tells a process that is short of the processor from one that is stuck.

This reads Linux's /proc. Where there is none, a process never seems to be computing.
"""

import asyncio
import contextlib
import os
from pathlib import Path
from time import monotonic

SAMPLE_INTERVAL = 0.05
# On a crowded machine even an idle process is often runnable, because its timers wake it.
_SAMPLES_PER_VERDICT, _RUNNABLE_IF_COMPUTING = 10, 8


class OwnTime:
    """A clock that stands still while a process waits for the processor."""

    def __init__(self, pid: int) -> None:
        self.elapsed = 0.0
        self._pid = pid
        self._sampled_at = monotonic()
        self._runnable, self._computed = _activity(pid)

    def sample(self) -> float:
        """Advance the clock, and return its time. Call this every `SAMPLE_INTERVAL`."""
        now, (self._runnable, computed) = monotonic(), _activity(self._pid)
        passed = now - self._sampled_at
        computed = max(computed, self._computed)  # A reading fails if a thread ends during it.
        self.elapsed += min(passed, computed - self._computed) if self._runnable else passed
        self._sampled_at, self._computed = now, computed
        return self.elapsed

    async def is_computing(self) -> bool:
        """Watch for a moment. Return True if the process mostly had the processor, or wanted it."""
        runnable = 0
        for _ in range(_SAMPLES_PER_VERDICT):
            await asyncio.sleep(SAMPLE_INTERVAL)
            self.sample()
            runnable += self._runnable
        return runnable >= _RUNNABLE_IF_COMPUTING


async def was_only_slow(pid: int, allowance: float) -> bool:
    """Return True if a process is computing, and comes to rest within `allowance` of its own time.

    One that is not computing waits for something else, and one that never rests is in a loop.
    """
    clock = OwnTime(pid)
    if not await clock.is_computing():
        return False
    while await clock.is_computing():
        if clock.elapsed > allowance:
            return False
    return True


def _activity(pid: int) -> tuple[bool, float]:
    """Return whether any thread is runnable, and the process's processor time so far."""
    with contextlib.suppress(OSError):
        user, system = _stat(f"/proc/{pid}")[11:13]
        threads = (_stat(f"/proc/{pid}/task/{each}") for each in os.listdir(f"/proc/{pid}/task"))
        runnable = any(fields[0] == b"R" for fields in threads)
        return runnable, (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
    return False, 0.0


def _stat(folder: str) -> list[bytes]:
    """Return the fields that follow the command's name. See proc_pid_stat(5)."""
    return Path(folder, "stat").read_bytes().rpartition(b")")[2].split()
