"""Records the work that a slot's holder passes to threads, which cancellation cannot stop.

No API reports such work, so this wraps the two functions that start it. `ThreadPoolExecutor.submit`
serves asyncio and asgiref, and anyio's backend serves Starlette, FastAPI and Litestar. A context
variable names the slots that the caller holds. Outside a slot, the wrappers only pass the call on.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, Protocol

log = logging.getLogger(__name__)


class SlotHolder(Protocol):
    """A request with a slot. `thread_work` has a future for each unfinished call in a thread."""

    thread_work: set[Future[Any]]


HELD: ContextVar[tuple[SlotHolder, ...]] = ContextVar("nudge_slots", default=())


@cache
def start_tracking() -> None:
    """Install the wrappers, once for each process."""
    _track_executors()
    try:
        _track_anyio()
    except (ImportError, AttributeError) as error:
        log.warning(
            "cannot track the threads of this version of anyio, so a cancelled `def` handler "
            "will free its slot while it is still running: %s",
            error,
        )


def _record(work: Future[Any]) -> None:
    for holder in HELD.get():
        holder.thread_work.add(work)
        work.add_done_callback(holder.thread_work.discard)


def _track_executors() -> None:
    original: Callable[..., Future[Any]] = ThreadPoolExecutor.submit

    @wraps(original)
    def submit(*args: Any, **kwargs: Any) -> Future[Any]:
        _record(work := original(*args, **kwargs))
        return work

    ThreadPoolExecutor.submit = submit  # type: ignore[method-assign]


def _track_anyio() -> None:
    # Wrapping the public `to_thread.run_sync` would miss callers that have already imported it.
    from anyio._backends._asyncio import AsyncIOBackend

    original = AsyncIOBackend.run_sync_in_worker_thread

    async def run_sync(func: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not HELD.get():
            return await original(func, *args, **kwargs)
        work: Future[None] = Future()

        def tracked(*arguments: Any) -> Any:
            if not work.set_running_or_notify_cancel():
                return None  # The caller was cancelled first, and its slot may already be free.
            try:
                return func(*arguments)
            finally:
                work.set_result(None)

        _record(work)
        try:
            return await original(tracked, *args, **kwargs)
        finally:
            work.cancel()  # This has no effect once the thread has started the call.

    AsyncIOBackend.run_sync_in_worker_thread = staticmethod(run_sync)  # type: ignore[method-assign]
