"""A bare connection to Redis, for the calls that a free slot waits on.

A command is written at once, and its reply is acted on in the callback that reads it, where
redis-py would pass both through tasks and streams.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Any, cast

import hiredis

from nudge_scheduler.jobs.store import StoreUnavailable
from nudge_scheduler.loop import Alarm
from nudge_scheduler.replicas.scripts import located

Command = tuple[str | bytes | int, ...]


class RawConnection(asyncio.Protocol):
    """A pipelined connection that closes on any fault, including an error reply or a timeout."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._reader = hiredis.Reader()
        self._alarm = Alarm(lambda: self.close("no answer in time"))
        self._awaiting: deque[tuple[Callable[[Any], object], str | None]] = deque()
        self.on_message: Callable[[bytes, bytes], None] | None = None  # set once subscribed
        self.scripts_sent: set[str] = set()
        self.fault: asyncio.Future[StoreUnavailable] = asyncio.get_running_loop().create_future()

    def send(
        self, command: Command, on_reply: Callable[[Any], object], script: str | None = None
    ) -> None:
        """`script` names the script that the command runs, so that an error can be located."""
        if not self._transport.is_closing():
            self._transport.write(hiredis.pack_command(command))  # type: ignore[arg-type]
            if not self._awaiting:
                self._alarm.set(self._timeout)
            self._awaiting.append((on_reply, script))

    async def ask(self, *command: str | bytes | int) -> None:
        """Send a command and wait for it to succeed. The reply is discarded."""
        reply = asyncio.get_running_loop().create_future()
        self.send(command, reply.set_result)
        await asyncio.wait([reply, self.fault], return_when=asyncio.FIRST_COMPLETED)
        if self.fault.done():
            raise self.fault.result()

    def close(self, cause: str = "the connection was closed") -> None:
        self._alarm.close()
        self._transport.abort()
        if not self.fault.done():
            self.fault.set_result(StoreUnavailable(f"Redis: {cause}"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        while not self.fault.done() and (reply := self._reader.gets()) is not False:
            if isinstance(reply, hiredis.ReplyError):
                script = self._awaiting[0][1] if self._awaiting else None
                self.close(located(str(reply), script).rstrip("."))
            elif self.on_message and reply[0] == b"message":
                self.on_message(reply[1], reply[2])
            elif self._awaiting:
                on_reply, _ = self._awaiting.popleft()
                self._alarm.set(self._timeout if self._awaiting else math.inf)
                on_reply(reply)

    def connection_lost(self, error: Exception | None) -> None:
        self.close()
