"""An imitation of a processor that requests share. It sleeps, so it uses almost no real one."""

import asyncio
import time


class SharedCore:
    """One core, divided equally among the calls of `run` that are in progress."""

    def __init__(self):
        self._left = {}  # the seconds of work that each call still needs, by its future
        self._updated, self._timer = time.monotonic(), None

    async def run(self, work):
        self._advance()
        done = asyncio.get_running_loop().create_future()
        self._left[done] = work
        self._advance()
        await done

    def _advance(self):
        now, left = time.monotonic(), self._left
        share, self._updated = (now - self._updated) / max(len(left), 1), now
        for done in list(left):
            left[done] -= share
            if left[done] <= 0:
                del left[done]
                if not done.cancelled():
                    done.set_result(None)
        if self._timer:
            self._timer.cancel()
        if left:
            delay = max(min(left.values()) * len(left), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._advance)
