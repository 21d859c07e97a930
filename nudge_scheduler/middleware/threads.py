"""Finds the threads that work on after the task that awaited them was cancelled.

asyncio and anyio (and so Starlette) run such work in a copy of the caller's context, which the
cancellation's traceback still holds. A context cannot be entered twice, so it shows the thread.
"""

import asyncio
import traceback
from collections.abc import Callable
from contextvars import Context

_HAND_OVERS = frozenset({"to_thread", "run_sync_in_worker_thread"})
_LOOK_EVERY = 0.005


def left_behind(error: BaseException | None) -> list[Context]:
    contexts: list[Context] = []
    seen = set()
    while error is not None and id(error) not in seen:  # a timeout has a cancellation as its cause
        seen.add(id(error))
        if isinstance(error, asyncio.CancelledError):
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if frame.f_code.co_name in _HAND_OVERS:
                    contexts += [v for v in frame.f_locals.values() if isinstance(v, Context)]
        error = error.__cause__ or error.__context__
    return contexts


def when_done(contexts: list[Context], then: Callable[[], None]) -> None:
    def look() -> None:
        try:
            for context in contexts:
                context.run(int)
        except RuntimeError:
            when_done(contexts, then)
        else:
            then()

    asyncio.get_running_loop().call_later(_LOOK_EVERY, look)
