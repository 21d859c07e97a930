"""Takes a streamed response from the app at the app's speed, so a slow client holds no slot."""

import asyncio
from collections.abc import Callable

from starlette.types import Send

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.server.limits import ClientLimits

# An ASGI server shows progress only when its socket takes more, which may be a megabyte later. So
# a client that keeps nobody waiting is given this many times `send_timeout` for each piece.
_LENIENCE = 10


class ResponseSpool:
    """Buffers a response's body within the budget, while its own task sends it on.

    `on_wait` is called each time that the app must wait for the client to take a piece.
    """

    def __init__(self, send: Send, limits: ClientLimits, on_wait: Callable[[], None]) -> None:
        self._send, self._limits, self._on_wait = send, limits, on_wait
        self._body = Body(b"", limits.budget)
        self._complete = self._sending = False
        self._added, self._progressed = asyncio.Event(), asyncio.Event()
        self._task = asyncio.create_task(self._send_all())
        self._task.add_done_callback(lambda _: self._progressed.set())

    async def put(self, data: bytes, more: bool) -> None:
        """Add to the body. This raises what sending an earlier part has raised."""
        try:
            self._body.append_if_spare(data)
        except OSError:  # The disk is full.
            await self._wait_while(lambda: self._body.size > 0)
            self._body.keep(data)
        self._complete = not more
        self._added.set()
        await asyncio.sleep(0)  # A client that keeps up gets each part before the app goes on.
        budget = self._limits.budget
        await self._wait_while(lambda: self._body.size > 0 and not budget.has_room_for_responses)

    async def drain(self) -> None:
        """Wait until all that was put has been sent."""
        await self._wait_while(lambda: self._body.size > 0 or self._sending or self._added.is_set())

    def close(self) -> None:
        if not self._task.cancel() and not self._task.cancelled():
            self._task.exception()  # Nobody is left to be told of it.
        self._body.close()
        del self._on_wait  # This breaks a reference cycle.

    async def _wait_while(self, condition: Callable[[], bool]) -> None:
        while condition() and not self._task.done():
            self._progressed.clear()
            self._on_wait()
            await self._progressed.wait()
        if self._task.done():
            self._task.result()

    async def _send_all(self) -> None:
        more = True
        while more:
            if not self._body.size:
                await self._added.wait()
            self._added.clear()
            piece, self._sending = self._body.take(), True
            more = self._body.size > 0 or not self._complete
            async with asyncio.timeout(self._limits.send_timeout * _LENIENCE):
                await self._send({"type": "http.response.body", "body": piece, "more_body": more})
            self._sending = False
            self._progressed.set()
