"""Finds the threads that work on for a slot whose holder was cut short.

asyncio and anyio (and so Starlette) run such work in a copy of the caller's context, so a context
variable names the slots that it belongs to. No API gives a thread's context, so we look for it at
the bottom of each thread's stack. That is slow, and is done only when something went wrong.
"""

import sys
from collections.abc import Iterator
from contextvars import Context, ContextVar
from functools import partial
from types import BuiltinMethodType, FrameType

HELD: ContextVar[tuple[object, ...]] = ContextVar("nudge_slots", default=())
_POOLS = ("concurrent.futures.thread", "anyio._backends._asyncio")


def at_work_for(turn: object) -> bool:
    for top in sys._current_frames().values():
        for frame in _outermost(top):
            if frame.f_code.co_name == "run" and frame.f_globals.get("__name__") in _POOLS:
                names = frame.f_locals
                held = [names.get("context"), *getattr(names.get("self"), "__dict__", {}).values()]
                if any(turn in context.get(HELD, ()) for context in _contexts_in(held)):
                    return True
    return False


def _outermost(frame: FrameType | None) -> list[FrameType]:
    frames = []
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return frames[-6:]


def _contexts_in(value: object, depth: int = 4) -> Iterator[Context]:
    if isinstance(value, Context):
        yield value
    elif isinstance(value, BuiltinMethodType) and isinstance(value.__self__, Context):
        yield value.__self__
    elif depth and isinstance(value, list | tuple | partial):
        parts = [value.func, *value.args] if isinstance(value, partial) else value
        for part in parts[:16]:
            yield from _contexts_in(part, depth - 1)
